"""The excluded-regressor estimator's check of its grid, against exact sums."""

import jax
import numpy as np
import pytest

import diffgames as dg

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::diffgames.DiffgamesWarning")]

N = 2500  # enough for the published method to use a grid
DESIGN = dg.designs.excluded_biweight()


def skewed():
    """Markets of lognormal size, of which a few lie beyond the grid."""
    size = 0.3 * np.exp(np.random.default_rng(0).normal(size=(N, 1)))
    return DESIGN.game.simulate(DESIGN.draw(0, N).with_term("size", lambda x: 0 * x + size), 9)


@pytest.mark.parametrize("method", ["orthogonal", "published"])
def test_the_reported_error_is_the_distance_from_exact_sums(method):
    binned, markets = dg.ExcludedRegressors("cost", method=method, binning=True), skewed()
    with pytest.warns(dg.DiffgamesWarning, match="binning=False"):
        fit = binned.fit(markets)
    exact = dg.ExcludedRegressors("cost", method=method).fit(markets)
    assert fit.status == dg.Status.TOO_COARSE
    assert exact.converged and "refined to binning=False" in str(exact)
    errors = np.linalg.norm(fit.influence, axis=0)  # which the failed fit withholds
    free = (errors > 0) & np.isfinite(fit.estimates)
    gap = np.max(np.abs(fit.estimates - exact.estimates)[free] / errors[free])
    assert gap > 0.3 and fit.diagnostics["binning_error"] == pytest.approx(float(gap), rel=0.2)
    assert not binned.fit(DESIGN.game.simulate(DESIGN.draw(0, N), 9)).diagnostics["coarse_binning"]


def test_exact_sums_have_a_gradient_in_one_variable_too():
    """At this size a sum in one variable chooses between two routes."""
    markets, estimator = DESIGN.draw(0, 900), dg.ExcludedRegressors("cost", binning=False)
    assert jax.eval_shape(estimator.fit, markets).influence.shape == (900, 8)
