"""The method of simulated moments for games (Bajari, Hong and Ryan, 2010, equations 12 and 13)."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from diffgames.data import Market, Markets
from diffgames.estimators import conditions, search
from diffgames.estimators.bounds import Bounds
from diffgames.estimators.conditions import overidentification, per_market
from diffgames.estimators.projection import Stated
from diffgames.estimators.simulated import importance
from diffgames.estimators.simulated.importance import Sample
from diffgames.estimators.simulated.instruments import Instruments, Survey, variance
from diffgames.estimators.simulated.rounds import Round, SimulatedEstimator, observed
from diffgames.estimators.structural import Criterion
from diffgames.estimators.unique import Solution
from diffgames.estimators.unknowns import Values
from diffgames.games import AbstractGame
from diffgames.inputs import DataError
from diffgames.numerics import Local, linear, objectives
from diffgames.numerics.objectives import MomentFit, Moments, Params
from diffgames.results import Fit

LEAST_VARIANCE = 1e-6  # as a share of each moment's at the estimate


class MomentDetails(NamedTuple):
    """A fit's `details`: the last proposal's free parameters, and the instruments w_k(x)."""

    proposal: Params
    instruments: Instruments


class SimulatedMoments(SimulatedEstimator):
    """Make each profile's occurrence, less its simulated probability, orthogonal to instruments.

    It is consistent for any number of draws, and its standard errors include their noise. `fit`
    needs a key.

    Args:
        draws: Games per market. As many again are drawn for the default instruments.
        instruments: A `function(markets)` of shape `[markets, instruments]`, whose columns each
            meet every profile but the first. By default, an estimate of the optimal ones.
        rounds: The most proposals to try; 1 keeps the first. By default they go on until the
            estimate moves by less than a quarter of its error.
        normalise: Scale each market's importance weights to a mean of 1. False is equation 12.

    >>> estimator = dg.SimulatedMoments(dg.CompleteInformationGame(payoff), draws=64)
    >>> jax.eval_shape(estimator.fit, markets, jax.random.key(0)).details.instruments.shape
    (400, 4, 5)
    """

    instruments: Callable[[Markets], Array] | None = eqx.field(static=True)
    normalise: bool = eqx.field(static=True)

    def __init__(
        self,
        game: AbstractGame,
        draws: int = 128,
        *,
        instruments: Callable[[Markets], Array] | None = None,
        rounds: int | None = None,
        normalise: bool = True,
        start: Values = None,
        fixed: Values = None,
        max_steps: int = 30,
        bounds: Bounds = None,
    ) -> None:
        super().__init__(game, draws, rounds, start, fixed, bounds, max_steps)
        if instruments is not None and not callable(instruments):
            raise DataError("instruments must be a function(markets) -> [markets, instruments].")
        self.instruments, self.normalise = instruments, bool(normalise)

    def _instruments(self, markets: Markets, centre: Params, spare: Survey) -> Instruments:
        if self.instruments is None:
            return super()._instruments(markets, centre, spare)
        columns = per_market("instruments", self.instruments(markets), markets)
        n_profiles = spare.probabilities.shape[-1]
        count = (n_profiles - 1) * columns.shape[1]
        conditions.require_enough_moments(count, len(centre))
        each = jnp.eye(n_profiles)[None, :, 1:, None] * columns[:, None, None]
        return each.reshape(markets.n_markets, n_profiles, count)

    def _probabilities(
        self, markets: Markets, sample: Sample, params: Params
    ) -> Float[Array, "markets profiles"]:
        def simulated(market: Market, sample: Sample) -> Float[Array, " profiles"]:
            sums = importance.sums(self._game_at(params), market, sample).sum(0)
            return sums / (sums.sum() if self.normalise else self.draws)

        return importance.over_markets(simulated, markets, self.draws, sample)

    def _moments(
        self, markets: Markets, sample: Sample, instruments: Instruments
    ) -> Callable[[Params], Moments]:
        def moments(params: Params) -> Moments:
            probabilities = self._probabilities(markets, sample, params)
            each = jnp.einsum("np,npm->nm", observed(markets) - probabilities, instruments)
            return Moments(each, markets.mass @ each)

        return moments

    def _optimise(self, markets: Markets, last: Round) -> tuple[Solution, dict[str, PyTree]]:
        moments = self._moments(markets, last.sample, last.instruments)
        space = search.Space(self.max_steps, self._unknowns.box)
        if self.instruments is None:
            root = _root_finding(moments, last.weight)
            # At a bound the moments do not vanish, so that Hessian is not exact.
            optimum = space.minimise(root, last.centre, space.box is None)
        else:
            given = Stated(moments), last.weight, last.centre
            optimum = conditions.weighted_optimum(markets, *given, "two-step", space)
        diagnostics, notes = overidentification(markets, optimum, self.instruments is not None)
        details = MomentDetails(last.centre, last.instruments)
        objective = 2 * optimum.local.value
        fields = dict(method="Simulated moments", notes=notes, details=details, objective=objective)
        return Solution(optimum, objectives.moment_influence(optimum.local), diagnostics), fields

    def _criterion_on(self, markets: Markets, fit: Fit, sample: Sample) -> Criterion:
        instruments, estimate = fit.details.instruments, fit.estimates[self._unknowns.places]
        moments = self._moments(markets, sample, instruments)
        covariance = conditions.spread(markets, moments(estimate))
        floor = LEAST_VARIANCE * jnp.diag(linear.diagonal_scale(covariance) ** 2)

        def criterion(params: Params) -> Float[Array, ""]:
            # As payoffs grow, probabilities level off, and so would the criterion; but the moments'
            # variance then falls too.
            chances = self._probabilities(markets, sample, params)
            total = jnp.einsum(
                "n,np,npm->m", markets.mass, observed(markets) - chances, instruments
            )
            shares, mass = chances / chances.sum(1)[:, None], markets.mass * markets.scaled_weights
            return total @ linear.inverse(variance(instruments, shares, mass) + floor) @ total / 2

        return criterion


def _root_finding(
    moments: Callable[[Params], Moments], weight: Float[Array, "moments moments"]
) -> Callable[[Params], Local]:
    """Equation 13 with as many moments as parameters. They vanish at the optimum, so the Hessian
    there needs only their Jacobian, which is several times cheaper than second derivatives."""

    def with_total(params: Params) -> tuple[Array, Moments]:
        found = moments(params)
        return found.total, found

    def objective(params: Params) -> Local:
        jacobian, found = jax.jacfwd(with_total, has_aux=True)(params)
        pull, metric = weight @ found.total, jacobian.T @ weight @ jacobian
        aux = MomentFit(found, jacobian, weight)
        return Local(found.total @ pull / 2, jacobian.T @ pull, metric, metric, aux)

    return objective
