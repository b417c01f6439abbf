"""The Monte Carlo design of Bajari, Hong and Ryan (2010, appendix B.2)."""

import jax
from jaxtyping import PRNGKeyArray

from diffgames.data import Markets
from diffgames.estimators.simulated.moments import SimulatedMoments
from diffgames.experiments.designs.design import Design, layout, unplayed
from diffgames.games.complete.game import CompleteInformationGame
from diffgames.payoffs import LinearPayoff
from diffgames.selection import LogitSelection


def _markets(key: PRNGKeyArray, n_markets: int) -> Markets:
    profit = 1 + jax.random.normal(key, (n_markets, 2, 1))
    return unplayed(("A", "B"), x=profit[..., 0])


def complete_entry(rivals: float = -10.0) -> Design:
    """Two firms, each with its own `x` of mean 1. A weight of 1 on mixing is -1 on `pure`.

    >>> dg.designs.complete_entry().params
    {'x': 2.0, 'rivals': -10.0, 'selection.pure': -1.0}
    """
    payoff = LinearPayoff(layout(_markets), shared=["x", "rivals"])
    blank = CompleteInformationGame(payoff, selection=LogitSelection(["pure"]))
    game = blank.with_params({"x": 2.0, "rivals": rivals, "selection.pure": -1.0})
    return Design(_markets, game, estimator=SimulatedMoments(blank))
