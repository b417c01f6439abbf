import diffgames as dg
from tests.contract.contract import Case, Contract, over


def case(name, estimator):
    def build(markets):
        return estimator(dg.BayesianGame(dg.LinearPayoff(markets, shared=["size", "rivals"])))

    return Case(name, lambda seed: dg.designs.two_player_entry().draw(seed, 400), build, "cost")


@over(
    case("likelihood", dg.MaximumLikelihood),
    case("two-step", lambda game: dg.PseudoLikelihood(game, steps=1)),
    case("npl", dg.PseudoLikelihood),
    case("epl", dg.EfficientPseudoLikelihood),
    case("gmm", dg.GMM),
)
class TestCore(Contract):
    pass
