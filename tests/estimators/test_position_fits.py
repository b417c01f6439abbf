"""Fits of dynamic games beyond in and out, against reference values and invariances."""

import jax
import numpy as np
import pytest

import diffgames as dg
from benchmarks import datasets
from diffgames.numerics import sandwich

pytestmark = pytest.mark.slow

EPL = dg.EfficientPseudoLikelihood
ERRORS = [0.02274, 0.01899, 0.00603, 0.01066, 0.01327]
# By `entry`, or with `opening`: estimates, their errors, the log-likelihood, profits and values.
BURGERS = {
    0.0: ([-0.23664, -0.32804, 0.04121, -0.02828, 0.09221], ERRORS, -880.41653),
    -4.0: ([-0.03664, -0.12804, 0.04121, -0.02828, 0.09221], ERRORS, -880.41653),
    "opening": (
        [-0.24642, -0.33706, 0.04111, -0.02698, 0.09207, 0.13384],
        [0.03166, 0.02868, 0.00613, 0.01093, 0.01345, 0.28324],
        -880.30480,
    ),
}
EARNED = {
    0.0: [-0.09126, -0.03745, 1.44788, 1.52232],
    -4.0: [-0.17300, -0.20296, 4.48674, 2.74128],
    "opening": [-0.08983, -0.03272, 1.34955, 1.48802],
}


@pytest.mark.parametrize("columns", [(0.0, -4.0), ("opening",)])
def test_the_burger_chains_stores(reference, columns, tmp_path):
    panel, game = datasets.burgers("opening" in columns)
    for column in columns:
        estimates, errors, log_likelihood = BURGERS[column]
        for kind in (EPL, dg.MaximumLikelihood):
            fit = kind(game, fixed={"entry": 0.0 if column == "opening" else column}).fit(panel)
            assert fit.converged and fit.log_likelihood == pytest.approx(log_likelihood, abs=6e-6)
            np.testing.assert_allclose(fit.estimates[:-1], estimates, atol=6e-6)
            plain = sandwich.covariance(fit.influence, panel.counts, panel.clusters)
            np.testing.assert_allclose(np.sqrt(plain.diagonal()[:-1]), errors, atol=6e-6)
        fit.save(tmp_path / "fit")
        loaded = dg.load(tmp_path / "fit", classes=[datasets.Opening])
        result = dg.counterfactual(loaded, panel, params={"rivals": 0.0}, periods=2)
        names = [f"{stem}.{who}" for stem in ("profit", "value") for who in ("mcd", "bk")]
        before = [result.before[result.names.index(name)] for name in names]
        np.testing.assert_allclose(before, EARNED[column], atol=6e-6)
        assert all(0 < result.std_error(name) < -result[name] / 4 for name in names[2:])
    assert dg.plot.paths(result).axes[0].get_ylabel() == "Expected number of units"


def test_epl_stays_at_the_published_audience_costs(reference):
    panel, game, published, chances = datasets.audience_costs()
    game = game.with_params(published).with_probabilities(game.every_state(panel, None), chances)
    with pytest.warns(dg.DiffgamesWarning, match="branch"):  # many equilibria nearly vanish
        fit = EPL(game, start=published).fit(panel)
    assert fit.log_likelihood == pytest.approx(-8190.52614, abs=6e-6)
    np.testing.assert_allclose(fit.estimates, list(published.values()), atol=1e-6)


