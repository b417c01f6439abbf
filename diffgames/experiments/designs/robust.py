"""Entry games that break a usual assumption: known shocks, independent markets, or linearity."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from diffgames.data import Markets
from diffgames.estimators.likelihood.cross_fitted import CrossFitted
from diffgames.estimators.likelihood.maximum import MaximumLikelihood
from diffgames.experiments.designs.design import Design, layout
from diffgames.experiments.designs.entry import entry_markets, two_player_entry
from diffgames.games.bayesian.game import BayesianGame
from diffgames.parameters import replaced
from diffgames.payoffs import LinearPayoff, NeuralPayoff
from diffgames.shocks import AbstractShock, FlexibleShock

SHARED = ("size", "cost", "rivals")


class _Gumbel(AbstractShock):
    def cdf(self, cost: Float[Array, " players"]) -> Float[Array, " players"]:
        return jnp.exp(-jnp.log(2.0) * jnp.exp(-jnp.maximum(cost, -30.0)))


def skewed_entry() -> Design:
    """`two_player_entry` with Gumbel shocks of median 0, for a `FlexibleShock`.

    >>> dg.designs.skewed_entry().estimator.game.shock.log_slopes.shape
    (1, 8)
    """
    base = two_player_entry()
    payoff = LinearPayoff(layout(base.sampler), SHARED)
    estimator = MaximumLikelihood(BayesianGame(payoff, FlexibleShock()), fixed={"cost": -1.0})
    game = BayesianGame(payoff, _Gumbel()).with_params(base.params)
    return Design(base.sampler, game, estimator=estimator)


def market_effect_entry(market_effect: float = 1.0) -> Design:
    """Three firms who all see a normal effect on the market that we do not.

    >>> dg.designs.market_effect_entry().params["market_effect"]
    1.0
    """
    sampler = entry_markets(("A", "B", "C"))
    blank = BayesianGame(LinearPayoff(layout(sampler), ("Intercept", *SHARED)), market_effect=True)
    truth = dict(Intercept=1.0, size=1.0, cost=-1.0, rivals=-1.0, market_effect=market_effect)
    # A key's draws never change, or a resumed study would mix two designs.
    game = replaced(blank, quadrature="hermite").with_params(truth)
    return Design(sampler, game, estimator=MaximumLikelihood(blank))


def _saturating(key: PRNGKeyArray, n_markets: int) -> Markets:
    base = two_player_entry()
    for_markets, for_actions = jax.random.split(key)
    markets = base.sampler(for_markets, n_markets)
    assert base.game is not None
    bent = markets.with_term("size", lambda size: 2 * jnp.tanh(2 * size))
    return markets.with_actions(base.game.simulate(bent, for_actions).actions)


def nonlinear_entry() -> Design:
    """`two_player_entry` where profit levels off in size, as 2 tanh(2 size), for a `NeuralPayoff`.

    >>> dg.designs.nonlinear_entry().params
    {'rivals': -1.5}
    """
    payoff = NeuralPayoff(layout(entry_markets(("A", "B"))), shared=["rivals"])
    truth = {"rivals": two_player_entry().params["rivals"]}
    return Design(_saturating, params=truth, estimator=CrossFitted(BayesianGame(payoff)))
