"""The test that, in every cell, each event's frequency lies between the means of its bounds.

Its critical value is simulated from the inequalities' joint normal distribution, without those
that are clearly slack (Andrews and Soares, 2010).
"""

import functools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffgames.data import Market, Markets
from diffgames.equilibria import profiles
from diffgames.estimators.indices import Indices
from diffgames.estimators.inversion import Testable
from diffgames.estimators.unknowns import Unknowns
from diffgames.games import AbstractGame, events, hooks
from diffgames.numerics import Local, blocks, compiled, sandwich
from diffgames.numerics.statistics import chi_squared_critical_value

POWERS = {"sum": 2, "max": 8}  # of the norm of the violations
DRAWS, ENOUGH = 2000, 0.02
# How fast a slack inequality leaves the distribution. At once, it would make the test jump.
RAMP = 3.0

Each = Float[Array, "cells inequalities"]
Bounds = Float[Array, "markets 2 events"]


def statistic(slack: Float[Array, "*batch all"], power: int) -> Float[Array, "*batch"]:
    """The squared norm of the violations, from the inequalities' slack in standard errors."""
    squares = (slack * (slack < 0)) ** 2  # NumPy's higher powers are slow
    return (math.prod([squares] * (power // 2 - 1), start=squares).sum(-1) + 1e-30) ** (2 / power)


def _happened(rows: Market) -> Float[Array, "markets events"]:
    marks = events.marks(profiles.all_profiles(len(rows.players), 2) > 0)
    return jnp.asarray(marks.T, float)[hooks.profile_places(rows)]


def _bounds(game: AbstractGame, rows: Market) -> Float[Array, "2 events markets"]:
    return jnp.moveaxis(game.event_bounds(rows), 0, -1)


class Inequalities(eqx.Module):
    """A game's bounds as a criterion. See `inversion.Inverts`."""

    free: Unknowns
    cells: Float[Array, "markets cells"]
    power: int = eqx.field(static=True)

    def _slack(self, markets: Markets, bounds: Bounds) -> tuple[Each, tuple[Each, Array]]:
        """Each inequality's slack in standard errors, and each market's own, lower bounds first."""
        rows, counts = markets.rows(), markets.counts
        gaps = (_happened(rows)[:, None] - bounds) * np.array([1.0, -1.0])[None, :, None]
        gaps, bounds = (each.reshape(len(counts), -1) for each in (gaps, bounds))
        weights = markets.scaled_weights[:, None] * self.cells
        total = (counts[:, None] * weights).T @ gaps
        # A rare event's own variance is too small just when it misleads. So half is the variance
        # that its bound implies, and one independent unit's worth is added.
        variance = (counts[:, None] * weights**2).T @ (bounds * (1 - bounds) + gaps**2) / 2
        effects = (
            1.0 if markets.clusters is None else _design_effects(markets, weights, gaps, total)
        )
        slack = total * jax.lax.rsqrt(effects * (variance + effects))
        return slack, (slack, gaps)

    @compiled
    def criterion(self, markets: Markets, params: Array) -> Float[Array, ""]:
        """The statistic alone."""
        bounds = self.free.game_at(params).event_bounds(markets.rows())
        return statistic(self._slack(markets, bounds)[0].ravel(), self.power)

    def testable(self, markets: Markets, used: Array | None) -> Testable:
        """See `inversion.Inverts`."""
        indices = Indices.of(self.free, markets.rows())
        rows = indices.prepared(markets.rows())

        def half(slack: Array) -> Array:
            return statistic(slack, self.power) / 2

        def objective(params: Array) -> Local:
            def along(step: Array) -> tuple[Each, tuple[Each, Array]]:
                return self._slack(markets, jnp.moveaxis(bounds + moves @ step, -1, 0))

            bounds, moves = indices.linearised(_bounds, params, rows)
            slopes, (slack, gaps) = jax.jacfwd(along, has_aux=True)(jnp.zeros_like(params))
            slopes, flat = slopes.reshape(slack.size, -1), slack.ravel()
            # The bounds' own curvature is left out, as Gauss and Newton do.
            pull, bend = jax.linearize(jax.grad(half), flat)
            hessian = jax.vmap(bend)(slopes.T) @ slopes
            # But they are even in a deviation, and near 0 that curvature is all that it has.
            gradient, even = pull @ slopes, self.free.deviations & (params != 0)
            hessian += jnp.diag(jnp.maximum(even * gradient / jnp.where(even, params, 1.0), 0.0))
            return Local(half(flat), gradient, hessian, slopes.T @ slopes, (slack, gaps))

        def reports(local: Local) -> dict[str, Array]:
            return dict(zip(("slack", "gaps"), local.aux, strict=True))

        return Testable(objective, reports, False, lambda value: ENOUGH / self.power + value / 1e4)


def _design_effects(markets: Markets, weights: Array, gaps: Array, total: Each) -> Each:
    """How many times dependence within clusters multiplies the variance of each total."""

    def of_cell(cell: tuple[Array, Array]) -> Array:
        own, total = cell[0][:, None], cell[1][None]
        each = own * (gaps - total / jnp.maximum(markets.counts @ own, 1e-30)[None])
        joint = sandwich.variances(each, markets.counts, markets.clusters)
        apart = markets.counts @ each**2
        # A rare event shows little of its own dependence, so it leans on the cell's other events.
        pooled = (1 + joint.sum()) / (1 + apart.sum())
        return (pooled + joint) / (1 + apart)

    return blocks.map_rows(of_cell, (weights.T, total), 1)


@functools.cache
def _normals(size: int) -> Float[np.ndarray, "draws size"]:
    return np.random.default_rng(0).standard_normal((DRAWS, size), np.float32)


def _as_student(draws: Float[np.ndarray, "draws size"], clusters: int) -> np.ndarray:
    """Normal draws, each moved to the same quantile of a mean over its error from few clusters."""
    from scipy import special  # slow to import

    grid = np.linspace(-6.0, 6.0, 241)
    quantiles = special.stdtrit(clusters - 1, special.ndtr(grid))
    return np.interp(draws, grid, quantiles * math.sqrt(clusters / (clusters - 1)))


def critical_value(
    test: Inequalities, markets: Markets, reports: dict[str, np.ndarray], level: float, select: bool
) -> float:
    """The statistic's quantile at a point where the bounds hold."""
    counts, slack = np.asarray(markets.counts), reports["slack"]
    units = (
        counts.sum()
        if markets.clusters is None
        else sandwich.count_clusters(markets.counts, markets.clusters)
    )
    shifts = select * RAMP * np.maximum(slack - math.sqrt(math.log(max(float(units), 3.0))), 0.0)
    cell, inequality = np.nonzero(shifts < 4.5)  # the rest would almost never count
    weights = np.asarray(markets.scaled_weights)[:, None] * np.asarray(test.cells)
    means = (
        (counts[:, None] * weights).T
        @ reports["gaps"]
        / np.maximum(counts @ weights, 1e-30)[:, None]
    )
    each = weights.T[cell] * (reports["gaps"].T[inequality] - means[cell, inequality][:, None])
    # Single precision is ample for a plain product, and twice as fast.
    kind = np.float32 if markets.clusters is None else float
    given: Any = each.T.astype(kind), counts.astype(kind), markets.clusters
    covariance = np.asarray(sandwich.covariance(*given), float)
    scale = np.sqrt(np.maximum(np.diag(covariance), 0.0) + 1e-6)
    # A Cholesky root moves smoothly with the point, and so does the critical value.
    root = np.linalg.cholesky(covariance / np.outer(scale, scale) + 1e-3 * np.eye(len(scale)))
    draws = _normals(slack.size)[:, cell * slack.shape[1] + inequality] @ root.T.astype(np.float32)
    if markets.clusters is not None:
        draws = _as_student(draws, int(units))
    found = float(np.quantile(statistic(draws + shifts[cell, inequality], test.power), level))
    # Where every inequality is slack, a critical value of 0 would put the point on the set's edge.
    return max(found, chi_squared_critical_value(level, 1) / 2)
