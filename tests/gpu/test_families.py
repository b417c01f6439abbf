"""Every family of estimators, and what is built on them, gives the CPU's values."""

import dataclasses

import jax
import numpy as np
import pytest

import diffgames as dg
from benchmarks import datasets
from tests.fits import EVERY, D, Example, dynamic
from tests.gpu.devices import assert_close, assert_same_fit, cpu, on_both

pytestmark = [
    pytest.mark.gpu,
    pytest.mark.usefixtures("release_after_test"),
    pytest.mark.filterwarnings("ignore::diffgames.DiffgamesWarning"),
]


def coin():
    design, game = datasets.coin()
    return D.Design(
        design.sampler, design.game, estimator=dg.MaximumLikelihood(game, where="unique")
    )


FITS = EVERY | {
    "two-step": Example(D.two_player_entry, lambda game: dg.PseudoLikelihood(game, steps=1)),
    "EPL": Example(D.two_player_entry, dg.EfficientPseudoLikelihood),
    "GMM": Example(D.two_player_entry, dg.GMM),
    "many blocks": Example(D.five_player_entry, n_markets=20_000),
    "several equilibria": Example(coin),
    "market effect": Example(lambda: D.market_effect_entry(1.5)),
    "flexible shock": Example(D.skewed_entry, n_markets=1000),
    "sequential likelihood": Example(D.sequential_1, dg.MaximumLikelihood, 1000),
    "pure play": Example(lambda: D.many_firm_entry(-0.8, 3)),
    "dynamic likelihood": dynamic(dg.MaximumLikelihood),
    "dynamic NPL": dynamic(dg.PseudoLikelihood),
    "dynamic GMM": dynamic(dg.GMM),
    "dynamic positions": Example(D.dynamic_stores, n_markets=2000),
    "dynamic like firms": Example(D.dynamic_like_firms, n_markets=2000),
}


@pytest.mark.parametrize("name", FITS)
def test_a_fit(name):
    with cpu():
        estimator, markets, _ = FITS[name].build()
    assert_same_fit(*on_both(lambda own, data: own.fit(data, 7), estimator, markets))


def test_fits_under_jit_and_vmap(design):
    with cpu():
        keys = jax.random.split(jax.random.key(0), 50)
        batch = jax.vmap(lambda key: design.draw(key, 400))(keys)
    assert_same_fit(*on_both(lambda own, x: jax.jit(jax.vmap(own.fit))(x), design.estimator, batch))


def test_a_gradient_in_the_data(design, markets):
    def slopes(estimator, markets):
        def rivals(covariates):
            fit = estimator.fit(dataclasses.replace(markets, covariates=covariates))
            return fit["rivals"], fit.std_error("rivals")

        return jax.jit(jax.grad(rivals, has_aux=True))(markets.covariates)

    (found, _), (expected, error) = on_both(slopes, design.estimator, markets)
    assert np.abs(expected).max() > 0.01 * error
    assert_close(found, expected, error)


def test_a_bootstrap_by_cluster(design, markets):
    def resampled(estimator, markets):
        result = dg.bootstrap(estimator, markets, key=0, replications=50)
        return result.fit, result.draws

    clustered = dataclasses.replace(markets, clusters=np.arange(400, dtype=np.int32) // 5)
    (fit, found), (same, expected) = on_both(resampled, design.estimator, clustered)
    assert_same_fit(fit, same)
    assert_close(found, expected, same.std_errors)


def test_a_counterfactual_and_a_profile_interval(design, markets):
    def after_the_fit(estimator, markets):
        fit = estimator.fit(markets)
        change = dg.counterfactual(fit, markets, markets.without("A"))
        ends = dg.profile_intervals(estimator, markets, ["rivals"]).conf_int("rivals")
        return np.append(change.estimates, ends), np.append(
            change.std_errors, [fit.std_error("rivals")] * 2
        )

    (found, _), (expected, errors) = on_both(after_the_fit, design.estimator, markets)
    assert_close(found, expected, errors)


@pytest.mark.parametrize("sizes", [(2, 2, 2), (3, 3)], ids=str)
def test_all_nash_equilibria(sizes):
    games = np.random.default_rng(0).normal(size=(2000, *sizes, len(sizes)))
    found, expected = on_both(jax.jit(jax.vmap(dg.nash_equilibria)), games)
    assert expected.complete.all() and found.complete.all()
    np.testing.assert_array_equal(found.found, expected.found)
    np.testing.assert_allclose(found.strategies, expected.strategies, atol=1e-9)
