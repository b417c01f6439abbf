"""Entry games on a market's size and each firm's cost. Unless stated, shocks are private."""

import functools
import string

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from diffgames.data import Markets
from diffgames.estimators.likelihood.maximum import MaximumLikelihood
from diffgames.experiments.designs.design import Design, Sampler, layout, unplayed
from diffgames.games.bayesian.game import BayesianGame
from diffgames.games.complete.game import CompleteInformationGame
from diffgames.games.symmetric.game import SymmetricEntryGame
from diffgames.inputs import require_count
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


def many_firm_entry(rivals: float = -0.5, n_firms: int = 6) -> Design:
    """Firms that see each other's normal shocks and a market effect of deviation 0.8, and play each
    pure equilibrium equally often. The middle one breaks even when half of its rivals enter.

    >>> dg.designs.many_firm_entry().params["market_effect"]
    0.8
    """
    require_count("n_firms", n_firms, 2, most=len(string.ascii_uppercase))
    sampler = entry_markets(tuple(string.ascii_uppercase[:n_firms]))
    payoff = LinearPayoff(layout(sampler), shared=["size", "cost", "rivals"])
    blank = CompleteInformationGame(payoff, "action", pure=True, market_effect=True)
    levels = np.linspace(0.5, -0.5, n_firms) - rivals * (n_firms - 1) / 2
    truth = {f"{firm}.Intercept": x for firm, x in zip(payoff.players, levels, strict=True)}
    truth |= {"size": 0.5, "cost": -1.0, "rivals": rivals, "market_effect": 0.8}
    return Design(sampler, blank.with_params(truth), estimator=MaximumLikelihood(blank))


def _towns(key: PRNGKeyArray, n_markets: int) -> Markets:
    people, income = jax.random.normal(key, (2, n_markets, 1))
    return unplayed(["firms"], Intercept=1.0, people=jnp.exp(0.5 + 0.5 * people), income=income)


def like_firms() -> Design:
    """Up to three like firms, which at the mean income break even at 1, 2 and 3 `people`.

    >>> dg.designs.like_firms().params["rivals[3]"]
    -1.0
    """
    blank = SymmetricEntryGame(layout(_towns), most=3)
    truth = {"Intercept": -1.0, "people": 1.0, "income": 0.5, "rivals[2]": -1.0, "rivals[3]": -1.0}
    return Design(_towns, blank.with_params(truth), estimator=MaximumLikelihood(blank))


def five_player_entry(rivals: float = -0.8) -> Design:
    """Five firms, with the same slopes, who respond to the number of rivals.

    >>> dg.designs.five_player_entry().params["rivals"]
    -0.8
    """
    return _entry({"A": 1.6, "B": 1.4, "C": 1.2, "D": 1.0, "E": 0.8}, rivals)
