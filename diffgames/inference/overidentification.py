"""Hansen's test of the overidentifying restrictions."""

from diffgames.inputs import DataError
from diffgames.results import Fit, TestResult


def overidentification_test(fit: Fit) -> TestResult:
    """Test that all of a moment estimator's conditions hold. Degrees of freedom count their rank.

    With as many moments as parameters there is nothing to test, and the p-value is NaN.

    >>> int(dg.overidentification_test(dg.GMM(game).fit(markets)).degrees_of_freedom)
    15
    """
    if "j_statistic" not in fit.diagnostics:
        raise DataError(
            f"This fit ({fit.title}) has no moments to test. Fit the game with GMM first."
        )
    found = fit.diagnostics
    return TestResult(
        "Overidentification test", found["j_statistic"], found["j_p_value"], found["j_degrees"]
    )
