import numpy as np
import pytest

import diffgames as dg
from benchmarks.studies.pairwise import with_generated_income, with_omitted_square
from diffgames.experiments.designs.pairwise import pairwise_1b
from diffgames.parameters import replaced

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::diffgames.DiffgamesWarning")]

N = 400
ESTIMATOR = dg.PairwiseDifference("w")


def p_value(markets, key=0):
    return float(dg.specification_test(ESTIMATOR.fit(markets), markets, key=key).p_value)


def test_p_values_are_spread_evenly_in_a_right_model():
    values = np.array([p_value(pairwise_1b().draw(seed, N), seed) for seed in range(25)])
    assert values.mean() == pytest.approx(0.5, abs=3 / np.sqrt(12 * 25))
    assert np.sum(values <= 0.05) <= 4


def test_an_omitted_square_is_rejected():
    assert p_value(with_omitted_square(pairwise_1b(), 0.8).draw(0, N)) <= 0.01


def test_the_asymptotic_statistic_is_theorem_2_with_the_factor_of_two():
    markets = pairwise_1b().draw(0, N)
    fit = ESTIMATOR.fit(markets)

    def kernel(x, constant):
        quartiles = np.quantile(x, [0.25, 0.75], axis=0, method="inverted_cdf")
        spread = np.minimum(x.std(0), np.ptp(quartiles, axis=0) / 1.34)
        scaled = x / (constant * 0.9 * spread * N**-0.2)
        return np.exp(-np.sum((scaled[:, None] - scaled[None]) ** 2, axis=-1) / 2)

    residuals = np.array(markets.actions, float).T
    for own, index in zip(residuals, np.asarray(fit.details.index).swapaxes(0, 1), strict=True):
        own -= kernel(index, 0.9) @ own / kernel(index, 0.9).sum(1)
    i, j = np.triu_indices(N, 1)
    terms = residuals[:, i] * residuals[:, j] * kernel(np.asarray(markets.state()), 3.8)[i, j]
    totals, covariance = terms.sum(1), terms @ terms.T
    test = dg.specification_test(fit, markets, calibration="asymptotic", bandwidth=(3.8, 0.9))
    assert test.statistic == pytest.approx(totals @ np.linalg.solve(covariance, totals))
    assert test.parts["B"].statistic == pytest.approx(totals[1] / np.sqrt(covariance[1, 1]))


def test_a_failed_fit_gives_nan_and_wrong_arguments_are_refused(fit):
    markets = pairwise_1b().draw(0, N)
    assert np.isnan(p_value(markets.with_counts(np.arange(N) < 13)))
    with pytest.raises(dg.DataError, match="needs a fit of PairwiseDifference"):
        dg.specification_test(fit, markets, key=0)
    with pytest.raises(dg.DataError, match="not the markets that were fitted"):
        dg.specification_test(ESTIMATOR.fit(markets), pairwise_1b().draw(1, N), key=0)
    with pytest.raises(dg.DataError, match="key="):
        dg.specification_test(ESTIMATOR.fit(markets), markets)


def test_an_error_in_a_generated_term_is_not_taken_for_a_wrong_model():
    design = with_generated_income()
    markets = design.draw(0, 1200)
    # A smooth error, far larger than any that smoothing leaves.
    z = markets.columns["z"][:, None]
    markets = markets.with_term("income", lambda income: income + 2 * np.cos(2 * z))
    fit = design.estimator.fit(markets)
    for calibration in ("bootstrap", "asymptotic"):
        allowed, ignored = (
            dg.specification_test(each, markets, key=0, calibration=calibration)
            for each in (fit, replaced(fit, details=replaced(fit.details, first_stages=None)))
        )
        assert ignored.p_value <= 0.01 < allowed.p_value
