"""A likelihood keeps a category's dummies in slots. Inside a jit they stay dense."""

import numpy as np
import pytest

import diffgames as dg
from benchmarks import baselines
from diffgames.estimators.likelihood import spare
from diffgames.numerics import blocks
from tests.estimators.test_shapes import assert_as_unpadded, table

pytestmark = pytest.mark.slow


def grouped(n=700, **options):
    """The players share a region's effect, and each has a category of its own."""
    rows = table(n).assign(
        region=np.arange(n) % 12, kindA=np.arange(n) % 11, kindB=np.arange(n) % 13
    )
    formulas = ["A ~ w + x + C(region) + C(kindA)", "B ~ w + y + C(region) + C(kindB):z"]
    markets = dg.Markets.from_table(rows, formulas, **options)
    return markets, dg.BayesianGame(dg.LinearPayoff(markets, ["w", "region", "rivals"]))


def slots_of(estimator, markets):
    return spare.with_spare_terms(estimator, markets).estimator.game.payoff.slots


def test_every_option_gives_the_dense_fit():
    markets, game = grouped(cluster="firm", weights="weight", keep=["some"])
    first, second = (
        name for name in game.param_names() if name.endswith(("region)[T.3]", "region)[T.4]"))
    )
    estimator = dg.MaximumLikelihood(game, fixed={first: 0.1}, start={second: 0.2}, where="some")
    assert slots_of(estimator, markets) >= 3
    assert_as_unpadded(estimator, markets)


def test_several_blocks_give_a_scripts_estimates_and_the_sandwich():
    markets, game = grouped(blocks.BLOCK + 100)
    estimator = dg.MaximumLikelihood(game)
    assert slots_of(estimator, markets) == 3
    fit = estimator.fit(markets)
    expected, errors = baselines.careful_fit(baselines.Problem.of(markets, fit.names, False))
    np.testing.assert_allclose(fit.estimates, expected, atol=1e-6)
    np.testing.assert_allclose(fit.std_errors, errors, rtol=0.25)
    influence = np.asarray(fit.influence)
    np.testing.assert_allclose(influence.T @ influence, fit.covariance, atol=1e-10)


def test_a_level_in_which_nobody_acts_is_named():
    rows = table().assign(region=np.arange(700) % 20)
    rows.loc[rows.region == 7, ["A", "B"]] = 0
    markets = dg.Markets.from_table(rows, "{player} ~ w + C(region)", players=["A", "B"])
    game = dg.BayesianGame(dg.LinearPayoff(markets, ["w", "region", "rivals"]))
    assert slots_of(estimator := dg.MaximumLikelihood(game, fixed={"rivals": -1.0}), markets) == 1
    with pytest.warns(dg.DiffgamesWarning, match=r"T\.7"):
        assert estimator.fit(markets).status == dg.Status.SEPARATION
