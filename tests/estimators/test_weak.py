"""Fits that find weak identification keep their estimates, and give no standard errors."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import diffgames as dg
from diffgames.estimators import search
from diffgames.numerics import Local, Optimum

N = 200


class Line(dg.AbstractPayoff):
    slope: float = 0.0

    def realised(self, market, actions):
        return 0.0 * actions


def instrumented(game, markets):
    residuals = markets.columns["y"] - game.payoff.slope * markets.columns["x"]
    return residuals[:, None] * markets.covariates[:, 0]


def sample(strength, instruments=1, clusters=None):
    """A regressor that shares the outcome's noise, and its instruments."""
    random = np.random.default_rng(0)
    z, (noise, other) = random.normal(size=(N, instruments)), random.normal(size=(2, N))
    x = strength * z.sum(1) + noise
    columns = {"x": x, "y": 2 * x + noise + other}
    markets = dg.Markets.from_arrays(
        (other > 0)[:, None], z[:, None], columns=columns, clusters=clusters
    )
    return markets, z[:, 0], x, columns["y"]


ESTIMATOR = dg.GMM(dg.BayesianGame(Line()), moments=instrumented)


@pytest.mark.slow
def test_a_weak_instrument_leaves_no_standard_error_and_a_strong_one_does():
    assert ESTIMATOR.fit(sample(1.0)[0]).converged
    markets, z, x, y = sample(0.1)
    with pytest.warns(dg.DiffgamesWarning, match="first-stage F.*profile_intervals"):
        fit = ESTIMATOR.fit(markets)
    assert fit.status == dg.Status.WEAKLY_IDENTIFIED and np.isnan(fit.conf_int("slope")).all()
    assert fit["slope"] == pytest.approx(z @ y / (z @ x))
    # The robust score form of the first stage's F.
    assert fit.diagnostics["first_stage_f"] == pytest.approx((z @ x) ** 2 / np.sum((z * x) ** 2))


@pytest.mark.slow
def test_an_estimated_weight_on_too_many_moments_gives_no_standard_error():
    with pytest.warns(dg.DiffgamesWarning, match="41 moments.*one-step"):
        fit = ESTIMATOR.fit(sample(1.0, 41)[0])
    assert fit.status == dg.Status.TOO_FEW_MARKETS and np.isnan(fit.std_error("slope"))


@pytest.mark.slow
def test_a_profile_of_moments_with_few_clusters_inverts_students_test_of_their_sums():
    markets, z, x, y = sample(1.0, clusters=np.arange(N) % 8)
    for end in dg.profile_intervals(ESTIMATOR, markets).conf_int():
        sums = (z * (y - end * x)).reshape(-1, 8).sum(0)
        assert stats.ttest_1samp(sums, 0).pvalue == pytest.approx(0.05, abs=1e-3)


@pytest.mark.parametrize(
    ("point", "value", "ridge", "rivals"),
    [(5.0, 1.0, None, 1), (5.0, 3.0, None, 0), (1.0, 1.0, None, 0), (5.0, 1.0, jnp.eye(1), 0)],
)
def test_a_rival_is_far_away_is_not_rejected_and_is_no_share(point, value, ridge, rivals):
    unit, params = jnp.ones((2, 1, 1)), jnp.array([[0.0], [point]])
    local = Local(values := jnp.array([0.0, value]), 0 * params, unit, unit)
    found = search.agreement(values, Optimum(params, local, None, None, None), ridge)
    assert found["rival_optima"] == rivals
