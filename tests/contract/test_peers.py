import numpy as np

import diffgames as dg
from tests.contract.contract import Case, Contract, over

ROWS, LINKS = 480, np.array([[0, 1], [0, 2], [1, 2], [2, 3], [3, 0]])


def game(markets):
    return dg.BayesianGame(dg.LinearPayoff(markets, rivals="share"))


def households(seed):
    x = np.random.default_rng(seed).normal(size=(ROWS, 1))
    blank = dg.Markets.from_arrays(
        1 * (x > 0),
        np.stack([np.ones_like(x), x], axis=2),
        terms=["Intercept", "x"],
        alike=True,
        market=np.arange(ROWS) // 4,
        links=np.concatenate([first + LINKS for first in range(0, ROWS, 4)]),
        directed=True,
    )
    return game(blank).with_params({"x": 2.0, "rivals": 1.0}).simulate(blank, seed)


@over(Case("peers", households, lambda own: dg.MaximumLikelihood(game(own)), "x", market_size=4))
class TestPeers(Contract):
    pass
