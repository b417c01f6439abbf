"""Results that no selection rule decides: their range over the stable equilibria."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffgames.data import Markets, subsets
from diffgames.games import possible
from diffgames.inference.functions import propagate
from diffgames.inputs import is_concrete, warn
from diffgames.numerics import statistics
from diffgames.results import Estimates, Fit, summary, text
from diffgames.results.estimates import standard_errors

if TYPE_CHECKING:
    import pandas as pd

    from diffgames.games import AbstractGame

ROUNDING = 1e-10
BLOCK = 64  # markets whose equilibria are all held at once


class Ends(NamedTuple):
    """Each value's least and greatest, their standard errors, and the counts behind the notes."""

    values: Float[Array, "*batch 2 values"]
    std_errors: Float[Array, "*batch 2 values"]
    several: Float[Array, "*batch"]
    unproved: Float[Array, "*batch"]


class Ranged(Estimates):
    """Estimates that depend on which equilibrium is played, where markets have several.

    A value is the middle of its `range`, or NaN if that is wider than a standard error.
    """

    ends: Ends | None = eqx.field(default=None, kw_only=True)

    def range(self, name: str | None = None) -> tuple[Any, Any]:
        """The mean of each market's least value over its stable equilibria, and of its greatest."""
        least, greatest = self._ends()
        return self._pick(least, name), self._pick(greatest, name)

    def conf_int(self, name: str | None = None, level: float = 0.95) -> tuple[Array, Array]:
        """The ends of a confidence interval that covers the whole range."""
        if self.ends is None:
            return super().conf_int(name, level)
        critical = statistics.critical_value(level, self.degrees_of_freedom)
        below, above = (self._pick(self.ends.std_errors[..., k, :], name) for k in (0, 1))
        least, greatest = self.range(name)
        return least - critical * below, greatest + critical * above

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """A pandas table with a row per name, and any ranges as `least` and `greatest`."""
        frame, (least, greatest) = super().to_frame(level), np.asarray(self._ends())
        return frame.assign(least=least, greatest=greatest) if self._has_ranges() else frame

    def _warn_if_withheld(self) -> bool:
        """Say why values are NaN, if ranges are the cause, and return whether they are."""
        withheld = self._is_one() and self._has_ranges() and bool(np.isnan(self.estimates).any())
        if withheld:
            warn(self._remarks()[0])
        return withheld

    def _ends(self) -> tuple[Array, Array]:
        if self.ends is None:
            return self.estimates, self.estimates
        return self.ends.values[..., 0, :], self.ends.values[..., 1, :]

    def _gaps(self) -> Float[Array, "*batch params"]:
        # A test rejects only what the nearer end of the range does.
        xp: ModuleType = np if self._is_one() else jnp
        return xp.clip(0 * xp.asarray(self.estimates), *map(xp.asarray, self._ends()))

    def _has_ranges(self) -> bool:
        return self.ends is not None and bool(self.ends.several > 0)

    def _notes(self) -> list[str]:
        """What a table says below the values, which alone would hide the ranges."""
        if not self._has_ranges():
            return self._remarks()
        each = (f"{x}, {' to '.join(map(text.number, self.range(x)))}" for x in self.names)
        return [*self._remarks(), f"Ranges: {'; '.join(each)}."]

    def _remarks(self) -> list[str]:
        lines = []
        if self.ends is not None and self.ends.several > 0:
            lines.append(
                f"No selection rule was named, and up to {self.ends.several:.0f} markets have "
                "several equilibria. Each interval covers the range over the stable ones, which "
                "range(name) gives. A value is NaN if its range is wider than a standard error: "
                "for one number, fit a game with selection=."
            )
        if self.ends is not None and self.ends.unproved > 0:
            lines.append(
                f"In up to {self.ends.unproved:.0f} markets the list of equilibria is not proved "
                "complete. The results are over those that were found."
            )
        return lines

    def _grid(self) -> text.Grid:
        header, rows = list(summary.header(self)), summary.rows(self)
        if not self._has_ranges():
            return text.Grid(header, rows)
        ends = [list(map(text.number, each)) for each in np.transpose(self._ends()).tolist()]
        rows = [[*row[:2], *own, *row[2:]] for row, own in zip(rows, ends, strict=True)]
        return text.Grid([*header[:2], "[least", "greatest]", *header[2:]], rows)

    def _parts(self) -> text.Parts:
        notes = [text.printable(line) for line in self._remarks()]
        return [self._grid(), *[""] * bool(notes), *notes]


