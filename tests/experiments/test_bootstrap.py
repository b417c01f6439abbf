import numpy as np
import pytest
from scipy import stats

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
    assert result.fit.std_error() == pytest.approx((100 / 99 / 24) ** 0.5)


def drawn(failed, **fields):
    """The draws 0 to 1000, of which the first few in the middle `failed`."""
    status = 1 * np.isin(np.arange(1001), 500 + np.arange(failed))
    draws, centre = np.arange(1001.0)[:, None], np.array([500.0])
    return dg.Bootstrap(("x",), centre, np.eye(1), draws, status, None, "market", (), (), **fields)


def test_failed_draws_count_as_beyond_each_end():
    np.testing.assert_allclose(drawn(0).conf_int(), [25, 975])
    np.testing.assert_allclose(drawn(10).conf_int(), [15, 985])
    assert np.isnan(drawn(26).conf_int()).all()
    np.testing.assert_allclose(drawn(26).conf_int(level=0.9), [24, 976])


def test_few_clusters_widen_the_percentiles():
    reach = 475 * stats.t.ppf(0.975, 9) / stats.norm.ppf(0.975) * (10 / 9) ** 0.5
    found = drawn(0, degrees_of_freedom=np.array(9)).conf_int()
    np.testing.assert_allclose(found, [500 - reach, 500 + reach])


@pytest.mark.slow
@pytest.mark.parametrize("acting", [2, 5])
def test_failed_draws_widen_the_errors_or_withhold_them(acting):
    # A resample fails if it has nobody who acts: about exp(-acting) of them, 13% or 0.6%.
    markets = dg.Markets.from_table({"y": np.arange(100) < acting}, "y ~ 1")
    estimator = dg.MaximumLikelihood(dg.BayesianGame(dg.LinearPayoff(markets)))
    with pytest.warns(dg.DiffgamesWarning, match="no errors" if acting == 2 else "widen"):
        result = dg.bootstrap(estimator, markets, key=0, replications=2000)
    if acting == 2:
        assert np.isnan([result.std_error(), *result.conf_int()]).all()
    else:
        good = result.draws[result.converged]
        stretch = np.ptp(result.conf_int()) / np.ptp(np.quantile(good, [0.025, 0.975]))
        assert stretch >= 1 and result.std_error() == pytest.approx(stretch * good.std(ddof=1))


@pytest.mark.filterwarnings("ignore:There is only one cluster")
def test_one_cluster_gives_no_errors():
    estimator, markets = copies(np.zeros(400))
    assert np.isnan(estimator.fit(markets).std_error())
    with pytest.raises(dg.DataError, match="only one cluster"):
        dg.bootstrap(estimator, markets, key=0, replications=10)
