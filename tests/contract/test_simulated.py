import diffgames as dg
from diffgames.experiments.designs.complete import complete_entry
from tests.contract.contract import Case, Contract, over

# Drawn games change equilibrium in jumps, so finite differences cannot check these gradients.
SIMULATED = dict(keyed=True, differentiable=False)


def draw(seed):
    return complete_entry(rivals=-2.0).draw(seed, 300)


def payoff(markets):
    return dg.LinearPayoff(markets, shared=["x", "rivals"])


def simulated(estimator, draws):
    # A start spares each compilation the private-information fit, which has its own test.
    start = {"x": 0.0, "rivals": 0.0}
    game = dg.CompleteInformationGame
    return lambda markets: estimator(game(payoff(markets)), draws, start=start)


def bayes(markets):
    likelihood = dg.MaximumLikelihood(dg.BayesianGame(payoff(markets)))
    return dg.QuasiBayes(likelihood, chains=2, draws=300, warmup=50)


@over(
    Case("msm", draw, simulated(dg.SimulatedMoments, 64), "x", **SIMULATED),
    Case("msl", draw, simulated(dg.SimulatedLikelihood, None), "x", **SIMULATED),
    Case("quasi-bayes", draw, bayes, "x", **SIMULATED),
)
class TestSimulated(Contract):
    pass
