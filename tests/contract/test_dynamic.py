import functools

import jax.numpy as jnp
import numpy as np

import diffgames as dg
from tests.contract.contract import Case, Contract, over

ROWS = 140  # so few that four fifths of them compile nothing more
MOVES = np.array([[0.8, 0.2], [0.3, 0.7]])
TRUTH = {"A.Intercept": 0.2, "B.Intercept": -0.2, "size": 0.5, "cost": -1.0, "rivals": -1.0}
TRUTH |= {"entry": -1.0, "square": -0.2}


def game(markets):
    """`cost` is fixed and continuous, so each row is a kind of its own."""
    stores = markets.n_actions > 2
    payoff = dg.LinearPayoff(
        markets, ["size", "cost", "rivals", *["square"] * stores], quantity=stores
    )
    states = dg.States(markets, ["size"], MOVES, kinds=ROWS)
    return dg.DynamicGame(payoff, states, 0.8, moves="step" if stores else None)


def panel(seed, positions=2, alike=False):
    random, players = np.random.default_rng(seed), list("ABC" if alike else "AB")
    size = random.integers(2, size=(ROWS, 1))
    cost = random.normal(size=(ROWS, 1 if alike else 2))
    last = random.integers(positions, size=(ROWS, len(players)))
    markets = dg.Markets.from_arrays(
        last,
        jnp.stack(jnp.broadcast_arrays(1.0, size, cost, last)[:3], axis=2),
        players=players,
        terms=["Intercept", "size", "cost"],
        common=["Intercept", "size", *["cost"] * alike],
        n_actions=positions,
        previous=last,
        alike=alike,
    )
    blank = game(markets)
    truth = {name: value for name, value in TRUTH.items() if name in blank.params}
    return blank.with_params(truth).simulate(markets, seed)


def case(name, estimator, **form):
    draw = functools.partial(panel, **form)
    return Case(f"dynamic {name}", draw, lambda markets: estimator(game(markets)), "cost")


@over(
    case("EPL with three positions", dg.EfficientPseudoLikelihood, positions=3),
    case("likelihood of like firms", dg.MaximumLikelihood, alike=True),
    case("NPL", dg.PseudoLikelihood),
    case("two-step", lambda game: dg.PseudoLikelihood(game, steps=1)),
    case("GMM", dg.GMM),
)
class TestDynamic(Contract):
    pass
