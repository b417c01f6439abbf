"""The flexible shock law, the market effect and the neural payoff."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from scipy import integrate, special, stats

import diffgames as dg
from tests.games.test_bayesian import random_markets


def test_a_flexible_law_rises_has_median_zero_and_two_derivatives():
    law = dg.FlexibleShock(["A", "B"])
    slopes = jnp.asarray(np.random.default_rng(0).normal(size=(2, 8)))

    def odds(slopes, cost):
        return eqx.tree_at(lambda law: law.log_slopes, law, slopes).log_odds(cost)

    grid = np.linspace(-6, 6, 241)[:, None] * np.ones(2)
    values = jax.jit(jax.vmap(odds, (None, 0)))(slopes, grid)
    assert np.all(np.diff(values, axis=0) > 0) and np.abs(values[120]).max() < 1e-12
    check_grads(jax.jit(odds), (slopes, jnp.array([0.3, -1.6])), order=2, modes=["rev"])


@pytest.mark.slow
def test_a_skewed_law_is_recovered_and_kept_out_of_the_summary(tmp_path):
    design = dg.designs.skewed_entry()
    estimator = dg.MaximumLikelihood(design.estimator.game, starts=2, fixed={"cost": -1.0})
    fit = estimator.fit(design.draw(0, 1500))
    assert fit.diagnostics["starts"] == 2 and fit.diagnostics["other_optima"] == 0
    assert fit.converged and abs(fit["rivals"] + 1.5) < 3 * fit.std_error("rivals")
    assert "log_slope" not in str(fit)
    law = dg.shock_law(fit, level=0.997)
    low, high = (np.interp([-1.0, 2.0], law.costs, end) for end in (law.low, law.high))
    gumbel = 2.0 ** -np.exp([1.0, -2.0])
    assert np.all((low < gumbel) & (gumbel < high)) and high[0] < special.expit(-1.0)
    fit.save(tmp_path / "fit", with_data=True)
    assert eqx.tree_equal(dg.load(tmp_path / "fit"), fit)


def test_a_flexible_law_needs_a_scale_and_maximum_likelihood(markets):
    payoff = dg.LinearPayoff(markets)
    with pytest.raises(dg.DataError, match=r"fixed=\{'A.size': 1.0\}"):
        dg.MaximumLikelihood(dg.BayesianGame(payoff, dg.FlexibleShock()))
    with pytest.raises(dg.DataError, match="one coefficient of B"):
        dg.MaximumLikelihood(
            dg.BayesianGame(payoff, dg.FlexibleShock(["A", "B"])), fixed={"A.size": 1}
        )
    with pytest.raises(dg.DataError, match="Use MaximumLikelihood"):
        dg.GMM(dg.BayesianGame(payoff, dg.FlexibleShock()))


def test_the_market_effect_matches_adaptive_integration():
    markets = random_markets(1, 2).with_actions([[1, 0]])
    payoff = dg.LinearPayoff(markets, shared=["Intercept", "x", "rivals"])
    game = dg.BayesianGame(payoff, market_effect=True)
    game = game.with_params({"x": 1.0, "rivals": -1.0, "market_effect": 0.8})
    x = np.asarray(markets.covariates[0, :, 1])

    def integrand(effect):
        p = np.full(2, 0.5)
        for _ in range(40):
            p = special.expit(x + effect - p[::-1])
        return p[0] * (1 - p[1]) * stats.norm.pdf(effect, scale=0.8)

    expected = integrate.quad(integrand, -8, 8)[0]
    assert float(game.probabilities(markets)[0, 1, 0]) == pytest.approx(expected)
    assert float(
        jax.jit(lambda rows: game.block_log_likelihoods(rows))(markets.rows())[0]
    ) == pytest.approx(np.log(expected))


@pytest.mark.slow
def test_a_deviation_of_zero_is_a_converged_boundary(markets, game):
    # Rivals whose shocks are opposite leave no room for a common effect.
    acting = np.asarray(dg.designs.two_player_entry().game.choice_probabilities(markets))[:, :, 1]
    draws = np.random.default_rng(0).uniform(size=400)
    opposed = markets.with_actions(np.c_[draws, 1 - draws] < acting)
    fit = dg.MaximumLikelihood(dg.BayesianGame(game.payoff, market_effect=True, nodes=5)).fit(
        opposed
    )
    plain = dg.MaximumLikelihood(game).fit(opposed)
    assert fit.converged and fit["market_effect"] == 0 and "(boundary)" in str(fit)
    np.testing.assert_allclose(fit.estimates[:-1], plain.estimates, atol=1e-6)
    assert fit.conf_int("market_effect")[0] == 0

    # The others have the plain fit's sandwich, and what a score for the effect's variance adds.
    def logs(vector):
        return np.asarray(fit.game.with_vector(fit.estimates + vector).log_likelihood(opposed))

    steps = np.diag([1e-6] * 5 + [1e-3])
    scores = np.array([logs(step) - logs(0 * step) for step in steps]) / 1e-6
    with_it, without = (np.diag(np.linalg.inv(own @ own.T))[:5] for own in (scores, scores[:5]))
    expected = np.sqrt(plain.std_errors**2 + with_it - without)
    np.testing.assert_allclose(fit.std_errors[:-1], expected, rtol=1e-3)


@pytest.mark.slow
def test_networks_learn_the_bend_in_the_users_own_units():
    design = dg.designs.nonlinear_entry()
    markets = design.draw(0, 1500).with_term("size", lambda size: 100 + 10 * size)
    fit = design.estimator.fit(markets, 0)
    assert fit.converged and abs(fit["rivals"] + 1.5) < 3 * fit.std_error("rivals")
    rows = markets.rows()
    truth = 0.8 + 2 * np.tanh((rows["size"][:, 0] - 100) / 5) - rows["cost"][:, 0]
    learnt = jax.vmap(lambda row: fit.game.payoff.baseline(row))(rows)[:, 0]
    assert np.mean(np.abs(learnt - truth)) < 0.4


def test_a_network_needs_an_excluded_term_and_cross_fitting(markets):
    with pytest.raises(dg.DataError, match="no term that is excluded from A's"):
        dg.NeuralPayoff(markets.with_term("cost", lambda cost: cost[:, :1]))
    with pytest.raises(dg.DataError, match="Use CrossFitted"):
        dg.MaximumLikelihood(dg.BayesianGame(dg.NeuralPayoff(markets)))


class Burr(dg.AbstractShock):
    skew: float = 0.0

    def cdf(self, cost):
        return jax.nn.sigmoid(cost) ** jnp.exp(self.skew)


@pytest.mark.slow
def test_pseudo_likelihoods_take_a_users_shock_and_its_parameters(game, markets):
    own = dg.BayesianGame(game.payoff, Burr())
    held, logit = dg.PseudoLikelihood(own, fixed={"skew": 0.0}), dg.PseudoLikelihood(game)
    np.testing.assert_allclose(
        held.fit(markets).std_errors[:-1], logit.fit(markets).std_errors, 1e-6
    )
    fixed = {"cost": -1.0}
    fits = [
        kind(own, fixed=fixed).fit(markets)
        for kind in (dg.MaximumLikelihood, dg.EfficientPseudoLikelihood)
    ]
    assert fits[1].converged and abs(fits[1]["skew"]) > 1e-3
    np.testing.assert_allclose(fits[1].estimates, fits[0].estimates, atol=1e-6)
    np.testing.assert_allclose(fits[1].std_errors, fits[0].std_errors, 1e-5)
