"""The summary's test of correlated residuals. Its size is measured in `benchmarks`."""

import numpy as np
import pytest

import diffgames as dg


@pytest.mark.slow
def test_the_statistic_is_the_mean_product_over_its_error(fit, markets):
    residuals = np.asarray(markets.actions - fit.game.choice_probabilities(markets)[:, :, 1])
    products = residuals.prod(1)
    z = products.mean() / products.std() * 400**0.5
    assert fit.diagnostics["correlation_z"] == pytest.approx(z) and abs(z) < 1.96
    assert "residuals" in str(fit) and "market_effect" not in str(fit)


@pytest.mark.slow
def test_a_missing_market_effect_is_found_and_the_remedy_removes_it():
    design = dg.designs.market_effect_entry(2.0)
    markets = design.draw(0, 1000)
    plain = dg.MaximumLikelihood(dg.BayesianGame(design.game.payoff)).fit(markets)
    assert plain.diagnostics["correlation_p_value"] < 1e-4 and "market_effect=True" in str(plain)
    assert design.estimator.fit(markets).diagnostics["correlation_p_value"] > 0.01


@pytest.mark.slow
def test_the_correlation_that_an_order_of_moves_implies_is_no_misfit(markets, game):
    params = dg.designs.two_player_entry(-3.0).params
    ordered = dg.SequentialGame(game.payoff, ["A > B"])
    markets = ordered.with_params(params).simulate(markets, 0)
    right, wrong = (dg.MaximumLikelihood(x, starts=1).fit(markets) for x in (ordered, game))
    assert abs(right.diagnostics["correlation_z"]) < 2.5 < -wrong.diagnostics["correlation_z"]
