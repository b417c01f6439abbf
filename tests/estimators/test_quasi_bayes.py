import jax
import numpy as np
import pytest
from scipy import special

import diffgames as dg


@pytest.fixture(scope="module")
def coin():
    """3 of 20: under a flat prior on the log odds, the probability is Beta(3, 17)."""
    markets = dg.Markets.from_arrays((np.arange(20) < 3)[:, None], np.ones((20, 1, 1)))
    return markets, dg.MaximumLikelihood(dg.BayesianGame(dg.LinearPayoff(markets)))


@pytest.mark.slow
def test_a_skewed_posterior_has_its_known_mean_and_spread(coin, tmp_path):
    markets, estimator = coin
    fit = dg.QuasiBayes(estimator, draws=4000).fit(markets, 0)
    assert fit.converged and fit.details.draws.shape == (4, 4000, 1)
    assert fit.estimates[0] == pytest.approx(special.digamma(3) - special.digamma(17), abs=0.04)
    assert fit.std_errors[0] == pytest.approx(
        np.sqrt(special.polygamma(1, [3, 17]).sum()), rel=0.05
    )
    assert fit.details.mode[0] == pytest.approx(np.log(3 / 17))
    posterior = dg.posterior(fit)
    quantiles = special.logit(special.betaincinv(3, 17, [0.05, 0.5, 0.95]))
    low, high = posterior.conf_int(level=0.9)
    np.testing.assert_allclose([low, posterior.estimate, high], quantiles, atol=0.08)
    fit.save(tmp_path / "fit.npz")
    np.testing.assert_array_equal(dg.load(tmp_path / "fit.npz").details.draws, fit.details.draws)


@pytest.mark.slow
def test_short_chains_have_not_mixed(coin):
    markets, estimator = coin
    with pytest.warns(dg.DiffgamesWarning, match="not mixed"):
        fit = dg.QuasiBayes(estimator, draws=10, warmup=20).fit(markets, 0)
    assert fit.status == dg.Status.NOT_MIXED and np.isnan(fit.std_errors).all()


@pytest.mark.slow
def test_errors_allow_for_clusters_and_fixed_parameters(markets, game):
    # Each market is in the data twice, which the likelihood alone takes for more information.
    twice = np.arange(400) // 2
    copies = dg.Markets.from_arrays(
        markets.actions[twice],
        markets.covariates[twice],
        players=markets.players,
        terms=markets.terms,
        clusters=twice,
    )
    fit = dg.QuasiBayes(dg.MaximumLikelihood(game, fixed={"size": 1.0})).fit(copies, 0)
    spread = fit.details.draws[:, :, fit.names.index("cost")].std()
    assert fit.std_error("cost") / spread == pytest.approx(np.sqrt(2), rel=0.15)
    width = np.ptp(dg.posterior(fit).conf_int("cost"))
    assert width == pytest.approx(2 * 1.96 * fit.std_error("cost"), rel=0.1)
    assert dg.posterior(fit).conf_int("size") == (1, 1)
    assert fit["size"] == 1 and fit.std_error("size") == 0


def test_it_refuses_what_has_no_efficient_criterion(markets, game):
    with pytest.raises(dg.DataError, match="Give it MaximumLikelihood"):
        dg.QuasiBayes(dg.PseudoLikelihood(game))
    with pytest.raises(dg.DataError, match="efficient criterion"):
        dg.QuasiBayes(dg.GMM(game, "one-step"))
    with pytest.raises(dg.DataError, match="key="):
        dg.QuasiBayes(dg.GMM(game)).fit(markets)


@pytest.mark.slow
def test_draws_that_reach_the_edge_of_the_prior_fail_the_fit(coin):
    markets, estimator = coin
    with pytest.warns(dg.DiffgamesWarning, match="edge"):
        fit = dg.QuasiBayes(estimator, draws=4000, reach=1.0).fit(markets, 0)
    assert fit.status == dg.Status.BOUNDARY and np.isnan(fit.std_errors).all()
    # A unit normal, cut at 1, has a share of 0.156 beyond 0.8.
    assert float(fit.diagnostics["at_edge"]) == pytest.approx(0.156, abs=0.02)


@pytest.mark.slow
@pytest.mark.xla_defaults  # as it runs for longer than it compiles
def test_chains_on_simulated_moments_match_integration_on_a_grid():
    design, key = dg.designs.complete_entry(rivals=-2.0), jax.random.key(0)
    markets = design.draw(0, 300)
    estimator = dg.SimulatedMoments(design.game, 32, fixed={"selection.pure": -1.0})
    fit = dg.QuasiBayes(estimator, chains=2, draws=800, warmup=50).fit(markets, key)
    draws, mode = np.reshape(fit.details.draws, (-1, 3))[:, :2], fit.details.mode[:2]
    assert fit.converged and np.abs((draws.mean(0) - mode) / fit.std_errors[:2]).max() < 0.5

    for_games, _ = jax.random.split(jax.random.fold_in(key, 1))
    criterion = jax.jit(estimator.criterion(markets, estimator.fit(markets, key), for_games))
    axes = np.linalg.cholesky(np.linalg.inv(jax.jit(jax.hessian(criterion))(mode)))
    side = np.arange(-5.75, 6, 0.5)
    grid = mode + np.stack(np.meshgrid(side, side), -1).reshape(-1, 2) @ axes.T
    mass = special.softmax([-criterion(point) for point in grid])
    mean = mass @ grid
    spread = np.sqrt(mass @ (grid - mean) ** 2)
    np.testing.assert_allclose((draws.mean(0) - mean) / spread, 0, atol=0.25)
    np.testing.assert_allclose(draws.std(0), spread, rtol=0.2)
