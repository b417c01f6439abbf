import numpy as np
import pytest

import diffgames as dg


def copies(clusters):
    """A logit with only an intercept, on 100 markets that each appear four times."""
    y = np.repeat(np.arange(100) < 40, 4)
    markets = dg.Markets.from_table({"y": y, "group": clusters}, "y ~ 1", cluster="group")
    return dg.MaximumLikelihood(dg.BayesianGame(dg.LinearPayoff(markets))), markets


@pytest.mark.parametrize(("by", "independent"), [("cluster", 100), ("market", 400)])
@pytest.mark.slow
def test_errors_and_intervals_match_the_binomial_formula(by, independent):
    estimator, markets = copies(np.arange(400) // 4)
    result = dg.bootstrap(estimator, markets, key=0, replications=400, by=by)
    error = (independent * 0.4 * 0.6) ** -0.5
    assert result.std_error() == pytest.approx(error, rel=0.11)
    expected = np.log(4 / 6) + np.array([-1.96, 1.96]) * error
    np.testing.assert_allclose(result.conf_int(), expected, atol=0.45 * error)
    assert result.fit.std_error() == pytest.approx(24**-0.5)


@pytest.mark.filterwarnings("ignore:With only 1 clusters")
def test_one_cluster_gives_no_errors():
    estimator, markets = copies(np.zeros(400))
    assert np.isnan(estimator.fit(markets).std_error())
    with pytest.raises(dg.DataError, match="only one cluster"):
        dg.bootstrap(estimator, markets, key=0, replications=10)
