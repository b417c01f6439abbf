"""The usual entry game, restated without its terms' names and with room for more terms.

Each coefficient gets a column of its own, and spare columns of zeros fill the next of a few
widths. So many changes to a formula compile nothing. A category's dummies share a column.
"""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from diffgames.arrays import as_numpy, put, xp
from diffgames.data import Market, Markets
from diffgames.estimators.indices import MOST_INDICES
from diffgames.estimators.likelihood import dummies
from diffgames.estimators.shapes import Reshaped
from diffgames.numerics import driver
from diffgames.numerics.levels import Levels, Product, by_columns
from diffgames.parameters import LinearIndices, recast, replaced
from diffgames.payoffs import Cdf, first_values
from diffgames.payoffs.first_values import Response
from diffgames.payoffs.linear import LinearPayoff, loadings
from diffgames.payoffs.places import frozen
from diffgames.results import Fit

if TYPE_CHECKING:
    from diffgames.estimators.likelihood.maximum import MaximumLikelihood

NARROWEST, STEP = 12, 8  # the widths; a Hessian's cost grows with their square
MOST_VALUES = 2_000_000  # in the columns; past this, spare ones cost more than they save


class Roomy(LinearPayoff, plain=True):
    """A payoff with a shared coefficient on each column, after so many `levels` that its first
    columns hold in `slots`. It never reaches the user."""

    spare: Bool[Array, " params"]
    levels: int = eqx.field(static=True)
    slots: int = eqx.field(static=True)

    def padding(self) -> Bool[Array, " params"]:
        return self.spare

    @property
    def _width(self) -> int:
        return self.levels + len(self.terms) - self.slots

    def levels_in(self, rows: Market) -> Levels:
        return Levels([rows.columns[x] for x in self.terms[: self.slots]], self.levels)

    def linear_indices(self) -> LinearIndices:
        return super().linear_indices()._replace(names=self.names[: self._width])

    @driver.portable
    def _designs(self, rows: Market) -> Float[Array, "players markets columns"]:  # type: ignore[override]
        return rows.covariates.swapaxes(0, 1)

    def _baseline(self, market: Market) -> Float[Array, "players 1"]:
        found = market.covariates[:, self.slots :] @ self.coefficients[self.levels : self._width]
        for k, place in enumerate(self.levels_in(market).places):
            found += market.covariates[:, k] * jnp.asarray(self.coefficients)[place]
        return found[:, None]

    @driver.portable
    def with_start(self, markets: Markets, cdf: Cdf, given: Mapping[str, Array]) -> Self:
        is_given = np.array([name in given for name in self.names], bool)
        pinned = xp.where(is_given, self.coefficients, 0.0)
        moves = np.flatnonzero(~is_given[: self._width])
        regression = driver.as_tree(self._regression, pinned[: self._width], moves)
        found = first_values.scored(
            markets, regression, cdf, len(moves), self.levels_in(markets.rows())
        )
        return self.with_vector(put(pinned, moves, found))

    def _regression(
        self, known: Array, moves: Array, rows: Market, response: Response, params: Array
    ) -> tuple[Array, Array]:
        levels, designs = self.levels_in(rows), self._designs(rows)
        both = xp.stack([put(known, moves, params), known], axis=1)
        index, offset = xp.stack([levels.times(x, both).T for x in designs], axis=1)
        target, weight = response(index)
        weighted = [x * own[:, None] for x, own in zip(designs, weight, strict=True)]
        gram = levels.cross(weighted, designs, levels)
        return levels.cross(weighted, target - offset)[moves], gram[moves][:, moves]


def _reads_terms_only_in_sums(game: Any) -> bool:
    static = game.has_linear_replies() and game.acts_independently() and not game.is_dynamic
    return static and not (game.payoff.rivals_by or game.payoff.centring or game.payoff.unnamed)


