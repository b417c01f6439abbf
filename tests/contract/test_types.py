import jax.numpy as jnp
import numpy as np

import diffgames as dg
from tests.contract.contract import Case, Contract, over


def mixture(markets):
    payoff = dg.LinearPayoff(markets, ["Intercept", "cost", "rivals"])
    return dg.Mixture(dg.BayesianGame(payoff, selection=dg.BestReplyPath()))


def markets(seed):
    """The contract weights single rows, so each is a market, whose four players show its type."""
    cost = np.random.default_rng(seed).normal(size=(400, 4))
    terms = jnp.stack([jnp.ones_like(cost), cost], axis=2)
    blank = dg.Markets.from_arrays(
        1 * (cost < 0),
        terms,
        players=list("ABCD"),
        terms=["Intercept", "cost"],
        common=["Intercept"],
    )
    truth = {"Intercept": -1.5, "cost": -1.5, "rivals": -0.5, "shift": 4.0}
    return mixture(blank).with_params(truth).simulate(blank, seed)


@over(Case("two types", markets, lambda own: dg.MaximumLikelihood(mixture(own), starts=1), "cost"))
class TestTypes(Contract):
    pass
