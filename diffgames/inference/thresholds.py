"""The size of market at which each further firm enters (Bresnahan and Reiss, 1991)."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from diffgames.data import INTERCEPT, Market, Markets, subsets
from diffgames.games.symmetric.game import SymmetricEntryGame
from diffgames.inference.counterfactual import game_of, with_errors
from diffgames.inputs import DataError, is_concrete, quoted, require_known, warn
from diffgames.numerics import compiled, linear, statistics
from diffgames.results import Estimates, Fit, TestResult, text

Firms = Float[Array, " firms"]

STEP = 1e-5  # for the terms' slopes in a column, as a share of its value
REACH = 20  # doublings of the data's range within which a threshold is sought


class Thresholds(Estimates):
    """`threshold[n]`, `per_firm[n]`, and `ratio[n]` of the latter to `per_firm[n-1]`.

    `test` is that all ratios are 1, so that thresholds are proportional to the number of firms. Its
    `parts` test the same from each later number on.
    """

    test: TestResult | None
    variable: str = eqx.field(static=True)

    def _null(self, name: str) -> float:
        return float(name.startswith("ratio["))

    def _notes(self) -> list[str]:
        return [] if self.test is None else ["Each ratio is tested against 1."]

    def _parts(self) -> text.Parts:
        below = [] if self.test is None else ["", *self._notes(), repr(self.test)]
        return [*super()._parts(), *below]


def entry_thresholds(fit: Fit, markets: Markets, variable: str | None = None) -> Thresholds:
    """The value of `variable` at which 1, 2, ... firms break even, with all else at its mean.

    If firms' margins do not fall as more enter, the threshold per firm stays the same.

    Args:
        variable: A term, or a column of the table, which moves every term that uses it. For a game
            with `size=`, thresholds are of that whole size, in the units of its first name.

    >>> towns = dg.designs.like_firms().draw(0, 400)
    >>> ordered = dg.MaximumLikelihood(dg.SymmetricEntryGame(towns)).fit(towns)
    >>> found = dg.entry_thresholds(ordered, towns, "people")
    >>> bool(found["threshold[1]"] < found["threshold[2]"]), float(found.test.degrees_of_freedom)
    (True, 2.0)
    """
    game = game_of(fit, markets)
    if not isinstance(game, SymmetricEntryGame):
        raise DataError("entry_thresholds needs the fit of a SymmetricEntryGame.")
    if game.size and variable not in (None, game.size[0]):
        raise DataError(
            f"This game's thresholds are of its size. Name {game.size[0]!r}, or nothing."
        )
    if variable is None and not game.size:
        raise DataError("Name the measure of size, as in entry_thresholds(fit, markets, 'people').")
    variable = game.size[0] if game.size else str(variable)
    values, covariance = _estimates(fit, _mean(markets), _lines(game, markets, variable))
    if is_concrete(values) and not np.all(np.asarray(values)[: game.most] > 0):
        warn(
            f"Some thresholds of {variable!r} are not positive, or do not exist, so those per firm "
            "are NaN. Use a measure of size that raises profit, and enter it by its log."
        )
    kinds = {"threshold": 1, "per_firm": 1, "ratio": 2}
    names = tuple(f"{k}[{n}]" for k, first in kinds.items() for n in range(first, game.most + 1))
    test = _proportional(values, covariance, game.most, freedom := fit.degrees_of_freedom)
    return Thresholds(names, values, covariance, test, variable, degrees_of_freedom=freedom)


def _mean(markets: Markets) -> Market:
    """The market whose terms and columns are at their means."""
    rows, share = subsets.weighed(markets).rows(), markets.mass / markets.mass.sum()
    first = jax.tree.map(lambda leaf: leaf[0], rows)
    covariates, columns = jax.tree.map(
        lambda leaf: jnp.tensordot(share, leaf, axes=1), (rows.covariates, rows.columns)
    )
    available = jnp.ones(1, bool)
    return dataclasses.replace(first, covariates=covariates, columns=columns, available=available)


def _lines(game: SymmetricEntryGame, markets: Markets, variable: str) -> PyTree:
    """For each number of firms, a value of the variable, and the mean terms and their slopes there.

    Where the terms are not linear in it, that value is the threshold, so one Newton step from it
    changes nothing and has the threshold's derivative.
    """
    if game.size:
        return None
    spreading = markets.sources.spreading(markets.terms) if markets.sources else ()
    known = [name for name in (*markets.terms, *spreading) if name != INTERCEPT]
    require_known("term or column", [variable], dict.fromkeys(known))
    if variable not in spreading:
        own, terms = 1.0 * (np.array(markets.terms) == variable), _mean(markets).covariates[0]
        return jax.tree.map(lambda x: jnp.stack([x] * game.most), (terms @ own, terms, own))
    if not is_concrete(game, markets):
        raise DataError(
            f"{quoted([variable])} moves its terms through the formula, which cannot be traced. "
            "Call entry_thresholds outside jit and vmap, or name a term."
        )
    from diffgames.tables import changes  # pandas and formulaic are slow to import

    def terms_at(value: float) -> np.ndarray:
        moved = markets.with_term(variable, lambda _: value)
        return np.average(moved.covariates[:, 0], axis=0, weights=markets.mass)

    def line(value: float) -> tuple[PyTree, ...]:
        if np.isnan(value):
            return value, *np.full((2, len(markets.terms)), np.nan)
        step = STEP * max(abs(value), STEP * np.abs(seen).max())
        return (
            value,
            terms_at(value),
            (terms_at(value + step) - terms_at(value - step)) / (2 * step),
        )

    seen = np.asarray(changes.values_of(markets, variable))[np.asarray(markets.mass) > 0, 0]
    slopes, steps = np.split(np.asarray(game.coefficients), [len(markets.terms)])
    roots = _roots(lambda value: terms_at(value) @ slopes, -np.cumsum([0.0, *steps]), seen)
    return tuple(map(np.array, zip(*map(line, roots), strict=True)))


def _roots(index: Callable[[float], float], levels: np.ndarray, seen: np.ndarray) -> list[float]:
    """Where the index first rises through each level: among the data, or else beyond them."""
    from scipy.optimize import brentq

    def defined(value: float) -> float:
        try:
            return index(value)
        except DataError:  # outside the domain of a log or a spline
            return np.nan

    low, high, growth = seen.min(), seen.max(), 2.0 ** np.arange(1, REACH + 1)
    lower = low / growth if low > 0 else low - (high - low) * growth
    grid = np.concatenate(
        [lower[::-1], np.quantile(seen, np.linspace(0, 1, 11)), high + (high - low) * growth]
    )
    values, middle = np.array([defined(value) for value in grid]), len(grid) / 2 - 1
    found = []
    for level in levels:
        crossings = np.flatnonzero((values[:-1] < level) & (values[1:] >= level))
        k = min(crossings, key=lambda k: max(abs(k - middle), 5), default=None)
        found.append(
            np.nan if k is None else brentq(lambda x, y: index(x) - y, *grid[k : k + 2], (level,))
        )
    return found


@compiled
def _estimates(fit: Fit, mean: Market, lines: PyTree) -> tuple[Array, Array]:
    def thresholds(game: SymmetricEntryGame) -> Firms:
        if lines is None:
            _, variable, fixed = game.profit_parts(mean)
            return jnp.where(variable > 0, -fixed / variable, jnp.nan)

        def profits(terms: Array) -> Firms:
            each = jax.vmap(
                lambda own: game.profit_parts(dataclasses.replace(mean, covariates=own))[1]
            )
            return jnp.diagonal(each(terms[:, None]))

        profit, slope = jax.jvp(profits, lines[1:2], lines[2:])
        return jnp.where(slope > 0, lines[0] - profit / slope, jnp.nan)

    def listed(game: SymmetricEntryGame) -> tuple[Array, None]:
        found = thresholds(game)
        per_firm = jnp.where(found > 0, found, jnp.nan) / np.arange(1, len(found) + 1)
        return jnp.concatenate([found, per_firm, per_firm[1:] / per_firm[:-1]]), None

    values, covariance, _ = with_errors(fit, listed)
    return values, jnp.where(jnp.isnan(values[:, None] + values[None]), jnp.nan, covariance)


@compiled
def _proportional(
    values: Array, covariance: Array, most: int, freedom: statistics.Degrees
) -> TestResult | None:
    """Wald tests, in the logs of the ratios, that those from some number on are 1."""

    def test(first: int, name: str) -> TestResult:
        own = slice(2 * most + first - 1, None)
        ratios, degrees = values[own], jnp.asarray(float(most - first))
        scaled = covariance[own, own] / jnp.outer(ratios, ratios)
        statistic = jnp.log(ratios) @ linear.inverse(scaled) @ jnp.log(ratios)
        return TestResult(
            name, statistic, statistics.wald_p_value(statistic, degrees, freedom), degrees
        )

    if most == 1:
        return None
    parts = {str(n): test(n, f"From {n} firms on") for n in range(2, most)}
    return dataclasses.replace(
        test(1, "Thresholds are proportional to the number of firms"), parts=parts
    )
