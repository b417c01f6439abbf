"""The Markov chains that state variables follow: given, or estimated by a panel's frequencies."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from diffgames.data import Markets
from diffgames.games.pools import Stage
from diffgames.inputs import DataError, checks, is_concrete, limits
from diffgames.parameters import Known, Parametric, replaced

ALL_MOVES = 256  # up to here every move is a parameter, so that other samples fit too

Matrices = Float[Array, "#outcomes levels levels"]


class Steps(NamedTuple):
    """Each row's point and the one before it, the profile that was played there, and whether all
    of those were seen."""

    before: Int[Array, " markets"]
    after: Int[Array, " markets"]
    outcome: Int[Array, " markets"]
    seen: Bool[Array, " markets"]


class Chain(Parametric, plain=True):
    """The moves of all the state variables together, or of one that moves independently."""

    stated: Known  # the matrices, or else the places of the `frequencies` in them
    frequencies: Float[Array, " moves"] | None
    shape: tuple[int, int, int] = eqx.field(static=True)  # the matrices'
    names: tuple[str, ...] = eqx.field(static=True)
    stride: int = eqx.field(static=True)  # how many points in a row share one of its levels

    def param_names(self) -> tuple[str, ...]:
        return self.names

    def level(self, point: Int[Array | np.ndarray, "..."]) -> Int[Array | np.ndarray, "..."]:
        """Its level at these points."""
        return point // self.stride % self.shape[1]

    @property
    def matrices(self) -> Matrices:
        """The probability of each next level. One that the panel never reaches stays put. After a
        profile that was never played at a level, it moves as it does after the others."""
        if self.frequencies is None:
            return self.stated.value
        seen = jnp.zeros(math.prod(self.shape)).at[self.stated.value].set(self.frequencies)
        seen = seen.reshape(self.shape)
        for fallback in (seen.sum(0), jnp.eye(self.shape[1])):
            seen = jnp.where(seen.sum(2, keepdims=True) > 0, seen, fallback)
        return seen / seen.sum(2, keepdims=True)

    def followed(self) -> Bool[Array, "#outcomes levels"]:
        """Which rows of the matrices are given, or are shown by the panel."""
        if self.frequencies is None:
            return jnp.ones(self.shape[:2], bool)
        origins, rows = self.stated.value // self.shape[1], math.prod(self.shape[:2])
        return jax.ops.segment_sum(self.frequencies, origins, rows).reshape(self.shape[:2]) > 0

    def moves(self, steps: Steps) -> Int[Array, " markets"]:
        """The place in the matrices of each row's step."""
        size, levels, _ = self.shape
        origin = steps.outcome % size * levels + self.level(steps.before)
        return origin * levels + self.level(steps.after)

    def stage(self, steps: Steps, mass: Float[Array, " markets"]) -> Stage:
        """The frequencies of these steps."""
        moves, support, levels = self.moves(steps), self.stated.value, self.shape[1]
        made = steps.seen[:, None] & (moves[:, None] == support[None])
        could = steps.seen[:, None] & (moves[:, None] // levels == support[None] // levels)
        origins = jnp.where((origins := mass @ could) > 0, origins, 1.0)
        shares, covered = mass @ made / origins, jnp.all(made.any(1) | ~steps.seen | (mass == 0))
        return Stage(shares, (made - could * shares) / origins, covered)

    def as_given(self) -> "Chain":
        """The chain that takes its frequencies as known."""
        return replaced(self, stated=Known(self.matrices), frequencies=None, names=())


def given(transition: object, levels: int, outcomes: int, stride: int) -> Chain:
    """The chain with these matrices, once they are seen to be a transition."""
    matrices = checks.floats("transition", transition)
    if matrices.shape[-2:] != (levels, levels) or matrices.size // levels**2 not in (1, outcomes):
        raise DataError(
            f"transition must have shape [{levels}, {levels}], for the {levels} points of the "
            f"state variables, or [{outcomes}, {levels}, {levels}], not {list(matrices.shape)}. If "
            "the panel does not show every value, list them all with values=."
        )
    matrices = matrices.reshape(-1, levels, levels)
    sums = matrices.sum(2, keepdims=True)
    wrong = ~(abs(sums[..., 0] - 1) < 1e-6) | (matrices < 0).any(2)
    if is_concrete(wrong) and wrong.any():
        place = tuple(np.argwhere(wrong)[0])
        raise DataError(
            f"Row {place[1] + 1} of the transition sums to {sums[place][0]:.7g}, with a least "
            f"entry of {matrices[place].min():g}. Each row must hold the probabilities of the "
            "next point: divide it by its sum, or transpose the matrix."
        )
    return Chain(Known(jnp.asarray(matrices / sums)), None, matrices.shape, (), stride)  # type: ignore[arg-type]


def estimated(
    steps: Steps, panel: Markets, shape: tuple[int, int, int], stride: int, stem: str
) -> Chain:
    """The chain of this panel's frequencies, whose names begin with the `stem`."""
    blank, cells = Chain(Known(None), None, shape, (), stride), math.prod(shape)
    moves = np.asarray(blank.moves(steps))
    mass = np.asarray(steps.seen) * np.asarray(panel.weights) * np.asarray(panel.counts)
    if not mass.any():
        raise DataError("No market is seen in two periods running. Give States a transition=.")
    support = np.arange(cells) if cells <= ALL_MOVES else np.unique(moves[mass > 0])
    remedy = "Use fewer bins, or give States a transition=."
    limits.require_within("moves to estimate", len(support), limits.PARAMETERS, remedy)
    origins = np.bincount(moves // shape[1], mass, cells)[support // shape[1]]
    shares = np.bincount(moves, mass, cells)[support] / np.where(origins > 0, origins, 1.0)
    places = np.transpose(np.unravel_index(support, shape))[:, int(shape[0] == 1) :]
    names = tuple(f"{stem}[{','.join(map(str, place))}]" for place in places)
    return Chain(Known(jnp.asarray(support)), jnp.asarray(shares), shape, names, stride)


def product(chains: Sequence[Chain]) -> Matrices:
    """The transition between points, if these chains move independently."""

    def joined(slow: Matrices, fast: Matrices) -> Matrices:
        both = slow[:, :, None, :, None] * fast[:, None, :, None, :]
        return both.reshape(len(both), *[slow.shape[1] * fast.shape[1]] * 2)

    return functools.reduce(joined, [chain.matrices for chain in chains])
