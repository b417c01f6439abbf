"""Weights and counts mean one thing in estimates, tests, summaries and tables."""

import jax
import numpy as np
import pandas as pd
import pytest

import diffgames as dg


def logit(markets):
    return dg.MaximumLikelihood(dg.BayesianGame(dg.LinearPayoff(markets)))


def table(n=200):
    random = np.random.default_rng(0)
    x = random.normal(size=n)
    return pd.DataFrame({"y": x > random.logistic(size=n), "x": x, "id": np.arange(n) % 40})


def weighted_and_dropped(markets, n_kept):
    kept = np.arange(markets.n_markets) >= markets.n_markets - n_kept
    fewer = jax.tree.map(lambda leaf: leaf[kept] if leaf.ndim else leaf, markets)
    return markets.with_weights(1.0 * kept), fewer


def test_clusters_of_weight_0_are_not_counted():
    data = table()
    markets = dg.Markets.from_table(data, "y ~ 1", cluster="id", weights=1.0 * (data.id < 2))
    fit = logit(markets).fit(markets)
    assert "Markets: 10 " in fit.summary() and "clustered, 2 clusters" in fit.summary()
    assert fit.degrees_of_freedom == 1


def test_summaries_and_tables_give_the_total_of_the_counts():
    markets = dg.Markets.from_table(table(31), "y ~ x", counts=[250] * 30 + [382])
    fit = logit(markets).fit(markets)
    assert "Markets: 31 (7,882 with their counts)" in fit.summary()
    assert "7,882" in str(dg.table([fit]))


@pytest.mark.parametrize("total", [1, 100])
def test_shares_given_as_counts_get_a_warning(total):
    with pytest.warns(dg.DiffgamesWarning, match=f"those of {total} markets.*weights="):
        dg.Markets.from_table(table(31), "y ~ x", counts=np.full(31, total / 31))


def test_markets_of_weight_0_teach_a_formula_nothing():
    data = table().assign(w=lambda data: 1.0 * (data.id < 30))
    formula = "y ~ scale(x) + I((x - x.median())**2)"
    found = dg.Markets.from_table(data, formula, weights="w")
    expected = dg.Markets.from_table(data[data.w > 0], formula)
    np.testing.assert_allclose(found.covariates[found.weights > 0], expected.covariates)
    with pytest.warns(dg.DiffgamesWarning, match="50 markets whose weight or count is 0"):
        assert dg.Markets.from_table(data, "y ~ C(id // 10)", weights="w").n_markets == 150


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::diffgames.DiffgamesWarning")
@pytest.mark.parametrize("build", [dg.GMM, lambda game: dg.PseudoLikelihood(game, steps=1)])
def test_markets_of_weight_0_earn_no_larger_basis(game, markets, build):
    found, expected = (build(game).fit(each) for each in weighted_and_dropped(markets, 45))
    assert expected.converged and found.summary() == expected.summary()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::diffgames.DiffgamesWarning")
def test_tests_and_effects_ignore_markets_of_weight_0(fit, markets):
    def numbers(sample):
        effects = dg.marginal_effects(fit, sample, ["size"])
        change = dg.counterfactual(fit, sample, sample.without("A"))
        test = dg.multiplicity_test(sample)
        return np.r_[effects.estimates, effects.std_errors, change.estimates, test.statistic]

    np.testing.assert_allclose(*map(numbers, weighted_and_dropped(markets, 250)), 1e-7, 1e-12)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::diffgames.DiffgamesWarning")
def test_the_incumbents_tests_ignore_markets_of_weight_0():
    design = dg.designs.incumbent_entry()

    def numbers(sample):
        fit = dg.GMM(design.game, starts=1).fit(sample)
        return [
            dg.incumbent_test(fit, sample).statistic,
            dg.incumbent.inequality_test(fit.game, sample).statistic,
            dg.incumbent.belief_shift(fit, sample, 0.1).estimate,
        ]

    np.testing.assert_allclose(
        *map(numbers, weighted_and_dropped(design.draw(0, 4000), 3500)), 1e-5, equal_nan=False
    )


@pytest.mark.slow
def test_the_bootstrap_draws_no_market_of_weight_0():
    markets = dg.Markets.from_table(table(2000), "y ~ x")
    found, _ = weighted_and_dropped(markets, 100)
    result = dg.bootstrap(logit(found), found, key=0, replications=200)
    np.testing.assert_allclose(result.std_errors, result.fit.std_errors, rtol=0.25)
