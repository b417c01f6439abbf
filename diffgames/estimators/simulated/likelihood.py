"""Maximum simulated likelihood for games (Bajari, Hong and Ryan, 2010, section 3.1)."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from diffgames.data import Market, Markets
from diffgames.estimators import refinement
from diffgames.estimators.bounds import Bounds
from diffgames.estimators.simulated import importance
from diffgames.estimators.simulated.importance import Sample
from diffgames.estimators.simulated.rounds import Params, Round, SimulatedEstimator, observed
from diffgames.estimators.structural import Criterion
from diffgames.estimators.unique import Solution
from diffgames.estimators.unknowns import Values
from diffgames.games import AbstractGame, Note, drawn
from diffgames.numerics import (
    Optimum,
    Status,
    blocks,
    boxes,
    linear,
    minimise,
    objectives,
    without_derivatives,
)
from diffgames.results import Fit

MOST_GAP = 1.0  # from the estimate by simulated moments, in standard errors
RAREST, MORE_DRAWS = 32, 32  # so many markets are simulated again, with so many times the draws
MOST_SHIFT, MOST_LOSS = 0.5, 2.0  # in standard errors, and in the log-likelihood

NOISE = Note(
    "Simulation noise is a share of {noise_share} of the curvature, which holds the estimate near "
    "that of simulated moments. The errors allow for it."
)
_REMEDY = (
    "Use SimulatedMoments, which takes no log of a simulated probability. Or raise draws=; left "
    f"unset, a fit outside jit and vmap does so itself, up to {refinement.MOST_DRAWS}."
)
BIASED = Note(
    "With {draws} draws the simulated likelihood is biased. Draws should be at least twice the "
    "square root of the number of markets, and the estimate within an error of that of simulated "
    "moments (here {moments_gap}). " + _REMEDY,
    when="few_draws",
    fails=Status.TOO_COARSE,
)
RARE = (
    Note(
        "More draws in the least likely markets move the log-likelihood by {rare_change}, and an "
        "estimate by {rare_shift} standard errors"
    ),
    Note(
        "Some markets' outcomes are too unlikely for {draws} draws to measure, and more help "
        "only slowly. " + _REMEDY,
        when="too_rare",
        fails=Status.TOO_COARSE,
    ),
)


class LikelihoodDetails(NamedTuple):
    """A fit's `details`: the free parameters of the last proposal."""

    proposal: Params


