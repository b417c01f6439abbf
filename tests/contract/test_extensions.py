import diffgames as dg
from tests.contract.contract import Case, Contract, over

SHARED = ["Intercept", "size", "cost", "rivals"]


def entry(seed):
    return dg.designs.two_player_entry().draw(seed, 400)


def flexible(markets):
    game = dg.BayesianGame(dg.LinearPayoff(markets, SHARED), dg.FlexibleShock(knots=3, penalty=5.0))
    return dg.MaximumLikelihood(game, fixed={"cost": -1.0})


def market_effect(markets):
    game = dg.BayesianGame(dg.LinearPayoff(markets, SHARED), market_effect=True, nodes=11)
    return dg.MaximumLikelihood(game)


def network(markets):
    return dg.CrossFitted(
        dg.BayesianGame(dg.NeuralPayoff(markets, ["rivals"], widths=[4])), folds=3
    )


@over(
    Case("flexible law", entry, flexible, "size"),
    Case(
        "market effect",
        lambda seed: dg.designs.market_effect_entry(1.5).draw(seed, 400),
        market_effect,
        "size",
    ),
    Case("network", entry, network, "size", keyed=True, differentiable=False),
)
class TestExtensions(Contract):
    pass
