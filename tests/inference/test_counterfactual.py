import numpy as np
import pytest
from scipy.special import expit

import diffgames as dg


@pytest.mark.slow
def test_a_player_left_alone_follows_a_plain_logit(fit, markets):
    found = dg.counterfactual(fit, markets, markets.without("A"))
    own = np.asarray(markets.covariates[:, 1])

    def change(vector):
        params = dict(zip(fit.names, vector, strict=True))
        alone = expit(own @ [params[name] for name in ("B.Intercept", "size", "cost")])
        return np.mean(alone - fit.game.with_params(params).choice_probabilities(markets)[:, 1, 1])

    centre = np.asarray(fit.estimates)
    slope = np.array([(change(centre + h) - change(centre - h)) / 2e-5 for h in 1e-5 * np.eye(5)])
    assert found["B"] == pytest.approx(float(change(centre)))
    assert found.std_error("B") == pytest.approx(float(slope @ fit.covariance @ slope) ** 0.5)
    assert found["count[1]"] + 2 * found["count[2]"] == pytest.approx(found["A"] + found["B"])


@pytest.mark.slow
def test_marginal_effects_match_finite_differences_and_the_logit_slope(fit, markets):
    effects = dg.marginal_effects(fit, markets)

    def acting(term, step, player):
        moved = markets.with_term(term, lambda x: x + step, player=player)
        return np.asarray(fit.game.choice_probabilities(moved)[:, 0, 1])

    for term, player in (("size", None), ("cost", "A")):
        total = np.mean(acting(term, 1e-5, player) - acting(term, -1e-5, player)) / 2e-5
        p = acting(term, 0.0, player)
        direct = fit[term] * np.mean(p * (1 - p))
        found = [effects[f"A.{term}{part}"] for part in ("", ".direct", ".through_rivals")]
        np.testing.assert_allclose(found, [total, direct, total - direct], rtol=1e-6)


@pytest.mark.slow
def test_without_rivals_each_player_follows_a_plain_logit(fit, markets):
    found = dg.counterfactual(fit, markets, params={"rivals": 0.0, "size": lambda p: 2 * p["size"]})
    slopes = np.array([fit["B.Intercept"], 2 * fit["size"], fit["cost"]])
    assert found.after[1] == pytest.approx(expit(markets.covariates[:, 1] @ slopes).mean())
    assert found.std_error("B") > 0
    with pytest.raises(dg.DataError, match="Say what changes"):
        dg.counterfactual(fit, markets)
    with pytest.raises(dg.DataError, match="dynamic"):
        dg.counterfactual(fit, markets, params={"rivals": 0.0}, periods=3)
