import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import expit

import diffgames as dg
from diffgames.parameters import replaced

pytestmark = pytest.mark.slow


def alone(params, markets, player):
    """The payoff without rivals, at the mean terms."""
    means = np.asarray(markets.covariates)[:, markets.players.index(player)].mean(0)
    return params[f"{player}.Intercept"] + params["size"] * means[1] + params["cost"] * means[2]


def test_with_simultaneous_moves_it_is_a_move_along_the_best_reply(fit, markets):
    def change(params):
        a, b = (alone(params, markets, player) for player in "AB")
        p = q = 0.5
        for _ in range(60):
            p, q = (1 / (1 + np.e ** -(own + params["rivals"] * x)) for own, x in ((a, q), (b, p)))
        after = 1 / (1 + np.e ** -(a + params["rivals"] * 1.1 * q))
        return {"A": after - p, "relative": after / p - 1}

    found = dg.rival_response(fit, markets, "B", 0.1, proportional=True)
    expected = dg.delta_method(fit, change)
    np.testing.assert_allclose(found.estimates, expected.estimates, rtol=1e-7)
    np.testing.assert_allclose(found.std_errors, expected.std_errors, rtol=1e-5)
    with pytest.warns(dg.DiffgamesWarning, match="smaller rise"):
        assert np.isnan(dg.rival_response(fit, markets, "B", 50.0, proportional=True)["A"])


def test_a_leader_foresees_a_keener_follower(fit, markets):
    params, ordered = fit.params, dg.SequentialGame(fit.game.payoff, ["A > B"])
    (a, b), effect = (alone(params, markets, player) for player in "AB"), params["rivals"]

    def acting(subsidy):
        leads = expit(a + effect * expit(b + subsidy + effect))
        return leads, leads * expit(b + subsidy + effect) + (1 - leads) * expit(b + subsidy)

    subsidy = brentq(lambda x: acting(x)[1] - acting(0)[1] - 0.1, 0, 10)
    found = dg.rival_response(replaced(fit, game=ordered), markets, "B")
    assert found["A"] == pytest.approx(acting(subsidy)[0] - acting(0)[0], rel=1e-6)
