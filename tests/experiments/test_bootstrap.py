import jax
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


@pytest.mark.slow
def test_a_dynamic_draw_from_the_whole_samples_estimate_is_a_fit_from_scratch():
    design = dg.designs.dynamic_entry(rivals=-0.5, firms=2)
    panel = design.game.simulate_panel(design.draw(0, 200), 0, 4)
    states = dg.States(panel, ["size"])  # whose transition each draw estimates again
    game = dg.DynamicGame(design.estimator.game.payoff, states, 0.95)
    estimator = dg.EfficientPseudoLikelihood(game, fixed={"entry": -1.0})
    result = dg.bootstrap(estimator, panel, key=0, replications=3)
    assert estimator.nearby(result.fit) is not None and result.converged.all()
    for number, draw in enumerate(result.draws):
        for_counts = jax.random.split(jax.random.fold_in(jax.random.key(0), number))[0]
        drawn = jax.random.choice(for_counts, 200, (200,), p=np.ones(200))
        counts = np.bincount(drawn, minlength=200)[np.asarray(panel.history.market)]
        expected = estimator.fit(panel.with_counts(counts)).estimates
        np.testing.assert_allclose(draw, expected, atol=1e-7)
