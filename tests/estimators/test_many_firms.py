"""Fits of games with pure equilibria."""

import warnings

import jax
import numpy as np
import pytest

import diffgames as dg
from benchmarks import datasets

pytestmark = pytest.mark.slow


def three_firms(rivals, shared=("rivals",), **params):
    """A game without a market effect, its markets, and the truth."""
    design = dg.designs.many_firm_entry(rivals, 3)
    markets = design.sampler(jax.random.key(0), 1000)
    payoff = dg.LinearPayoff(markets, ["size", "cost", *shared])
    game = dg.CompleteInformationGame(payoff, "action", pure=True)
    truth = {name: x for name, x in (design.params | params).items() if name in game.params}
    return game, game.with_params(truth).simulate(markets, 1), truth


def assert_near(fit, truth):
    assert fit.converged, fit.message
    assert all(abs(fit[name] - x) < 3.5 * fit.std_error(name) for name, x in truth.items())


@pytest.mark.parametrize("rivals", [-0.8, 0.5])
def test_likelihood_and_moments_find_either_sign_from_0(rivals, tmp_path):
    game, markets, truth = three_firms(rivals)
    fit = dg.MaximumLikelihood(game).fit(markets)
    assert_near(fit, truth)
    assert_near(dg.GMM(game).fit(markets), truth)
    assert fit.log_likelihood == pytest.approx(fit.game.log_likelihood(markets).sum())
    lower, _ = fit.game.probability_bounds(markets)
    assert fit.diagnostics["several_equilibria"] == pytest.approx(
        1 - np.sum(lower).item() / 1000, rel=0.1
    )
    alone = dg.counterfactual(fit, markets, markets.without("A"))
    assert alone["B"] * np.sign(rivals) < -3 * alone.std_error("B")
    fit.save(tmp_path / "fit")
    assert dg.load(tmp_path / "fit").game.log_likelihood(markets).sum() == pytest.approx(
        float(fit.log_likelihood)
    )


@pytest.mark.parametrize("share", [0.02, 0.2, 1.0])
def test_a_term_that_predicts_entry_perfectly_fails_the_fit(share):
    game, markets, _ = three_firms(-0.8)
    marked = markets.actions * (np.random.default_rng(0).uniform(size=(1000, 3)) < share)
    with pytest.warns(dg.DiffgamesWarning, match="No finite estimate"):
        fit = dg.MaximumLikelihood(game).fit(markets.with_term("cost", lambda _: marked))
    assert fit.status == dg.Status.SEPARATION


def test_quasi_bayes_agrees_with_the_likelihood():
    game, markets, _ = three_firms(-0.8)
    estimator = dg.MaximumLikelihood(game)
    fit, drawn = (
        estimator.fit(markets),
        dg.QuasiBayes(estimator, chains=2, draws=200).fit(markets, 0),
    )
    assert drawn.converged and np.all(
        np.abs(drawn.estimates - fit.estimates) < 0.4 * fit.std_errors
    )


def test_mixed_signs_are_estimated_given_an_equilibrium():
    effects = {
        "A.rivals": -1.5,
        "B.rivals": 1.5,
        "C.rivals": -1.0,
        "A.Intercept": 1.5,
        "B.Intercept": -1.5,
    }
    game, markets, truth = three_firms(-1.0, (), **effects)
    fit = dg.MaximumLikelihood(game).fit(markets)
    assert_near(fit, truth)
    none = fit.game.no_equilibrium_probability(markets).mean()
    assert none > 0.03 and fit.diagnostics["no_pure_equilibrium"] == pytest.approx(float(none))
    assert "no pure equilibrium" in fit.summary()


def test_the_count_needs_no_rule_unless_rivals_raise_profits():
    game, markets, truth = three_firms(-1.5)
    ordered = dg.CompleteInformationGame(
        game.payoff, "action", dg.Priority(["C", "B", "A"]), pure=True
    )
    markets = ordered.with_params(truth).simulate(markets, 2)
    slopes = {name: truth[name] for name in ("size", "cost", "rivals")}
    counting = dg.MaximumLikelihood(game, outcome="count")
    fit = counting.fit(markets)
    assert_near(fit, slopes)
    chances = np.asarray(ordered.with_params(fit.params).count_probabilities(markets))
    seen = chances[np.arange(1000), markets.actions.sum(1)]
    assert fit.log_likelihood == pytest.approx(np.log(seen).sum())
    with pytest.warns(dg.DiffgamesWarning, match="would rest on a selection rule"):
        counting.fit(three_firms(0.5)[1])


def test_the_count_likelihood_of_another_game(game, markets):
    fit = dg.MaximumLikelihood(game, outcome="count", fixed={"A.Intercept": 0.8}).fit(markets)
    chances = np.asarray(fit.game.count_probabilities(markets))[
        np.arange(400), markets.actions.sum(1)
    ]
    assert fit.converged and fit.log_likelihood == pytest.approx(np.log(chances).sum())


def test_the_six_airlines(reference):
    markets, game = datasets.pure_airlines()
    fit = dg.MaximumLikelihood(game).fit(markets)
    assert fit.converged and fit.log_likelihood == pytest.approx(-9426.944, abs=1e-3)
    expected = [0.1288, 0.5369, -0.3205, -0.5034, 1.2818]
    np.testing.assert_allclose(fit.estimates[6:], expected, atol=1e-4)


@pytest.mark.slow
@pytest.mark.xla_defaults  # as it runs for longer than it compiles
def test_a_simulated_fit_finds_mixed_signs_and_reports_its_noise():
    markets = dg.designs.many_firm_entry(n_firms=7).draw(0, 150)
    payoff = dg.LinearPayoff(markets, ["Intercept", "size", "cost"])
    game = dg.CompleteInformationGame(payoff, "action", pure=True, draws=16)
    known = {f"{firm}.rivals": -0.5 for firm in markets.players[1:]}
    known |= {"Intercept": 0.5, "size": 0.5, "cost": -1.0}
    markets = game.with_params(known | {"A.rivals": 0.4}).simulate(markets, 0)
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        fit = dg.MaximumLikelihood(game, fixed=known).fit(markets)
    warned = any("simulation is too coarse" in str(each.message) for each in raised)
    assert warned == (fit.diagnostics["simulation_shift"] > 0.25)
    assert fit.status == (dg.Status.TOO_COARSE if warned else dg.Status.CONVERGED)
    error = np.linalg.norm(fit.influence[:, fit.names.index("A.rivals")])
    assert abs(fit["A.rivals"] - 0.4) < 3 * error
    finer = dg.CompleteInformationGame(payoff, "action", pure=True, draws=64)
    grid = fit["A.rivals"] + error * np.array([-1.0, 0.0, 1.0])
    low, middle, high = (
        float(finer.with_params(known | {"A.rivals": x}).log_likelihood(markets).sum())
        for x in grid
    )
    moved = abs((high - low) / (2 * (low + high - 2 * middle)))
    assert fit.diagnostics["simulation_shift"] > 0 and "simulated" in fit.summary()
    assert float(fit.diagnostics["simulation_shift"]) == pytest.approx(moved, abs=0.15)
