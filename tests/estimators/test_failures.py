"""Inputs that trip other tools: each gives the right number or says why there is none."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import diffgames as dg

X = [0, 0, 0, 0, 1, 1, 1, 1]
Y = [0, 0, 0, 1, 0, 1, 1, 1]
LOGIT = [-np.log(3), 2 * np.log(3)]
ESTIMATORS = {
    "likelihood": dg.MaximumLikelihood,
    "two-step": lambda game: dg.PseudoLikelihood(game, steps=1),
    "npl": dg.PseudoLikelihood,
    "gmm": dg.GMM,
}
every_estimator = pytest.mark.parametrize("estimator", ESTIMATORS.values(), ids=ESTIMATORS)

pytestmark = pytest.mark.filterwarnings("ignore:There are . moments")


def fit_d(estimator=dg.MaximumLikelihood, y=Y, x=X, **options):
    markets = dg.Markets.from_table({"y": y, "x": x}, "y ~ x")
    return estimator(dg.BayesianGame(dg.LinearPayoff(markets)), **options).fit(markets)


def failed(match, *args, **options):
    with pytest.warns(dg.DiffgamesWarning, match=match):
        fit = fit_d(*args, **options)
    assert not fit.converged and np.isnan(fit.std_errors).all() and "NOT CONVERGED" in str(fit)
    return fit


@every_estimator
@pytest.mark.slow
def test_one_player_is_a_plain_logit(estimator):
    fit = fit_d(estimator)
    assert fit.names == ("y.Intercept", "y.x")
    np.testing.assert_allclose(fit.estimates, LOGIT)
    np.testing.assert_allclose(fit.std_errors, [1.1547, 1.6330], atol=5e-5)


@pytest.mark.parametrize("words", [(False, True), ("no", "yes"), ("NO", "Yes"), (0.0, 1.0)])
def test_the_sign_does_not_depend_on_how_actions_are_written(words):
    np.testing.assert_allclose(fit_d(y=[words[y] for y in Y]).estimates, LOGIT)


def test_an_unused_level_adds_no_column():
    x = pd.Categorical(["ab"[x] for x in X], categories=["unused", "a", "b"])
    np.testing.assert_allclose(fit_d(x=x).estimates, LOGIT)


@every_estimator
def test_separation_names_the_term(estimator):
    fit = failed("'y.x' runs off", estimator, y=[0, 1, 0, 1, 1, 1, 1, 1])
    assert fit.status == dg.Status.SEPARATION


def test_separation_is_found_from_a_start_deep_in_the_tail():
    failed("'y.x'", y=[0, 1, 0, 1, 1, 1, 1, 1], start={"y.x": 40.0})


def test_a_far_start_still_reaches_the_optimum():
    np.testing.assert_allclose(fit_d(start={"y.x": -40.0}).estimates, LOGIT)


@every_estimator
@pytest.mark.parametrize(("action", "word"), [(1, "always"), (0, "never")])
def test_a_player_who_never_varies_is_named(estimator, action, word):
    failed(f"'y' {word} acts", estimator, y=[action] * 8)


def both_actions(game, markets):
    chosen = markets.actions[:, :1] == jnp.arange(2)
    residuals = chosen - game.choice_probabilities(markets)[:, 0]
    return residuals[:, :, None] * markets.covariates[:, :1]


@pytest.mark.parametrize("weighting", ["one-step", "two-step", "iterated", "continuous"])
@pytest.mark.slow
def test_redundant_moments_count_by_their_rank(weighting):
    fit = fit_d(dg.GMM, weighting=weighting, moments=both_actions)
    np.testing.assert_allclose(fit.estimates, LOGIT)
    assert dg.overidentification_test(fit).degrees_of_freedom == 0


def test_too_few_moments_give_both_counts():
    markets = dg.Markets.from_table({"y": Y, "x": X, "z": range(8)}, "y ~ x + z")
    estimator = dg.GMM(dg.BayesianGame(dg.LinearPayoff(markets)), instruments=["x"])
    with pytest.raises(dg.DataError, match="2 moments for 3 parameters"):
        estimator.fit(markets)


@pytest.mark.slow
@pytest.mark.parametrize(("value", "match"), [(jnp.nan, "NaN"), (0.0, "flat"), (1.0, "flat")])
def test_an_objective_that_is_nan_or_flat_is_no_success(value, match):
    failed(match, dg.GMM, moments=lambda game, markets: jnp.full((8, 2), value))


@pytest.mark.slow
def test_rivals_with_nothing_to_identify_them_are_flat():
    markets = dg.Markets.from_table({"A": Y, "B": X}, ["A ~ 1", "B ~ 1"])
    with pytest.warns(dg.DiffgamesWarning, match=r"flat along.*rivals"):
        fit = dg.MaximumLikelihood(dg.BayesianGame(dg.LinearPayoff(markets))).fit(markets)
    assert fit.status == dg.Status.FLAT


class Jumpy(dg.AbstractPayoff):
    level: float = 0.3

    def expected(self, market, beliefs):
        gain = self.level + jnp.where(beliefs[::-1, 1] > 0.5, 9.0, -9.0) * jnp.array([1, -1])
        return jnp.stack([0 * gain, gain], axis=1)


@pytest.mark.slow
def test_an_unsolved_equilibrium_says_so():
    markets = dg.Markets.from_table({"A": Y, "B": X}, ["A ~ 1", "B ~ 1"])
    with pytest.warns(dg.DiffgamesWarning, match="equilibrium could not be solved"):
        fit = dg.MaximumLikelihood(dg.BayesianGame(Jumpy())).fit(markets)
    assert fit.status == dg.Status.UNSOLVED


def test_collinear_arrays_are_named_by_the_fit():
    covariates = np.stack([np.ones(8), X, 1 - np.array(X)], -1)[:, None]
    markets = dg.Markets.from_arrays(np.array(Y)[:, None], covariates, terms=["one", "a", "b"])
    with pytest.raises(dg.DataError, match=r"'player1.b' is 'player1.one' - 'player1.a'"):
        dg.MaximumLikelihood(dg.BayesianGame(dg.LinearPayoff(markets))).fit(markets)