def with_spare_terms(estimator: MaximumLikelihood, markets: Markets) -> Reshaped:
    """The same likelihood in that form, if it has one."""
    game, same = estimator.game, Reshaped(estimator, markets)
    few = markets.n_actions == 2 and markets.n_players <= MOST_INDICES
    if not (few and _reads_terms_only_in_sums(game) and markets.terms):
        return same
    terms, owners = loadings(game.payoff)
    covariates, names = np.asarray(markets.covariates), game.payoff.linear_indices().names
    rare = dummies.among(
        covariates, terms, owners, np.array([x not in estimator.fixed for x in names])
    )
    dense, slots = np.setdiff1d(np.arange(len(names)), rare.coefficients), rare.places.shape[1]
    levels = STEP * -(-len(rare.coefficients) // STEP)
    width = NARROWEST + STEP * max(0, -(-(len(dense) - NARROWEST) // STEP))
    if not terms.size or width * markets.actions.size > MOST_VALUES + covariates.size * bool(slots):
        return same
    # NumPy is fastest with columns that lie in memory along the markets.
    columns = np.zeros((markets.n_players, slots + width, markets.n_markets), covariates.dtype)
    columns[:, :slots] = rare.values.transpose(1, 2, 0)
    for i, k in zip(*np.nonzero(owners[:, dense]), strict=True):
        columns[i, slots + k] = covariates[:, i, terms[i, dense[k]]]

    own = np.empty(len(names), int)
    own[rare.coefficients], own[dense] = (
        range(len(rare.coefficients)),
        levels + np.arange(len(dense)),
    )
    payoff, places = _roomy(game.payoff, own, levels, slots, width)
    wide = markets._replace(
        covariates=columns.transpose(2, 0, 1),
        terms=payoff.terms,
        uses=((True,) * len(payoff.terms),) * markets.n_players,
        common=(),
        columns=dict(zip(payoff.terms, rare.places.T, strict=False)),
    )
    renamed = {name: payoff.names[k] for name, k in zip(game.payoff.names, places, strict=True)}
    given = {
        option: {renamed[name]: value for name, value in getattr(estimator, option).items()}
        for option in ("start", "fixed")
    }
    working = replaced(estimator, game=replaced(game, payoff=payoff), **given)
    return Reshaped(working, wide, lambda fit: _restored(fit, estimator, places))


def _roomy(
    payoff: LinearPayoff, own: Int[np.ndarray, " own"], levels: int, slots: int, width: int
) -> tuple[Roomy, Int[np.ndarray, " params"]]:
    """The payoff with its terms' coefficients in these places, and the places of all of them."""
    rival_places = np.array(payoff.rival_places, int)
    rivals, size = np.setdiff1d(rival_places, -1), levels + width
    places = np.empty(len(payoff.names), int)
    places[np.setdiff1d(np.arange(len(places)), rivals)] = own
    places[rivals] = size + np.arange(len(rivals))
    names = tuple(f"<{k}>" for k in range(size))
    coefficients = np.zeros(size + len(rivals), payoff.coefficients.dtype)
    coefficients[places] = payoff.coefficients
    roomy = recast(
        payoff,
        Roomy,
        coefficients=coefficients,
        spare=~np.isin(np.arange(len(coefficients)), places),
        levels=levels,
        slots=slots,
        names=(*names, *(payoff.names[k] for k in rivals)),
        terms=(*(f"<slot {k}>" for k in range(slots)), *names[levels:]),
        term_places=(((-1,) * slots + tuple(range(levels, size)),),) * len(payoff.players),
        rival_places=frozen(np.where(rival_places < 0, -1, places[rival_places])),
    )
    return roomy, places


def _restored(fit: Fit, estimator: MaximumLikelihood, places: np.ndarray) -> Fit:
    """The fit in the user's own parameters."""
    found = {name: np.asarray(getattr(fit, name))[places] for name in ("estimates", "suspects")}
    influence = by_columns(
        functools.partial(np.take, indices=places, axis=1), as_numpy(fit.influence)
    )
    found["influence"] = influence.whole() if isinstance(influence, Product) else influence
    for name in ("covariance", "inverse_hessian"):
        found[name] = np.asarray(getattr(fit, name))[np.ix_(places, places)]
    names = estimator.game.param_names()
    payoff = replaced(estimator.game.payoff, coefficients=found["estimates"])
    fixed = tuple(name for name in names if name in estimator.fixed)
    return replaced(fit, **found, names=names, fixed=fixed, game=replaced(fit.game, payoff=payoff))
