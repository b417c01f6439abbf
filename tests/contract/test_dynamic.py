import jax.numpy as jnp
import numpy as np

import diffgames as dg
from tests.contract.contract import Case, Contract, over

ROWS = 140  # so few that four fifths of them compile nothing more
MOVES = np.array([[0.8, 0.2], [0.3, 0.7]])
TRUTH = {"A.Intercept": 0.2, "B.Intercept": -0.2, "size": 0.5, "cost": -1.0, "rivals": -1.0}


def game(markets):
    """`cost` is fixed and continuous, so each row is a kind of its own."""
    payoff = dg.LinearPayoff(markets, ["size", "cost", "rivals"])
    return dg.DynamicGame(payoff, dg.States(markets, ["size"], MOVES, kinds=ROWS), 0.8)


def panel(seed):
    random = np.random.default_rng(seed)
    size, cost = random.integers(2, size=(ROWS, 1)), random.normal(size=(ROWS, 2))
    markets = dg.Markets.from_arrays(
        np.zeros((ROWS, 2), int),
        jnp.stack(jnp.broadcast_arrays(1.0, size, cost), axis=2),
        players=["A", "B"],
        terms=["Intercept", "size", "cost"],
        common=["Intercept", "size"],
        n_actions=2,
        previous=random.integers(2, size=(ROWS, 2)),
    )
    return game(markets).with_params(TRUTH | {"entry": -1.0}).simulate(markets, seed)


def case(name, estimator):
    return Case(f"dynamic {name}", panel, lambda markets: estimator(game(markets)), "cost")


@over(
    case("EPL", dg.EfficientPseudoLikelihood),
    case("likelihood", dg.MaximumLikelihood),
    case("NPL", dg.PseudoLikelihood),
    case("two-step", lambda game: dg.PseudoLikelihood(game, steps=1)),
    case("GMM", dg.GMM),
)
class TestDynamic(Contract):
    pass
