"""Fits with hidden types, against reference values and invariances."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffgames as dg
from benchmarks import datasets, hidden_scripts
from benchmarks.studies.types import as_panel
from diffgames.numerics import sandwich
from tests.contract.contract import batched_lapack_calls

pytestmark = pytest.mark.slow

ML = dg.MaximumLikelihood


def assert_reference(fit, panel, log_likelihood, estimates, errors, reach=6e-5):
    assert fit.converged and fit.log_likelihood == pytest.approx(log_likelihood, abs=6e-5)
    np.testing.assert_allclose(fit.estimates, estimates, atol=reach)
    plain = sandwich.covariance(fit.influence, panel.counts, panel.clusters)
    np.testing.assert_allclose(np.sqrt(plain.diagonal()), errors, rtol=5e-3)


def test_the_burger_chains_openings(reference):
    panel, game = datasets.burger_openings()
    estimates = [-3.4301, -3.5764, 0.8231, -0.1924, -3.0130, 2.1264, 0.4825]
    errors = [1.4620, 1.4424, 0.0885, 0.1432, 1.3415, 1.1897, 1.2302]
    assert_reference(ML(dg.Mixture(game)).fit(panel), panel, -949.2879, estimates, errors, 1e-4)
    estimates = [-2.2582, -2.4837, 0.7129, -0.2544, -0.6553, 0.7776]
    errors = [0.3031, 0.3657, 0.1664, 0.2099, 2.8636, 0.2390]
    assert_reference(ML(dg.Mixture(game, "normal")).fit(panel), panel, -948.8937, estimates, errors)


def test_the_clubs_with_two_types_from_default_starts(reference):
    panel, game = datasets.clubs()
    fit = ML(dg.Mixture(game)).fit(panel)
    estimates = [-0.9189, -0.9179, -0.9611, 0.1005, -0.3610, -7.7384, 0.8992, -5.36, 1.1831, 7.6341]
    errors = [0.201, 0.202, 0.200, 0.0122, 0.0463, 0.179, 0.195, 0.702, 0.234, 1.97]
    assert_reference(fit, panel, -1544.6808, estimates, errors, 1e-4)
    assert fit.diagnostics["type_shares"][1] == pytest.approx(0.3040, abs=6e-5)


def test_hidden_demand_gives_the_stationary_column():
    panel = as_panel(*hidden_scripts.sample(0))
    fit = ML(dg.designs.hidden_demand().estimator.game, starts=1).fit(panel)
    estimates = [0.12110 + 0.51949, -0.05469, -0.23808, -1.49391, 0.26925, 0.71506]
    errors = [0.11390, 0.00410, 0.03161, 0.01479, 0.01581, 0.01490]
    assert_reference(fit, panel, -86413.1361, estimates, errors, 2e-5)
    assert fit.diagnostics["misfit_p_value"] > 0.05


@pytest.fixture(scope="module")
def one():
    return dg.designs.random_coefficient().game.game


@pytest.fixture(scope="module")
def panel(one):
    truth = {"A.Intercept": -1.0, "B.Intercept": -1.2, "shift": 2.5}
    return (
        dg.Mixture(one).with_params(truth).simulate(dg.designs.random_coefficient().draw(0, 300), 1)
    )


@pytest.fixture(scope="module")
def two(one, panel):
    return ML(dg.Mixture(one)).fit(panel)


def test_a_counterfactual_averages_over_the_posterior_and_a_saved_fit_is_whole(
    two, panel, tmp_path
):
    two.save(tmp_path / "fit")
    fit = dg.load(tmp_path / "fit")
    posterior = fit.predict(panel, of="types")
    assert np.allclose(posterior.mean(), fit.diagnostics["type_shares"], atol=1e-4)
    changed = panel.with_term("size", lambda x: x + 1)
    each = [fit.game.of_type(k).choice_probabilities(changed)[:, 0, 1] for k in (1, 2)]
    expected = np.mean(np.sum(posterior.to_numpy().T * each, axis=0))
    assert dg.counterfactual(fit, panel, changed).after[0] == pytest.approx(expected, abs=1e-9)


def test_a_type_that_the_data_do_not_show_leaves_the_fit_of_one(one, panel, two):
    samples = (one.simulate(panel, key) for key in range(9))
    fits = [(ML(dg.Mixture(one)).fit(sample), sample) for sample in samples]
    faint = next(fit for fit, _ in fits if fit.diagnostics["faint_types"])
    assert np.isfinite(faint.std_errors).tolist() == [False] * 2 + [True] * 3 + [False] * 2
    assert np.isnan(dg.delta_method(faint, lambda p: 2 * p["shift"]).std_errors).all()
    fit, sample = next(own for own in fits if own[0].diagnostics["idle_types"])
    plain = ML(one).fit(sample)
    assert fit.converged and fit["shift"] == 0 and "show only 1" in fit.summary()
    np.testing.assert_allclose(fit.estimates[:5], plain.estimates, atol=1e-6)
    np.testing.assert_allclose(fit.std_errors, np.append(plain.std_errors, [np.nan] * 2), rtol=1e-5)
    with pytest.raises(dg.DataError, match="types_test"):
        dg.likelihood_ratio_test(plain, fit)


def test_a_type_that_never_acts_leaves_the_slopes_usable(one, panel, two):
    never = np.asarray(panel.history.market) % 3 == 0
    sample = panel.with_actions(one.simulate(panel, 0).actions * ~never[:, None])
    fit = ML(dg.Mixture(one)).fit(sample)
    assert fit.converged and "do not bound" in fit.summary()
    assert np.isnan([fit.std_error(name) for name in ("A.Intercept", "shift")]).all()
    assert abs(fit["cost"] + 1) < 3 * fit.std_error("cost") < 0.3
    assert fit["odds.Intercept"] == pytest.approx(np.log(2), abs=0.05)


def test_three_types_come_in_order_from_any_start(one, panel):
    truth = {"A.Intercept": -3.0, "B.Intercept": -3.0, "shift[2]": 6.0, "shift[3]": 3.0}
    game = dg.Mixture(one, 3).with_params(truth)
    fit = ML(game, start=game.params, starts=1).fit(game.simulate(panel, 0))
    assert fit.converged
    assert [fit["shift[2]"], fit["shift[3]"]] == pytest.approx([3.0, 6.0], abs=1.0)


def test_a_game_of_ones_own_needs_no_more_code(panel, two):
    from tests.games.own import Entry

    fit = ML(dg.Mixture(Entry())).fit(panel)
    assert fit.converged and fit.log_likelihood < two.log_likelihood
    for name in ("cost", "rivals", "shift"):  # its two players share one intercept
        assert fit[name] == pytest.approx(two[name], abs=0.5 * two.std_error(name))


def test_whole_markets_are_set_aside_and_only_if_no_term_follows_the_actions(one, panel, two):
    game = two.game.with_params({"rivals": -4.5, "A.Intercept": -3.0, "B.Intercept": -3.0})
    several = np.asarray(game.has_several(panel))
    by_row = np.any([game.of_type(k).has_several(panel) for k in (1, 2)], axis=0)
    np.testing.assert_array_equal(several, by_row.reshape(-1, 5).any(1).repeat(5))
    assert 0 < by_row.sum() < several.sum()

    fit = dataclasses.replace(two, diagnostics=two.diagnostics | {"set_aside": 5})
    covariates = panel.covariates.at[:, :, 2].add(-0.5 * jnp.maximum(panel.previous, 0))
    history = panel.history._replace(covariates=panel.history.lagged(covariates, jnp.nan))
    following = dataclasses.replace(panel, covariates=covariates, history=history)
    assert [bool(game.review_fit(x, fit)["feedback"]) for x in (panel, following)] == [False, True]


def test_vmap_and_grad_pass_through_a_fit(one, panel, two):
    estimator = ML(dg.Mixture(dg.BayesianGame(one.payoff, selection=dg.BestReplyPath())), starts=1)

    def rivals(weights):
        return estimator.fit(panel.with_weights(weights.repeat(5)))["rivals"]

    weights = jnp.ones((2, 300)).at[0, 0].set(jnp.nan)
    lowered = jax.jit(jax.vmap(jax.value_and_grad(rivals))).lower(weights)
    values, slopes = lowered.compile()(weights)
    assert not batched_lapack_calls(lowered) and values[1] == pytest.approx(two["rivals"], abs=1e-6)
    np.testing.assert_allclose(slopes[1], two.influence[:, 4].reshape(-1, 5).sum(1), atol=1e-6)


def test_the_bootstrap_test_finds_two_types_and_its_draws_have_one(one, panel):
    plain = dg.BayesianGame(one.payoff, selection=dg.BestReplyPath())
    test = dg.types_test(ML(plain), ML(dg.Mixture(plain), starts=1), panel, key=0, replications=9)
    assert test.p_value == pytest.approx(0.1) and test.statistic > 100
    assert test.diagnostics["failed"] == 0 and 0 < test.diagnostics["ratios"].max() < 15
