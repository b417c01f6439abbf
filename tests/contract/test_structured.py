import diffgames as dg
from tests.contract.contract import Case, Contract, over

SHARED = ["size", "cost", "rivals"]


def entry(seed):
    return dg.designs.two_player_entry().draw(seed, 400)


def ordered(markets):
    return dg.SequentialGame(dg.LinearPayoff(markets, SHARED), ["A > B", "B > A"])


def sequential(seed):
    markets = entry(seed)
    truth = {"A.Intercept": 2.0, "B.Intercept": 2.0, "size": 1.0, "cost": -1.0, "rivals": -4.0}
    return ordered(markets).with_params(truth).simulate(markets, seed)


def incumbent(markets):
    return dg.GMM(dg.IncumbentGame(markets, "share", "potential"), starts=1)


@over(
    Case("sieve", sequential, lambda m: dg.SieveMinimumDistance(ordered(m), starts=2), "cost"),
    Case("incumbent", lambda seed: dg.designs.incumbent_entry().draw(seed, 4000), incumbent, "x1"),
)
class TestStructured(Contract):
    pass
