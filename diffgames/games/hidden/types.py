"""The types of a mixture: how each differs from the game's own parameters, and how likely it is."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffgames.data import INTERCEPT
from diffgames.games import quadrature
from diffgames.parameters import Parametric

LEAST_STAY, MOST_STAY = 0.001, 0.9999


class Types(Parametric, plain=True):
    """Finitely many types, or the nodes of a normal distribution.

    Attributes:
        shifts: With free types, each later one's difference from the first. With `levels`, the one
            slope. With a normal distribution, its standard deviation.
        odds: Each later type's log odds against the first. With a normal distribution, the mean in
            standard deviations, which is the same model for its nodes.
        directions: The name of each way in which types differ, or "" for the shift of all payoffs.
        nodes: How many a normal distribution has along each direction; None for finite types.
    """

    shifts: Float[Array, "rows directions"]
    odds: Float[Array, "contrasts variables"]
    stay: Float[Array, ""] | None
    count: int = eqx.field(static=True)
    levels: tuple[float, ...] | None = eqx.field(static=True)
    directions: tuple[str, ...] = eqx.field(static=True)
    variables: tuple[str, ...] = eqx.field(static=True)
    nodes: int | None = eqx.field(static=True)
    nodes_given: bool = eqx.field(static=True)

    @property
    def is_free(self) -> bool:
        """Whether each type has shifts of its own."""
        return self.nodes is None and self.levels is None

    @property
    def size(self) -> int:
        """The number of types, or of nodes."""
        return self.count if self.nodes is None else len(self.grid)

    @property
    def grid(self) -> Float[np.ndarray, "types directions"]:
        """The nodes of a standard normal."""
        return quadrature.even(self.nodes, len(self.directions))

    def finer_sizes(self) -> dict[str, dict[str, object]]:
        return quadrature.finer_sizes(self, most_nodes(len(self.directions))) if self.nodes else {}

    def _endings(self, rows: int) -> list[str]:
        return [f"[{k + 2}]" for k in range(rows)] if rows > 1 else [""]

    def shift_names(self) -> list[str]:
        """The names of the `shifts`."""
        if self.nodes is not None:
            return [f"sd.{name}" if name else "market_effect" for name in self.directions]
        stems = [f"shift.{name}" if name else "shift" for name in self.directions]
        return [stem + end for end in self._endings(len(self.shifts)) for stem in stems]

    def odds_names(self) -> list[str]:
        """The names of the `odds`."""
        ends = self._endings(len(self.odds))
        if self.nodes is not None and len(ends) > 1:
            ends = [f"[{name}]" for name in self.directions]
        return [f"odds.{name}{end}" for end in ends for name in self.variables]

    def param_names(self) -> tuple[str, ...]:
        return *self.shift_names(), *self.odds_names(), *["stay"] * (self.stay is not None)

    def deviation_names(self) -> tuple[str, ...]:
        return () if self.nodes is None else tuple(self.shift_names())

    def bounds(self) -> dict[str, tuple[float, float | None]]:
        """Types have no labels, so the first is taken to be the lowest in the first direction."""
        ordered = self.shift_names()[:: len(self.directions)] * (self.nodes is None)
        stay = {} if self.stay is None else {"stay": (LEAST_STAY, MOST_STAY)}
        return {**dict.fromkeys(ordered, (0.0, None)), **stay}

    @property
    def values(self) -> Float[Array, "types directions"]:
        """What each type adds."""
        if self.nodes is not None:
            return self.grid * self.shifts
        return (self.contrasts if self.is_free else np.array(self.levels)[:, None]) @ self.shifts

    @property
    def contrasts(self) -> Float[np.ndarray, "types contrasts"]:
        """How the `odds` enter each type's log weight."""
        return np.eye(self.count)[:, 1:] if self.nodes is None else self.grid

    @property
    def slopes(self) -> Float[Array, "types 1+variables"]:
        """Each type's log weight, up to a constant, is this times 1 and the variables."""
        level = np.zeros(self.count) if self.nodes is None else -np.sum(self.grid**2, axis=1) / 2
        return jnp.column_stack([level, self.contrasts @ self.odds])

    def log_weights(self, variables: Float[Array, "*markets variables"]) -> Array:
        """Each type's log probability, along a first axis."""
        return jax.nn.log_softmax(jnp.tensordot(self.slopes, with_one(variables), (1, -1)), axis=0)

    @property
    def constant(self) -> int | None:
        """The place of the intercept among the variables, if there is one."""
        return self.variables.index(INTERCEPT) if INTERCEPT in self.variables else None


def most_nodes(dimensions: int) -> int:
    """The most nodes along each of so many directions."""
    return (255, 63, 19)[dimensions - 1]


def with_one(variables: Float[Array, "*markets variables"]) -> Float[Array, "*markets more"]:
    """The variables, after a 1."""
    return jnp.concatenate([jnp.ones((*variables.shape[:-1], 1)), variables], axis=-1)
