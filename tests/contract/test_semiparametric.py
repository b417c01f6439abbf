from diffgames.experiments.designs.excluded import excluded_biweight
from diffgames.experiments.designs.pairwise import pairwise_1b
from tests.contract.contract import Case, Contract, over


def case(name, design, term, **options):
    def draw(seed):
        return design.draw(seed, 400)

    return Case(name, draw, lambda _: design.estimator, term, leaves_one_out=True, **options)


def in_units_of_cost(name, factor):
    return 1.0 if name.endswith(".cost") else factor


@over(
    case("pairwise", pairwise_1b(), "v"),
    case("excluded", excluded_biweight(), "cost", rescales=in_units_of_cost),
)
class TestSemiparametric(Contract):
    pass
