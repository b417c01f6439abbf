"""Dynamic games' estimators against published estimates, plain scripts and finite differences."""

import jax
import numpy as np
import pytest

import diffgames as dg
from benchmarks import datasets, dynamic_scripts

pytestmark = pytest.mark.slow

EFFICIENT = [-0.1364, -0.1299, -0.1971, 0.1056, -0.1368, -8.8555], -1639.130
NESTED = [-0.1346, -0.1286, -0.1967, 0.1055, -0.1385, -8.8616], -1639.152


@pytest.mark.parametrize(
    ("kind", "published"),
    [
        (dg.EfficientPseudoLikelihood, EFFICIENT),
        (dg.MaximumLikelihood, EFFICIENT),
        (dg.PseudoLikelihood, NESTED),
    ],
)
def test_the_wholesale_clubs(reference, kind, published):
    panel, game = datasets.clubs()
    fit = kind(game).fit(panel)
    assert fit.converged and fit.diagnostics["unseen_states"] == 8
    assert not fit.diagnostics.get("drifted")
    np.testing.assert_allclose(fit.estimates, published[0], atol=5.1e-5)
    assert fit.log_likelihood == pytest.approx(published[1], abs=5.1e-4)
    if published is EFFICIENT:
        errors = [0.0299, 0.0307, 0.0290, 0.0085, 0.0294, 0.1702]
        np.testing.assert_allclose(fit.std_errors, errors, atol=5.1e-5)


def test_the_clubs_without_competition(reference, tmp_path):
    panel, game = datasets.clubs()
    dg.EfficientPseudoLikelihood(game).fit(panel).save(tmp_path / "clubs.npz")
    fit = dg.load(tmp_path / "clubs.npz")
    result = dg.counterfactual(fit, panel, params={"rivals": 0.0}, periods=12, start="first")
    for name, levels, digits in [
        ("path.mean", [0.3510, 0.4000], 4),
        ("long_run.firms", [2.031, 2.871], 3),
    ]:
        place = result.names.index(name)
        assert [round(float(x[place]), digits) for x in (result.before, result.after)] == levels
        assert 0 < result.std_error(name) < result[name]
    # The size moves by itself, so its long run is the transition's own.
    expected = np.linalg.matrix_power(np.asarray(game.states.transition[0]), 2**20)[0]
    found, sizes = result.long_run_distribution("pop"), np.asarray(panel.rows().column("pop"))
    np.testing.assert_allclose(found[["before", "after"]].T, [expected] * 2, atol=1e-6)
    np.testing.assert_allclose(found["data"], [np.mean(sizes == size) for size in found.index])
    shares = ", ".join(f"{share:.3f}" for share in expected)
    assert round(expected[-1], 2) == 0.96 and shares in repr(result)
    assert shares in dg.table(result).to_latex()


def test_rusts_buses(reference):
    panel, game = datasets.buses()
    fit = dg.EfficientPseudoLikelihood(game, fixed={"entry": 0.0}).fit(panel)
    np.testing.assert_allclose(fit.estimates[:2], [10.0750, -2.2930], atol=2e-4)
    assert fit.converged and fit.log_likelihood == pytest.approx(-163.584, abs=5e-4)


@pytest.fixture(scope="module")
def panel():
    design = dg.designs.dynamic_entry(firms=2)
    return design.game.simulate_panel(design.draw(0, 400), 0, 6)


def game_on(panel, discount=0.95):
    """With an estimated transition."""
    payoff = dg.LinearPayoff(panel, ["size", "rivals"], rivals="log")
    return dg.DynamicGame(payoff, dg.States(panel, ["size"]), discount)


@pytest.mark.parametrize(
    ("kind", "script"),
    [
        (dg.PseudoLikelihood, dynamic_scripts.npl),
        (dg.EfficientPseudoLikelihood, dynamic_scripts.epl),
    ],
)
def test_estimates_equal_those_of_plain_scripts(panel, kind, script):
    fit = kind(game := game_on(panel)).fit(panel)
    model = dynamic_scripts.Model(2, np.asarray(game.states.transition[0]))
    np.testing.assert_allclose(fit.estimates[:5], script(model, panel), atol=1e-6)
    assert "transition" not in fit.summary() and fit.errors.startswith("clustered")


@pytest.mark.parametrize(
    "kind",
    [
        dg.EfficientPseudoLikelihood,
        dg.PseudoLikelihood,
        lambda game: dg.PseudoLikelihood(game, 2),
        lambda game: dg.GMM(game, "one-step", moments=exactly_five),
    ],
)
@pytest.mark.filterwarnings("ignore:The counts are not whole")
def test_the_influence_follows_a_market_through_the_estimated_transition(panel, kind):
    estimator, step = kind(game_on(panel)), 1e-3 * np.random.default_rng(0).normal(size=2400)
    fit, up, down = (estimator.fit(panel.with_counts(2 + k * step)) for k in (0, 1, -1))
    assert fit.converged
    expected = (up.estimates - down.estimates) / 2
    np.testing.assert_allclose(step @ fit.influence, expected, rtol=2e-3, atol=1e-9)


