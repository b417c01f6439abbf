import numpy as np
import pytest

import diffgames as dg
from tests.games.test_bayesian import SU, su_game


def test_coefficients_are_drawn_at_their_estimates_with_names_as_text(fit):
    panel = dg.plot.coefficients({"$x$": fit}, {"rivals": r"$\bad", "size": "size"}).axes[0]
    np.testing.assert_allclose(panel.lines[1].get_xdata(), [fit["rivals"], fit["size"]])
    np.testing.assert_allclose(panel.collections[0].get_segments()[0][:, 0], fit.conf_int("rivals"))
    panel.figure.canvas.draw()  # this would fail if the name were read as mathematics


def test_best_replies_mark_sus_equilibria_by_stability():
    stable, unstable = dg.plot.best_replies(*su_game()).axes[0].lines[2:]
    np.testing.assert_allclose(stable.get_xydata(), SU[::2], atol=1e-8)
    np.testing.assert_allclose(unstable.get_xydata(), SU[1:2], atol=1e-8)


def test_equilibria_branch_as_a_parameter_moves():
    panel = dg.plot.equilibria(*su_game(), "A.rivals", [0.0, -8.32]).axes[0]
    assert panel.lines[0].get_xdata().tolist() == [0.0, -8.32, -8.32, -8.32]


def test_calibration_shows_the_observed_shares(fit, markets):
    bars = dg.plot.calibration(fit, markets).axes[1].patches[:3]
    shares = np.bincount(np.asarray(markets.actions).sum(1)) / 400
    np.testing.assert_allclose([bar.get_height() for bar in bars], shares)


def test_a_plot_that_does_not_suit_the_fit_says_which_does(fit, markets):
    with pytest.raises(dg.DataError, match="QuasiBayes"):
        dg.plot.traces(fit)
    with pytest.raises(dg.DataError, match="FlexibleShock"):
        dg.plot.shock_law(fit)
    with pytest.raises(dg.DataError, match="SequentialGame"):
        dg.plot.order_probabilities(fit, markets)
