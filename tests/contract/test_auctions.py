import functools

import numpy as np

import diffgames as dg
from tests.auctions.test_stages import fitted, near_firms_bid
from tests.contract.contract import Case, Contract, over, rows


@functools.cache
def bids():
    return fitted(near_firms_bid(240))


def draw(seed):
    chosen = np.random.default_rng(seed).permutation(240)[:200]
    return rows(bids().markets(["A", "B"], numbered=True), chosen)


def build(markets):
    payoff = dg.auctions.EntryPayoff(markets)
    return dg.auctions.TwoStage(dg.MaximumLikelihood(dg.BayesianGame(payoff)), bids())


class BothStages(Case):
    def rescaled(self, factor):
        """All profits are in one money, so they change together."""
        return self.markets._replace(covariates=factor * self.markets.covariates)


def rescales(name, factor):
    return 1 / factor if name == "profit_scale" else 1.0


@over(BothStages("two stages", draw, build, "profit[A+B]", rescales))
class TestAuctions(Contract):
    pass
