"""Both stages as one estimator, so that errors and the bootstrap include the first."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from diffgames.auctions import entry
from diffgames.auctions.bids import Bids
from diffgames.auctions.first_stage import FirstStage
from diffgames.data import Markets
from diffgames.estimators.estimator import AbstractEstimator, with_first_stage
from diffgames.inputs import DataError, is_concrete
from diffgames.numerics.sandwich import influence_by_mass
from diffgames.results import Fit


class TwoStage(AbstractEstimator):
    """An estimator of the entry game, run after the bid regression and the expected profits.

    Its errors include their noise. Auctions' weights and counts reach both stages, so
    `dg.bootstrap` resamples whole auctions through both.

    Args:
        estimator: One of a game with an `EntryPayoff`.
        bids: From `fit_bids`. Fit to its `markets(firms)`.

    >>> table = dg.designs.procurement_bids(jax.random.key(0), 60, entry=False)
    >>> bids = dg.auctions.fit_bids(table, "bid ~ distance", auction="auction", firm="firm")
    >>> auctions = bids.markets(["A", "B"])
    >>> private = dg.BayesianGame(dg.auctions.EntryPayoff(auctions))
    >>> both = dg.auctions.TwoStage(dg.MaximumLikelihood(private), bids)
    >>> jax.eval_shape(both.fit, auctions).influence.shape
    (60, 3)
    """

    estimator: Any
    first: FirstStage

    def __init__(self, estimator: AbstractEstimator, bids: Bids) -> None:
        game = getattr(getattr(estimator, "estimator", estimator), "game", None)
        payoff = getattr(game, "payoff", None)
        if not isinstance(payoff, entry.EntryPayoff) or not isinstance(bids, Bids):
            raise DataError(
                "TwoStage needs an estimator of a game with an EntryPayoff, and the result of "
                "fit_bids, as in TwoStage(dg.SimulatedMoments(game), bids)."
            )
        self.estimator, self.first = estimator, bids._first_stage(payoff.players)

    @property
    def _needs_key(self) -> bool:  # type: ignore[override]
        return self.estimator._needs_key

    def _check(self, markets: Markets) -> None:
        self.estimator._check(markets)
        same = markets.actions.shape == self.first.places.shape
        if same and is_concrete(markets.actions, markets.weights, self.first):
            counted = np.asarray(markets.weights) > 0
            same = np.array_equal(markets.actions[counted], self.first.entered()[counted])
        if not same:
            raise DataError("These are not the auctions of those bids. Use bids.markets(firms).")

    def _explain(self, markets: Markets, fit: Fit) -> None:
        self.estimator._explain(markets, fit)

    def _estimate(self, markets: Markets, key: PRNGKeyArray | None) -> Fit:
        def estimate(mass: Float[Array, " auctions"]) -> tuple[Array, Fit]:
            profits = entry.with_profits(markets, self.first.expected_profits(mass))
            fit = self.estimator._estimate(profits, key)
            return fit.estimates, fit

        _, influence, fit = influence_by_mass(estimate, markets.mass)
        return with_first_stage(fit, markets, influence)
