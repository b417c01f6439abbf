"""Both stages as one estimator, so that errors and the bootstrap include the first."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from diffgames.auctions import entry
from diffgames.auctions.first_stage import FirstStage
from diffgames.data import Markets
from diffgames.estimators.assembly import with_first_stage
from diffgames.estimators.estimator import AbstractEstimator
from diffgames.inputs import DataError, is_concrete
from diffgames.numerics.sandwich import influence_by_mass
from diffgames.results import Fit


class TwoStage(AbstractEstimator):
    """An estimator of the entry game, run after the bid regression and the expected profits.

    Any estimator becomes this by itself on the markets of `bids.markets(firms)`. Name it for
    markets that you have rebuilt from their arrays.

    Its standard errors include their noise. Auctions' weights and counts reach both stages, so
    `dg.bootstrap` resamples whole auctions through both. The markets' terms count as they are
    given, and the first stage's noise moves them in proportion.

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

    estimator: AbstractEstimator
    first: FirstStage
    profits: Float[Array, "auctions profiles firms"]  # from all auctions

    def __init__(self, estimator: AbstractEstimator, bids: Any) -> None:
        game = getattr(getattr(estimator, "estimator", estimator), "game", None)
        payoff = getattr(game, "payoff", None)
        if not isinstance(payoff, entry.EntryPayoff) or not hasattr(bids, "_first_stage"):
            raise DataError(
                "TwoStage needs an estimator of a game with an EntryPayoff, and the result of "
                "fit_bids, as in TwoStage(dg.SimulatedMoments(game), bids)."
            )
        self.estimator, self.first = estimator, bids._first_stage(payoff.players)
        profits = bids.expected_profits(payoff.players)
        self.profits = profits.reshape(len(profits), -1, len(payoff.players))

    @property
    def _needs_key(self) -> bool:  # type: ignore[override]
        return self.estimator._needs_key

    def _check(self, markets: Markets) -> None:
        self.estimator._check(markets)
        numbers, (size, n_firms) = _numbers(markets), self.first.places.shape
        same = markets.n_players == n_firms
        same &= entry.NUMBER in markets.columns or markets.n_markets == size
        if same and is_concrete(markets.actions, markets.weights, numbers, self.first):
            counted = np.asarray(markets.weights) > 0
            numbers, actions = numbers[counted], markets.actions[counted]
            same = bool(np.isin(numbers, np.arange(size)).all())
            same = same and np.array_equal(actions, self.first.entered()[np.asarray(numbers)])
        if not same:
            raise DataError(
                "These are not the auctions of those bids. Use bids.markets(firms), with "
                "numbered=True if you then drop or reorder some."
            )

    def _explain(self, markets: Markets, fit: Fit) -> None:
        self.estimator._explain(markets, fit)

    def _estimate(self, markets: Markets, key: PRNGKeyArray | None) -> Fit:
        def estimate(mass: Float[Array, " auctions"]) -> tuple[Array, Fit]:
            each = jax.ops.segment_sum(mass, numbers, len(self.profits))
            factors = self.first.expected_profits(each) / jnp.where(earning, self.profits, 1.0)
            moved = entry.scaled(markets, jnp.where(earning, factors, 1.0)[numbers])
            fit = self.estimator._estimate(moved, key)
            return fit.estimates, fit

        numbers, earning = _numbers(markets), self.profits > 0
        _, influence, fit = influence_by_mass(estimate, markets.mass)
        return with_first_stage(fit, markets, influence)


@dataclasses.dataclass(frozen=True, eq=False)
class Origin:
    """A first stage and its profits. It equals only itself, so that it can be static, where taking
    some rows of the markets leaves it whole."""

    first: FirstStage
    profits: Float[Array, "auctions profiles firms"]


class Auctions(Markets):
    """Markets whose terms are estimated profits. They bring their first stage to any estimator."""

    numbers: Int[Array, " markets"] = eqx.field(kw_only=True)
    origin: Origin = eqx.field(static=True, kw_only=True)

    def staged(self, estimator: AbstractEstimator) -> tuple[AbstractEstimator, Markets]:
        """The estimator of both stages, and the plain markets that it takes."""
        plain = self._plain()
        if isinstance(estimator, TwoStage) or not isinstance(estimator, AbstractEstimator):
            return estimator, plain
        both = object.__new__(TwoStage)
        vars(both).update(estimator=estimator, **vars(self.origin))
        return both, plain._replace(columns=self.columns | {entry.NUMBER: 1.0 * self.numbers})

    def with_actions(self, actions: Int[ArrayLike, "markets players"]) -> Markets:
        """A copy with other actions, which keeps its first stage."""
        return dataclasses.replace(self, actions=self._plain().with_actions(actions).actions)

    def _plain(self) -> Markets:
        return Markets(**{x.name: getattr(self, x.name) for x in dataclasses.fields(Markets)})

    def _replace(self, **changes: object) -> Markets:
        if changes.keys() == {"actions"}:  # simulated from these profits, which are then the truth
            return self._plain()._replace(**changes)
        return super()._replace(**changes)


def _numbers(markets: Markets) -> Int[Array, " markets"]:
    """Each market's auction."""
    return jnp.asarray(markets.columns.get(entry.NUMBER, np.arange(markets.n_markets))).astype(int)
