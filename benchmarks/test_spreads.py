"""Standard errors against the spread over samples, which is too long a study for `make test`."""

import jax
import numpy as np
import pytest

import diffgames as dg
from benchmarks.studies.excluded import draw
from diffgames.experiments.designs import excluded as designs
from tests.estimators.test_excluded import N, fitted


@pytest.mark.filterwarnings("ignore::diffgames.DiffgamesWarning")
def test_the_errors_of_the_curves_are_their_spread_over_samples():
    def curves(fit):
        law, payoffs = dg.shock_law(fit, "A"), dg.mean_payoff_band(fit, "A", {"size": [0.5, 1]})
        assert np.all((law.low <= law.probabilities) & (law.probabilities <= law.high))
        errors = np.append(np.interp(0.0, law.costs, law.std_errors), payoffs.std_errors)
        # The errors are those of the less smooth curve in the middle of the band.
        middle = np.interp(0.0, law.costs, (law.low + law.high) / 2)
        return np.append(middle, payoffs.estimates), errors

    design, keys = designs.excluded_uniform(), jax.random.split(jax.random.key(0), 25)
    samples = (draw(design, key, N) for key in keys)
    values, errors = zip(*(curves(fitted(each)) for each in samples), strict=True)
    np.testing.assert_allclose(np.std(values, 0, ddof=1) / np.mean(errors, 0), 1, atol=0.4)