class SimulatedLikelihood(SimulatedEstimator):
    """Maximise the log of the simulated probability of what happened. `fit` needs a key.

    The log of an average is biased when draws are few, and the fit then fails. The proposal is
    centred by simulated moments, since the likelihood's own scores are too noisy to steer by.

    Args:
        draws: Games per market. By default 256, and more if the fit's checks find a bias.
        rounds: The most proposals to try; 1 keeps the first. By default, until they settle.

    >>> estimator = dg.SimulatedLikelihood(dg.CompleteInformationGame(payoff), draws=512)
    >>> jax.eval_shape(estimator.fit, markets, jax.random.key(0)).names[-1]
    'rivals'
    """

    draws_given: bool = eqx.field(static=True)

    def __init__(
        self,
        game: AbstractGame,
        draws: int | None = None,
        *,
        rounds: int | None = None,
        start: Values = None,
        fixed: Values = None,
        max_steps: int = 30,
        bounds: Bounds = None,
    ) -> None:
        self.draws_given = draws is not None
        draws = drawn.DRAWS if draws is None else draws
        super().__init__(game, draws, rounds, start, fixed, bounds, max_steps)

    def _finer(self, markets: Markets) -> refinement.Sizes:
        most = importance.most_draws(markets, len(self._unknowns.names))
        if self.draws_given or not (draws := refinement.more_draws(self.draws, most)):
            return {}
        return {check: {"draws": draws} for check in ("few_draws", "too_rare")}

    def _log_likelihood(self, params: Params, row: tuple[Market, Sample]) -> Float[Array, ""]:
        sums = importance.sums(self._game_at(params), *row).sum(0)
        return _log_chance(sums, row[0], row[1].log_proposal.size)

    def _with_more_draws(
        self, params: Params, market: Market, key: PRNGKeyArray
    ) -> tuple[Float[Array, ""], Params]:
        """One market's log-likelihood and score, from `MORE_DRAWS` fresh sets of games."""
        game = self._game_at(params)

        def one_set(key: PRNGKeyArray) -> tuple[Array, Array]:
            sample = importance.draw(game, market, key, self.draws, spare=False)

            def sums(params: Params) -> tuple[Array, Array]:
                return (importance.sums(self._game_at(params), market, sample).sum(0),) * 2

            return jax.jacfwd(sums, has_aux=True)(params)

        slopes, sums = blocks.map_tasks(one_set, jax.random.split(key, MORE_DRAWS))
        value, pull = jax.value_and_grad(_log_chance)(sums.sum(0), market, MORE_DRAWS * self.draws)
        return value, pull @ slopes.sum(0)

    def _rare_changes(
        self, markets: Markets, sample: Sample, params: Params
    ) -> tuple[Float[Array, ""], Params]:
        """How the log-likelihood and its gradient change with more draws in the least likely
        markets. An outcome that no draw played costs a fixed amount, however unlikely it is."""
        each = importance.over_markets(
            lambda *row: self._log_likelihood(params, row), markets, self.draws, sample
        )
        rarest = jnp.argsort(jnp.where(markets.mass > 0, each, jnp.inf))[:RAREST]
        rows = jax.tree.map(lambda leaf: leaf[rarest], (markets.rows(), sample))

        def change(task: tuple[tuple[Market, Sample], PRNGKeyArray]) -> tuple[Array, Array]:
            row, key = task
            coarse = jax.value_and_grad(self._log_likelihood)(params, row)
            return jax.tree.map(jnp.subtract, self._with_more_draws(params, row[0], key), coarse)

        # No estimate depends on these draws, so any fixed key serves.
        keys = jax.random.split(jax.random.key(2010), len(rarest))
        values, scores = blocks.map_tasks(change, (rows, keys))
        return markets.mass[rarest] @ values, markets.mass[rarest] @ scores

    def _criterion_on(self, markets: Markets, fit: Fit | None, sample: Sample) -> Criterion:
        def criterion(params: Params) -> Float[Array, ""]:
            each = importance.over_markets(
                lambda *row: self._log_likelihood(params, row), markets, self.draws, sample
            )
            return -markets.mass @ each

        return criterion

    def _optimise(self, markets: Markets, last: Round) -> tuple[Solution, dict[str, PyTree]]:
        rows, block = (markets.rows(), last.sample), importance.block_size(markets, self.draws)
        objective = objectives.likelihood(self._log_likelihood, rows, markets.mass, block=block)
        optimum = minimise(objective, last.centre, self.max_steps, box=self._unknowns.box)
        if optimum.held is not None:
            last = _holding(last, optimum)
        # Few draws bend the likelihood around their proposal. The estimate stays near it to that
        # extent, and so inherits the errors of the moments that placed it.
        inverse = linear.inverse(optimum.local.hessian)
        held = jnp.eye(len(inverse)) - last.information @ inverse
        influence = objectives.likelihood_influence(optimum.local) + last.influence @ held
        noise = 1 - jnp.min(jnp.diagonal(inverse) / jnp.diagonal(linear.inverse(last.information)))
        frozen, *given = without_derivatives((self, markets, last.sample, optimum.params))
        change, pull = frozen._rare_changes(*given)
        errors = jnp.sqrt(markets.counts @ (markets.scaled_weights[:, None] * influence) ** 2)
        shift = jnp.max(jnp.abs(inverse @ pull) / errors)
        # The moments are consistent with any number of draws, so a bias shows as a gap from them.
        gap = jnp.max(jnp.abs(optimum.params - last.centre - last.step) / errors)
        few = (gap > MOST_GAP) | (self.draws**2 < 4 * markets.counts.sum())
        found = {"noise_share": jnp.maximum(noise, 0.0), "few_draws": few, "rare_change": change}
        found |= {"moments_gap": gap, "rare_shift": shift}
        found |= {"too_rare": (shift > MOST_SHIFT) | (change < -MOST_LOSS)}
        fields = dict(method="Simulated likelihood", notes=[NOISE, BIASED, *RARE])
        kept = dict(details=LikelihoodDetails(last.centre), log_likelihood=-optimum.local.value)
        return Solution(optimum, influence, found), fields | kept


def _holding(last: Round, optimum: Optimum) -> Round:
    """The round as if the parameters at a bound had been fixed there."""
    held: Any = optimum.held
    information = boxes.pinned(last.information, held)
    influence = last.influence @ last.information @ linear.inverse(information)
    centre, step = jnp.where(held, optimum.params, last.centre), jnp.where(held, 0.0, last.step)
    return last._replace(centre=centre, step=step, information=information, influence=influence)


def _log_chance(sums: Float[Array, " profiles"], market: Market, draws: int) -> Float[Array, ""]:
    """The log probability of what was played, from the weighted sums over so many draws."""
    # Half a draw, spread over the profiles, keeps one that no draw played from giving -inf.
    chances = (draws * sums / sums.sum() + 0.5 / len(sums)) / (draws + 0.5)
    return jnp.log(observed(market) @ chances)
