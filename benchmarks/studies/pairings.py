"""Coverage of estimators that a game takes, and that its own design does not use."""

import diffgames as dg
from benchmarks.studies.sequential import PAYOFFS, tallied
from benchmarks.studies.weak import D, shares

MOMENTS = (dg.GMM, dg.SieveMinimumDistance)


def strong_and_discrete():
    """A market effect, with so few values of so strong a term that some profiles are never seen."""
    first = D.sequential_1()
    game = dg.BayesianGame(first.game.payoff, market_effect=True)
    truth = {"A.x": 3.0, "B.x": 2.0, "A.rivals": -2.0, "B.rivals": -2.0, "market_effect": 1.0}
    return tallied(D.Design(first.sampler, game.with_params(truth))), game


def two_under_complete_information():
    private = D.two_player_entry()
    game = dg.CompleteInformationGame(private.game.payoff, "action")
    return D.Design(private.sampler, game), game


def cases():
    def own(design):
        return design, design.estimator.game

    first = D.sequential_1()
    yield "Like firms", *own(D.like_firms()), 400, MOMENTS, None
    yield "Two players", *own(D.two_player_entry()), 400, MOMENTS[1:], None
    yield "Strong and discrete", *strong_and_discrete(), 2000, MOMENTS[:1], PAYOFFS
    yield "Complete information", *two_under_complete_information(), 1000, MOMENTS, None
    yield "Sequential 1", tallied(first), first.estimator.game, 2000, MOMENTS[:1], PAYOFFS
    yield "Market effect", *own(D.market_effect_entry()), 1000, MOMENTS, None


def accuracy(tiny):
    for label, design, game, n_markets, kinds, names in cases():
        for kind in kinds:
            title = f"{label}, {kind.__name__}"
            shares(title, design, kind(game), n_markets, 2 if tiny else 100, names)
        if tiny:
            return
