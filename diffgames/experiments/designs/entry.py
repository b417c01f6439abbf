"""Entry games with private logistic shocks, a market's size and each firm's own cost."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from diffgames.data import Markets
from diffgames.estimators.likelihood.maximum import MaximumLikelihood
from diffgames.experiments.designs.design import Design, Sampler, layout, unplayed
from diffgames.games.bayesian.game import BayesianGame
from diffgames.payoffs import LinearPayoff


@functools.cache
def entry_markets(players: tuple[str, ...]) -> Sampler:
    """A sampler of standard normal sizes and costs."""

    def sampler(key: PRNGKeyArray, n_markets: int) -> Markets:
        draws = jax.random.normal(key, (n_markets, len(players) + 1))
        size, cost = jnp.broadcast_arrays(draws[:, :1], draws[:, 1:])
        return unplayed(players, ("Intercept", "size"), Intercept=1.0, size=size, cost=cost)

    return sampler


def _entry(intercepts: dict[str, float], rivals: float) -> Design:
    sampler = entry_markets(tuple(intercepts))
    blank = BayesianGame(LinearPayoff(layout(sampler), shared=["size", "cost", "rivals"]))
    truth = {f"{player}.Intercept": value for player, value in intercepts.items()}
    game = blank.with_params(truth | {"size": 1.0, "cost": -1.0, "rivals": rivals})
    return Design(sampler, game, estimator=MaximumLikelihood(blank))


def two_player_entry(rivals: float = -1.5) -> Design:
    """Two firms, with slopes of 1 on `size` and -1 on `cost`.

    >>> dg.designs.two_player_entry().params
    {'A.Intercept': 0.8, 'B.Intercept': 0.4, 'size': 1.0, 'cost': -1.0, 'rivals': -1.5}
    """
    return _entry({"A": 0.8, "B": 0.4}, rivals)


def five_player_entry(rivals: float = -0.8) -> Design:
    """Five firms, with the same slopes, who respond to the number of rivals.

    >>> dg.designs.five_player_entry().params["rivals"]
    -0.8
    """
    return _entry({"A": 1.6, "B": 1.4, "C": 1.2, "D": 1.0, "E": 0.8}, rivals)
