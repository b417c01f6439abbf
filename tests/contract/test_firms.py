import diffgames as dg
from tests.contract.contract import Case, Contract, over


def firms(seed):
    return dg.designs.many_firm_entry(-0.8, 3).draw(seed, 400)


def pure(markets):
    payoff = dg.LinearPayoff(markets, ["size", "cost", "rivals"])
    rule = dg.Priority(["B", "A", "C"])
    return dg.MaximumLikelihood(
        dg.CompleteInformationGame(payoff, "action", rule, pure=True, market_effect=True)
    )


def count(markets):
    payoff = dg.LinearPayoff(markets, [*markets.terms, "rivals"])
    game = dg.CompleteInformationGame(payoff, "action", pure=True)
    return dg.MaximumLikelihood(game, outcome="count", bounds={"rivals": (None, 0.0)})


def towns(seed):
    return dg.designs.like_firms().draw(seed, 400)


def sized(markets):
    game = dg.SymmetricEntryGame(markets, size=["people"])
    return dg.MaximumLikelihood(game)


def pair(seed):
    design = dg.designs.many_firm_entry(-2.0, 2)
    return design.game.with_params({"market_effect": 0.0}).simulate(design.draw(seed, 400), seed)


def favoured(markets):
    payoff = dg.LinearPayoff(markets, ["size", "cost", "rivals"])
    rule = dg.LogitSelection(["favours[A]"])
    game = dg.CompleteInformationGame(payoff, "action", rule, pure=True)
    return dg.MaximumLikelihood(game, bounds={"size": (None, 0.3)})


@over(
    Case("a share and a bound that binds", pair, favoured, "cost"),
    Case("size", towns, sized, "income"),
    Case("pure", firms, pure, "cost"),
    Case("count", firms, count, "cost"),
    Case("like firms", towns, lambda m: dg.MaximumLikelihood(dg.SymmetricEntryGame(m)), "income"),
)
class TestFirms(Contract):
    pass