class Found(NamedTuple):
    """Values with their covariance, and any levels that go with them."""

    values: Float[Array, " values"]
    covariance: Float[Array, "values values"]
    levels: Float[Array, "levels values"]
    ends: Ends | None = None


def over_equilibria(
    samples: Sequence[tuple[AbstractGame, Markets]],
    single: Callable[[], Found],
    ranged: Callable[[], Found],
) -> Found:
    """`ranged()` if any of these games leaves a market's equilibrium open, and else `single()`."""
    if not samples[0][0].assumed_rule():
        return single()
    bare = [(game, subsets.weighed(each)._replace(recipe=None)) for game, each in samples]
    several = jnp.array([x.occurrences @ possible.undecided(game, x) for game, x in bare]).max()
    unproved = jnp.array([possible.unproved(*each) for each in bare]).max()

    def plain() -> Found:
        found = single()
        if not samples[0][0].offers("possible_plays"):  # it cannot list them
            found = jax.tree.map(lambda x: jnp.where(several > 0, jnp.nan, x), found)
        both = (jnp.stack([x, x]) for x in (found.values, standard_errors(found.covariance)))
        return found._replace(ends=Ends(*both, 0 * several, 0 * several))  # type: ignore[call-arg]

    if not samples[0][0].offers("possible_plays"):
        found = plain()
    elif is_concrete(several):
        found = ranged() if several > 0 else plain()
    else:
        found = jax.lax.cond(several > 0, ranged, plain)
    assert found.ends is not None
    return found._replace(ends=found.ends._replace(several=several, unproved=unproved))


def with_errors(
    fit: Fit,
    function: Callable[[AbstractGame], tuple[Float[Array, "2 values"], Float[Array, "_ 2 values"]]],
) -> Found:
    """From the ends of some values, and of their levels, as a `function` of the fitted game.

    An end jumps where a market gains an equilibrium, and no derivative sees that. So its slopes are
    secants, a standard error to each side.
    """
    known = set(fit.game.param_names())
    free = np.flatnonzero([name in known and name not in fit.fixed for name in fit.names])

    def at(vector: Array) -> tuple[Array, Array]:
        params = {name: x for name, x in zip(fit.names, vector, strict=True) if name in known}
        return function(fit.game.with_params(params))

    errors = jax.lax.stop_gradient(standard_errors(fit.covariance))
    steps, moves = jnp.where(errors > 0, errors, 1e-4), np.eye(len(fit.names))[free]
    points = fit.estimates + steps * np.vstack([np.zeros(len(fit.names)), moves, -moves])
    each, levels = jax.lax.map(at, points)
    (ends, levels), size = (each[0], levels[0]), each.shape[2]
    rises = (each[1 : 1 + len(free)] - each[1 + len(free) :]).reshape(len(free), 2 * size)
    slopes = rises.T @ (moves / (2 * steps))
    unknown = 0.0 if known <= set(fit.names) else jnp.nan
    covariance = propagate(slopes.reshape(2, size, -1).mean(0), fit) + unknown
    end_errors = standard_errors(propagate(slopes, fit) + unknown).reshape(2, size)

    def middle(ends: Array) -> Array:
        allowed = jnp.fmax(standard_errors(covariance), ROUNDING)
        return jnp.where(ends[1] - ends[0] <= allowed, ends.mean(0), jnp.nan)

    values, blank = middle(ends), jnp.zeros(())
    withheld = jnp.isnan(values[:, None] + values[None])
    found = Ends(ends, end_errors, blank, blank)
    return Found(values, jnp.where(withheld, jnp.nan, covariance), jax.vmap(middle)(levels), found)
