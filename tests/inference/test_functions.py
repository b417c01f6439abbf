import math

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import diffgames as dg

COVARIANCE = np.array([[0.04, 0.01], [0.01, 0.09]])
KNOWN = dg.Estimates(("a", "b"), jnp.array([2.0, 0.1]), jnp.asarray(COVARIANCE))
RADIUS = stats.chi2.ppf(0.95, 2) ** 0.5


def test_delta_method_matches_the_formula_for_a_product():
    gradient = np.array([0.1, 2.0])
    found = dg.delta_method(KNOWN, lambda p: p["a"] * p["b"])
    assert found.estimate == pytest.approx(0.2)
    assert found.std_error() == pytest.approx((gradient @ COVARIANCE @ gradient) ** 0.5)


def test_wald_matches_the_quadratic_form():
    gap = np.array([0.5, 0.1])
    statistic = gap @ np.linalg.solve(COVARIANCE, gap)
    for restriction in ({"a": 1.5, "b": 0.0}, lambda p: [1e9 * (p["a"] - 1.5), p["b"]]):
        test = dg.wald(KNOWN, restriction)
        assert float(test.statistic) == pytest.approx(statistic)
        assert float(test.p_value) == pytest.approx(stats.chi2.sf(statistic, 2))


def test_bad_restrictions_are_refused():
    with pytest.raises(dg.DataError, match="singular"):
        dg.wald(KNOWN, lambda p: [p["a"], 2 * p["a"]])
    for restriction in ({"c": 0.0}, lambda p: p["c"]):
        with pytest.raises(dg.DataError, match="Choose from 'a', 'b'"):
            dg.wald(KNOWN, restriction)


def test_projections_match_closed_forms_at_an_edge_and_at_an_interior_kink():
    reach = RADIUS * COVARIANCE.sum() ** 0.5
    found = dg.projection_interval(KNOWN, lambda p: p["a"] + p["b"])
    np.testing.assert_allclose(found, [2.1 - reach, 2.1 + reach], rtol=1e-7)
    found = dg.projection_interval(KNOWN, lambda p: jnp.abs(p["b"]))
    np.testing.assert_allclose(found, [0, 0.1 + 0.3 * RADIUS], atol=1e-6)


def test_numpy_in_a_function_of_your_own_is_named(fit, game, markets):
    for exp in (np.exp, math.exp):
        with pytest.raises(dg.DataError, match=r"jnp\.exp"):
            dg.delta_method(fit, lambda p, exp=exp: exp(p["size"]))
    with pytest.raises(dg.DataError, match=r"jnp\.exp"):
        dg.profile_intervals(
            dg.MaximumLikelihood(game), markets, {"odds": lambda p: np.exp(p["size"])}
        )
