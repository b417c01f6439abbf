"""The contract test of the other dynamic estimators, which `make test` has no time for."""

import diffgames as dg
from tests.contract.contract import Case, Promises, over
from tests.contract.test_dynamic import game, panel


@over(
    Case("dynamic likelihood", panel, lambda m: dg.MaximumLikelihood(game(m)), "cost"),
    Case("dynamic NPL", panel, lambda m: dg.PseudoLikelihood(game(m)), "cost"),
    Case("dynamic GMM", panel, lambda m: dg.GMM(game(m)), "cost"),
)
class TestDynamic(Promises):
    pass