def test_the_clubs_at_each_discount_and_a_free_one_at_its_bound(reference):
    panel, game = datasets.clubs()
    expected = {
        0.0: (-1636.9859, [0.6245, 0.6605, -0.1892, 1.1239, -1.2016, -8.7920]),
        0.5: (-1637.1176, [0.2147, 0.2357, -0.2097, 0.5921, -0.6507, -8.7988]),
        0.9: (-1638.2163, [-0.1011, -0.0924, -0.2050, 0.1614, -0.1985, -8.8345]),
        0.99: (-1641.3333, [-0.1611, -0.1576, -0.1852, 0.0591, -0.0818, -8.8876]),
    }
    games = [(x, dg.DynamicGame(game.payoff, game.states, x)) for x in expected]
    games.append((0.0, dg.DynamicGame(game.payoff, game.states, 0.95, estimate=["discount"])))
    for discount, own in games:
        fit = EPL(own).fit(panel)
        assert fit.converged and fit.log_likelihood == pytest.approx(
            expected[discount][0], abs=6e-5
        )
        np.testing.assert_allclose(fit.estimates[:6], expected[discount][1], atol=6e-5)
    assert fit["discount"] == 0 and fit.diagnostics["at_bound"][-1]


@pytest.fixture(scope="module")
def stores():
    design = dg.designs.dynamic_stores()
    return design, design.game.simulate_panel(design.draw(0, 600), 0, 4)


@pytest.mark.parametrize("kind", [dg.PseudoLikelihood, dg.GMM])
def test_the_other_estimators_take_three_positions(stores, kind):
    design, panel = stores
    fit = kind(design.estimator.game).fit(panel)
    assert fit.converged and not fit.diagnostics["misfit"]
    assert (abs(fit.estimates - design.game.param_vector()) < 3 * fit.std_errors).all()


def test_a_free_scrap_value_only_renames_an_entry_cost_and_rents(stores):
    design, panel = stores
    game = design.estimator.game
    known = design.estimator.fit(panel)
    free = dg.DynamicGame(game.payoff, game.states, 0.9, moves="step", estimate=["scrap"])
    fit = EPL(free, fixed={"entry": -2.0}).fit(panel)
    returned = known["entry"] + 2.0
    assert fit["scrap"] == pytest.approx(returned, abs=1e-6)
    assert fit["1.Intercept"] == pytest.approx(known["1.Intercept"] + 0.1 * returned, abs=1e-6)
    assert fit.std_error("scrap") == pytest.approx(known.std_error("entry"), rel=1e-5)

    # Two types of market that the terms do not show.
    rich, poor = (
        design.game.with_params({"size": x}).simulate_panel(design.draw(0, 600), 1, 4)
        for x in (1.0, 0.2)
    )
    mixed = jax.tree.map(
        lambda x, y: np.concatenate([x[:1200], y[1200:]]) if x.ndim else x, rich, poor
    )
    with_types = design.estimator.fit(mixed)
    assert with_types.diagnostics["misfit_p_value"] < 1e-6 < known.diagnostics["misfit_p_value"]
    assert "lasting type of market" in with_types.summary()


def test_three_like_firms_give_the_fit_of_three_named_ones():
    design = dg.designs.dynamic_like_firms(3)
    panel = design.game.simulate_panel(design.draw(0, 500), 0, 3)
    named = panel._replace(alike=False)
    payoff = dg.LinearPayoff(named, [*named.terms, "rivals"])
    states = dg.States(named, ["demand"], design.game.states.transition)
    fits = [
        design.estimator.fit(panel),
        EPL(dg.DynamicGame(payoff, states, 0.9, exit="final")).fit(named),
    ]
    assert fits[0].converged and fits[0].diagnostics["states"] == 30
    for field in ("estimates", "std_errors", "log_likelihood"):
        np.testing.assert_allclose(*(getattr(fit, field) for fit in fits), rtol=1e-6)
    like, own = (
        dg.counterfactual(x, y, params={"entry": -2.0}, periods=2)
        for x, y in zip(fits, (panel, named), strict=True)
    )
    for name in like.names:
        each = (
            [own[name.replace("firm", who)] for who in "123"]
            if name.endswith("firm")
            else own[name]
        )
        assert like[name] == pytest.approx(np.mean(each), abs=1e-6)
    moments = dg.GMM(design.estimator.game).fit(panel)
    assert (abs(moments.estimates - fits[0].estimates) < fits[0].std_errors).all()
