"""Tests and counterfactuals for an `IncumbentGame` (Aradillas-Lopez, 2022)."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from diffgames.data import Markets, subsets
from diffgames.games.incumbent.entry import Entry
from diffgames.games.incumbent.game import IncumbentGame
from diffgames.games.residuals import mean_with_error
from diffgames.inference.counterfactual import game_of
from diffgames.inference.functions import require_data
from diffgames.inference.rationalizability import ConfidenceSet, confidence_set, inequality_test
from diffgames.inputs import DataError, checks, is_concrete, limits, require_count, require_known
from diffgames.numerics import compiled, projection, statistics
from diffgames.parameters import free_places
from diffgames.results import Fit, TestResult
from diffgames.smoothing import polynomials

__all__ = [
    "ConfidenceSet",
    "Projected",
    "belief_shift",
    "confidence_set",
    "inequality_test",
    "published_moments",
    "quality_rise",
]

PerMarket = Float[Array, " markets"]


class Projected(NamedTuple):
    """An estimate and the ends of its projection interval.

    >>> print(dg.incumbent.Projected(0.5, 0.25, 0.75))
    0.5000 [0.2500, 0.7500]
    """

    estimate: Float[Array, ""]
    low: Float[Array, ""]
    high: Float[Array, ""]

    def __str__(self) -> str:
        return "{:.4f} [{:.4f}, {:.4f}]".format(*self)


def published_moments(
    game: IncumbentGame, markets: Markets, degree: int | None = None
) -> Float[Array, "markets moments"]:
    """Equation 15, for `GMM(game, moments=published_moments, first_weight="identity")`.

    The count's residual meets the terms, the number of potential entrants if it is a column, and
    the quality plus each product of two different terms (section 6.2). With fewer than four terms
    those are too few, and the quality also comes alone and with each square.

    Args:
        degree: Use a polynomial of this degree in the terms, that number and the quality instead.
            Pass it with `functools.partial`.

    >>> design = dg.designs.incumbent_entry()
    >>> dg.incumbent.published_moments(design.game, design.draw(0, 100)).shape
    (100, 8)
    """
    rows, state = markets.rows(), markets.state().T
    surprise, quality = game.block_residuals(rows)[:, :1], Entry(game, rows).quality()
    sizes = [Entry(game, rows).potential] if isinstance(game.potential, str) else []
    if degree is not None:
        require_count("degree", degree, most=limits.DEGREE)
        given = jnp.column_stack([*state, *sizes, quality])
        terms = polynomials.monomials(given.shape[1], degree)
        return surprise * polynomials.polynomial_basis(given, markets.mass, terms)
    shifts = [a * b for a, b in itertools.combinations(state, 2)]
    if len(state) < 4:
        shifts += [0.0, *(state**2)]
    own = [quality + shift for shift in shifts]
    return surprise * jnp.column_stack([rows.covariates[:, 0], *sizes, *own])


def incumbent_test(
    fit: Fit,
    markets: Markets,
    *,
    variable_costs: bool = True,
    direction: str = "increasing",
    weight: Callable[[Markets], ArrayLike] | ArrayLike | None = None,
    conditional: bool = True,
) -> TestResult:
    """Test that the incumbent sets quality to maximise its expected share (equation 17).

    The statistic is the weighted mean slope of that share in quality, over its error. Without
    variable costs the null says that it is 0; with them, that more effort would not lower it.

    Args:
        markets: Those of the fit.
        direction: Whether quality is "increasing" or "decreasing" in the incumbent's effort.
        weight: Each market's weight, or a `function(markets)`. Markets that the fit left out
            never count.
        conditional: Whether the share is the one that an entrant expects, as in the paper.

    >>> design = dg.designs.incumbent_entry()
    >>> sample = design.draw(0, 4000)
    >>> entry = design.estimator.fit(sample)
    >>> bool(dg.incumbent_test(entry, sample).p_value > 0.05)
    True
    """
    _require_incumbent(fit, markets)
    require_known("direction", [direction], ["increasing", "decreasing"])
    if markets.n_markets != fit.n_markets:
        raise DataError("The test's error needs the fit's own markets. Pass those, with weight=.")
    given = weight(markets) if callable(weight) else weight
    weights = checks.masses("weights", given, fit.n_markets)
    mean, error = _mean_slope(fit, _in_range(fit, markets), weights, conditional)
    statistic, sign = mean / error, 1 if direction == "increasing" else -1
    ratio = sign * statistic if variable_costs else -jnp.abs(statistic)
    tail = jnp.asarray(statistics.lower_tail(ratio, fit.degrees_of_freedom))
    p_value = tail if variable_costs else 2 * tail
    name = (
        f"Test of a strategic incumbent, {'with' if variable_costs else 'without'} variable costs"
    )
    return TestResult(name, statistic, p_value, diagnostics={"slope": mean, "std_error": error})


@compiled
def _mean_slope(
    fit: Fit, markets: Markets, weights: PerMarket, conditional: bool
) -> tuple[Array, Array]:
    def slopes(game: IncumbentGame) -> PerMarket:
        share = Entry.share_if_entering if conditional else Entry.share_outright
        return weights * jax.jvp(lambda x: share(Entry(game, markets.rows(), x)), (0.0,), (1.0,))[1]

    return mean_with_error(markets, fit, slopes)


def belief_shift(fit: Fit, markets: Markets, shift: float, level: float = 0.95) -> Projected:
    """The median change in the probability of entry when entrants come to expect the incumbent's
    share to be higher by `shift`, with their other beliefs unchanged (section 6.5.1).

    >>> design = dg.designs.incumbent_entry()
    >>> sample = design.draw(0, 4000)
    >>> entry = design.estimator.fit(sample)
    >>> bool(dg.incumbent.belief_shift(entry, sample, 0.1).estimate < 0)
    True
    """
    _require_incumbent(fit, markets)
    if is_concrete(shift) and not -1 <= shift <= 1:
        raise DataError(f"shift is a change in a share, between -1 and 1, not {shift}.")
    return _projected(_median_after_shift, fit, markets, jnp.asarray(shift, float), level)


def quality_rise(
    fit: Fit,
    markets: Markets,
    rise: float,
    level: float = 0.95,
    *,
    proportional: bool = True,
    conditional: bool = True,
) -> dict[str, Projected]:
    """The mean changes in "entry" and in the expected "share" when quality rises and the game is
    solved again (section 6.5.2).

    Args:
        proportional: Whether each market's quality changes by `rise` times itself, as in the
            paper, which lowers a negative one; or by `rise`.
        conditional: As in `incumbent_test`.

    >>> design = dg.designs.incumbent_entry()
    >>> sample = design.draw(0, 4000)
    >>> entry = design.estimator.fit(sample)
    >>> list(dg.incumbent.quality_rise(entry, sample, 0.5, proportional=False))
    ['entry', 'share']
    """
    _require_incumbent(fit, markets)
    share = Entry.share_if_entering if conditional else Entry.share_outright
    outcomes = {"entry": Entry.probability, "share": share}
    changes = {name: (jnp.asarray(rise, float), proportional, f) for name, f in outcomes.items()}
    return {k: _projected(_mean_after_rise, fit, markets, x, level) for k, x in changes.items()}


def _require_incumbent(fit: Fit, markets: Markets) -> None:
    if not isinstance(game_of(fit, markets), IncumbentGame):
        raise DataError("This needs the fit of an IncumbentGame, by GMM.")


def _in_range(fit: Fit, markets: Markets) -> Markets:
    """Without those that the fit left out, if there is a row for each that it was given."""
    if is_concrete(aside := fit.diagnostics.get("set_aside", 0)) and aside:
        require_data(fit, "With markets set aside, this")
    if fit.used is not None and markets.n_markets == fit.n_markets:
        markets = subsets.restricted(markets, fit.used)
    return subsets.weighed(markets)


def _median_after_shift(game: IncumbentGame, markets: Markets, shift: Array) -> Array:
    problem = (at := Entry(game, markets.rows())).problem()
    shifted = problem._replace(gains=problem.gains + at.effect("incumbent_share") * shift)
    changes = at.played().mean(lambda entry: shifted.reply(entry) - entry)
    mass = markets.mass * (at.potential > 0)
    order = jnp.argsort(changes)
    below = jnp.cumsum(mass[order])
    middle = [jnp.searchsorted(below, below[-1] / 2, side=side) for side in ("left", "right")]
    return changes[order[jnp.stack(middle)]].mean() + 0 * changes.sum()


def _mean_after_rise(
    game: IncumbentGame, markets: Markets, change: tuple[Array, bool, Any]
) -> Array:
    (rise, proportional, outcome), at = change, Entry(game, markets.rows())
    changes = outcome(at._replace(rise=rise * at.quality() if proportional else rise)) - outcome(at)
    return markets.mass @ changes / markets.mass.sum()


@compiled
def _projected(
    measure: Callable[..., Array],
    fit: Fit,
    markets: Markets,
    change: tuple[Array, bool, Callable[[Array], ArrayLike]],
    level: float,
) -> Projected:
    markets = _in_range(fit, markets)

    def at(vector: Array) -> Array:
        return measure(fit.game.with_vector(vector), markets, change)

    free = free_places(fit)
    spread, degrees = fit.covariance, fit.degrees_of_freedom
    ends = projection.project(at, fit.estimates, spread, free, level, degrees)
    return Projected(at(fit.estimates), *ends)
