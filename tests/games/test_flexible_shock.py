import numpy as np
import pytest

import diffgames as dg
from diffgames.parameters import replaced


@pytest.mark.parametrize("gap", [1.0, 300.0])
def test_the_bound_on_the_density_holds_however_far_apart_the_knots(gap):
    """With every slope 1 the law is logistic. The bound is what proves an equilibrium unique."""
    shock = replaced(dg.FlexibleShock(), placement=np.array([[-3.1 * gap, gap]]))
    assert 0.25 <= shock.density_bound() < 0.26


@pytest.mark.slow
def test_more_starts_suit_the_scale_that_the_fixed_coefficient_sets():
    markets = dg.designs.two_player_entry().draw(0, 400)
    game = dg.BayesianGame(dg.LinearPayoff(markets, ["size", "cost", "rivals"]), dg.FlexibleShock())
    estimator = dg.MaximumLikelihood(game, fixed={"cost": -1.0}, starts=3)
    plain, small = (
        estimator.fit(markets.with_term("cost", lambda c, k=k: k * c)) for k in (1, 0.01)
    )
    assert plain.diagnostics["other_optima"] == small.diagnostics["other_optima"] == 0
    assert small["rivals"] == pytest.approx(0.01 * plain["rivals"], rel=1e-5)
