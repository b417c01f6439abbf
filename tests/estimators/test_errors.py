"""Standard errors against independent formulas."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest

import diffgames as dg

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("steps", [1, None])
def test_influence_is_the_effect_of_reweighting_and_so_allows_for_the_beliefs(game, markets, steps):
    estimator, step = dg.PseudoLikelihood(game, steps), 1e-4 * (np.arange(400) == 7)
    up, down = (estimator.fit(markets.with_counts(1 + side * step)).estimates for side in (1, -1))
    np.testing.assert_allclose(
        estimator.fit(markets).influence[7], (up - down) / 2e-4, rtol=1e-3, atol=1e-6
    )


def test_copies_of_a_market_in_one_cluster_add_no_information(game, markets, fit):
    copied = dataclasses.replace(markets.with_counts(np.full(400, 3.0)), clusters=jnp.arange(400))
    expected = (400 / 399) ** 0.5 * fit.std_errors
    np.testing.assert_allclose(dg.MaximumLikelihood(game).fit(copied).std_errors, expected)


class Line(dg.AbstractPayoff):
    slope: float = 0.0

    def realised(self, market, actions):
        return 0.0 * actions


def test_two_step_gmm_matches_the_linear_formulas():
    random = np.random.default_rng(0)
    z = random.normal(size=(200, 3))
    x = z.sum(1) + random.normal(size=200)
    y = 2 * x + z[:, 0] * random.normal(size=200)
    markets = dg.Markets.from_arrays((y > 0)[:, None], z[:, None])

    def moments(game, markets):
        return (y - game.payoff.slope * x)[:, None] * z

    fit = dg.GMM(dg.BayesianGame(Line()), moments=moments, first_weight="identity").fit(markets)
    a, b = z.T @ x, z.T @ y
    first = (y - a @ b / (a @ a) * x)[:, None] * z
    weight = np.linalg.inv(first.T @ first)
    slope = a @ weight @ b / (a @ weight @ a)
    influence = (y - slope * x) * (z @ weight @ a) / (a @ weight @ a)
    test = dg.overidentification_test(fit)
    assert (fit["slope"], fit.std_error("slope")) == pytest.approx(
        (slope, np.linalg.norm(influence))
    )
    assert float(test.statistic) == pytest.approx((b - slope * a) @ weight @ (b - slope * a))
    assert test.degrees_of_freedom == 2


def test_where_is_a_column_a_mask_or_a_function_and_equals_dropping_the_rest(game, markets):
    large = np.asarray(markets.rows().column("size") > 0)
    marked = markets.with_column("large", large)
    expected = dg.GMM(game, degree=1).fit(marked.with_counts(large))
    for where in ("large", large, lambda each: each.columns["large"]):
        fit = dg.GMM(game, degree=1, where=where).fit(marked)
        np.testing.assert_allclose(fit.estimates, expected.estimates, rtol=1e-5)
        np.testing.assert_allclose(fit.std_errors, expected.std_errors, rtol=1e-5)
    with pytest.raises(dg.DataError, match="true or false"):
        dg.GMM(game, where="size").fit(marked)