@pytest.mark.parametrize(
    "kind", [dg.EfficientPseudoLikelihood, lambda game: dg.PseudoLikelihood(game, 2)]
)
def test_a_panel_with_no_finite_estimate_fails_and_names_the_cause(panel, kind):
    estimator, size = kind(game_on(panel)), panel.covariates[:, :, 1]
    acts, was_in = panel.actions > 0, panel.previous > 0
    for actions, cause in [
        (acts | was_in, "No firm ever leaves.*'entry'"),
        (acts & was_in, "No firm ever enters.*'entry'"),
        (size < 3, "predicts an action perfectly.*term of 'size' and"),
        ((size > 3) | (size == 3) & acts, "predicts an action perfectly.*term of 'size' and"),
        (size >= 4 - 2 * was_in, "predicts an action perfectly.*term of 'size' and"),
    ]:
        with pytest.warns(dg.DiffgamesWarning, match=cause):
            fit = estimator.fit(panel.with_actions(actions.astype(int)))
        assert fit.status == dg.Status.SEPARATION and np.isnan(fit.std_errors).all()
    # The other firm's exits are enough for a shared cost of entry.
    one_stays = acts | was_in & np.array([[True, False]])
    assert estimator.fit(panel.with_actions(one_stays.astype(int))).converged


def test_with_no_exits_a_fixed_cost_of_entry_gives_an_estimate(panel):
    staying = panel.with_actions(panel.actions | panel.previous)
    assert dg.PseudoLikelihood(game_on(panel), 1, fixed={"entry": -4.0}).fit(staying).converged


def exactly_five(game, markets):
    residuals = game.block_residuals(markets.rows())
    shared = markets.covariates[:, :, 1], markets.previous, markets.previous[:, ::-1]
    return jax.numpy.column_stack([residuals, *((residuals * x).sum(1) for x in shared)])


def test_with_no_future_it_is_the_static_game_with_a_term_for_entrants(panel):
    fit = dg.EfficientPseudoLikelihood(game_on(panel, 0.0)).fit(panel)
    markets = dg.Markets.from_arrays(
        panel.actions,
        np.dstack([panel.covariates, 1 - panel.previous]),
        players=panel.players,
        terms=[*panel.terms, "entry"],
        clusters=panel.clusters,
    )
    payoff = dg.LinearPayoff(markets, ["size", "entry", "rivals"], rivals="log")
    static = dg.MaximumLikelihood(dg.BayesianGame(payoff)).fit(markets)
    assert fit.converged and abs(fit.log_likelihood - static.log_likelihood) < 1e-8
    for name in static.names:
        assert fit[name] == pytest.approx(static[name], abs=1e-6)
        assert fit.std_error(name) == pytest.approx(static.std_error(name), rel=1e-5)


def test_where_best_replies_lead_away_from_the_data_epl_follows_them_and_npl_says_so():
    design = dg.designs.dynamic_duopoly("ii")
    markets = design.draw(0, 8000)
    with pytest.warns(dg.DiffgamesWarning, match="branch"):  # too few standard errors from one
        near = design.estimator.fit(markets)
    fit = design.estimator.fit(markets.with_counts(np.full(8000, 4.0)))
    assert fit.converged and fit["rivals"] == pytest.approx(near["rivals"], abs=1e-6)
    error = 2 * fit.std_error("rivals")  # that of the 8,000 distinct markets
    assert abs(fit["rivals"] + 2.4) < 3 * error < 0.2
    with pytest.warns(dg.DiffgamesWarning, match="EfficientPseudoLikelihood"):
        assert dg.PseudoLikelihood(design.estimator.game).fit(markets).status == dg.Status.UNSTABLE
    # One firm alone has a single, stable equilibrium, so a saddle must end on the way there.
    with pytest.warns(dg.DiffgamesWarning, match="vanishes"):
        assert np.isnan(dg.counterfactual(fit, markets, markets.without("1"))["2"])


@pytest.mark.xla_defaults  # its fits take longer than their compilation
def test_strong_competition_alone_is_not_taken_for_a_branching():
    # In this sample a rough eigenvalue jumps between nearby points, as if it had a huge error.
    design = dg.designs.dynamic_entry(rivals=-4.0)
    fits = [design.estimator.fit(design.draw(key, 1600)) for key in range(1000, 1030)]
    assert sum(not fit.converged for fit in fits) <= 1


def test_npl_gives_no_standard_errors_where_it_is_wrong():
    design = dg.designs.dynamic_duopoly("ii")
    estimator = dg.PseudoLikelihood(design.estimator.game)
    with pytest.warns(dg.DiffgamesWarning):
        fits = [estimator.fit(design.draw(key, 1000)) for key in range(150)]
    assert not any(fit.converged and fit.conf_int("rivals")[0] > -2.4 for fit in fits)
    assert any("a step of EPL" in fit.message for fit in fits)


@pytest.mark.filterwarnings("ignore::diffgames.DiffgamesWarning")
def test_epl_withholds_its_errors_near_a_branching_and_its_profile_has_an_interval():
    designs = dg.designs.dynamic_duopoly("i"), dg.designs.dynamic_duopoly("ii")
    estimator = designs[1].estimator
    far, near = ([estimator.fit(each.draw(key, 1000)) for key in range(60)] for each in designs)
    assert sum(not fit.converged for fit in far) <= 3
    # With no check, a sixth of these intervals miss.
    assert sum(abs(fit["rivals"] + 2.4) > 1.96 * fit.std_error("rivals") for fit in near) <= 4
    key = int(np.argmax([abs(fit["rivals"] + 2.4) for fit in near]))
    assert near[key].status == dg.Status.WEAKLY_IDENTIFIED and np.isnan(near[key].std_errors).all()
    assert "profile_intervals" in near[key].message
    low, high = dg.profile_intervals(estimator, designs[1].draw(key, 1000), "rivals").conf_int()
    assert -4 < low < near[key]["rivals"] < high < -1


def test_a_well_identified_profile_is_walds_interval_with_the_estimated_transition(panel):
    estimator = dg.EfficientPseudoLikelihood(game_on(panel))
    fit, found = estimator.fit(panel), dg.profile_intervals(estimator, panel, "entry")
    reach = 0.15 * fit.std_error("entry")
    np.testing.assert_allclose(found.conf_int(), fit.conf_int("entry"), atol=reach)
