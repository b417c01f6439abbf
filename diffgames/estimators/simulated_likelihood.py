"""Maximum simulated likelihood for games (Bajari, Hong and Ryan, 2010, section 3.1)."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from diffgames.data.markets import Market, Markets
from diffgames.estimators import importance, pairings
from diffgames.estimators.importance import Sample
from diffgames.estimators.simulated import Params, Round, SimulatedEstimator, observed
from diffgames.estimators.structural import Criterion, Values
from diffgames.games.complete import CompleteInformationGame
from diffgames.games.game import Note
from diffgames.numerics import linear, objectives
from diffgames.numerics.optimiser import Optimum, minimise
from diffgames.results.fit import Fit

MOST_NOISE = 0.3

BIASED = Note(
    "With {draws} draws the simulated likelihood is biased. Draws should far exceed the square "
    "root of the number of markets, and noise should add little to its curvature (here a share of "
    "{noise_share}). Raise draws, or use SimulatedMoments, which has no such bias.",
    when="few_draws",
    warns=True,
)


class LikelihoodDetails(NamedTuple):
    """A fit's `details`: the free parameters of the last proposal."""

    proposal: Params


class SimulatedLikelihood(SimulatedEstimator):
    """Maximise the log of the simulated probability of what happened. `fit` needs a key.

    The log of an average is biased when draws are few, and the fit then warns. The proposal is
    centred by simulated moments, since the likelihood's own scores are too noisy to steer by.

    Args:
        draws: Games per market.
        rounds: The most proposals to try; 1 keeps the first. By default, until they settle.

    >>> estimator = dg.SimulatedLikelihood(dg.CompleteInformationGame(payoff), draws=512)
    >>> jax.eval_shape(estimator.fit, markets, jax.random.key(0)).names[-1]
    'rivals'
    """

    def __init__(
        self,
        game: CompleteInformationGame,
        draws: int = 256,
        *,
        rounds: int | None = None,
        start: Values = None,
        fixed: Values = None,
        max_steps: int = 30,
    ) -> None:
        pairings.require("SimulatedLikelihood", game)
        super().__init__(game, draws, rounds, start, fixed, max_steps)

    def _log_likelihood(self, params: Params, row: tuple[Market, Sample]) -> Float[Array, ""]:
        sums = importance.sums(self._game_at(params), *row).sum(0)
        # Half a draw, spread over the profiles, keeps one that no draw played from giving -inf.
        draws = row[1].log_proposal.size
        chances = (draws * sums / sums.sum() + 0.5 / len(sums)) / (draws + 0.5)
        return jnp.log(observed(row[0]) @ chances)

    def _criterion_on(self, markets: Markets, fit: Fit | None, sample: Sample) -> Criterion:
        def criterion(params: Params) -> Float[Array, ""]:
            each = importance.over_markets(
                lambda *row: self._log_likelihood(params, row), markets, self.draws, sample
            )
            return -markets.mass @ each

        return criterion

    def _optimise(
        self, markets: Markets, last: Round
    ) -> tuple[str, Optimum, Array, dict[str, Any]]:
        rows, block = (markets.rows(), last.sample), importance.block_size(markets, self.draws)
        objective = objectives.likelihood(self._log_likelihood, rows, markets.mass, block=block)
        optimum = minimise(objective, last.centre, self.max_steps)
        # Few draws bend the likelihood around their proposal. The estimate stays near it to that
        # extent, and so inherits the errors of the moments that placed it.
        inverse = linear.inverse(optimum.local.hessian)
        held = jnp.eye(len(inverse)) - last.information @ inverse
        influence = objectives.likelihood_influence(optimum.local) + last.influence @ held
        noise = 1 - jnp.min(jnp.diagonal(inverse) / jnp.diagonal(linear.inverse(last.information)))
        few = (noise > MOST_NOISE) | (self.draws**2 < 4 * markets.counts.sum())
        fields = dict(
            diagnostics={"noise_share": jnp.maximum(noise, 0.0), "few_draws": few},
            notes=[BIASED],
            details=LikelihoodDetails(last.centre),
            log_likelihood=-optimum.local.value,
        )
        return "Simulated likelihood", optimum, influence, fields
