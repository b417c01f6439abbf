import diffgames as dg
from diffgames.experiments.designs.excluded import excluded_biweight
from diffgames.experiments.designs.pairwise import pairwise_1b
from tests.contract.contract import Case, Contract, over


def case(name, design, estimator, term):
    return Case(
        name, lambda seed: design.draw(seed, 400), lambda _: estimator, term, leaves_one_out=True
    )


@over(
    case("pairwise", pairwise_1b(), dg.PairwiseDifference("w"), "v"),
    case("excluded", excluded_biweight(), dg.ExcludedRegressors("cost"), "size"),
)
class TestSemiparametric(Contract):
    pass
