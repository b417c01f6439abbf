import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffgames as dg
from diffgames.estimators.simulated import importance
from diffgames.experiments.designs.complete import complete_entry

DESIGN = complete_entry()


@pytest.fixture(scope="module")
def sample():
    return DESIGN.draw(0, 600)


def assert_recovers(fit, truth):
    assert fit.converged, fit.message
    for name, value in truth.items():
        assert abs(fit[name] - value) <= 3 * fit.std_error(name), name


@pytest.mark.slow
def test_defaults_travel_from_the_private_fit_to_errors_near_the_bound(sample, tmp_path):
    estimator = dg.SimulatedMoments(DESIGN.game)
    fit = estimator.fit(sample, 1)
    assert_recovers(fit, DESIGN.params)
    ratios = fit.std_errors / (np.array([0.123, 0.763, 0.102]) * np.sqrt(2000 / 600))
    assert np.all((ratios > 0.6) & (ratios < 1.6)) and fit.diagnostics["rounds"] > 3
    assert "of which effective" in str(fit) and fit.diagnostics["incomplete_lists"] == 0
    # The true values in the game that it was given played no part.
    np.testing.assert_array_equal(DESIGN.estimator.fit(sample, 1).estimates, fit.estimates)
    fit.save(tmp_path / "fit.npz")
    np.testing.assert_array_equal(
        dg.load(tmp_path / "fit.npz").details.proposal, fit.details.proposal
    )

    # With one value of x there are three probabilities, of which symmetry leaves two.
    with pytest.warns(dg.DiffgamesWarning, match="rank condition"):
        blank = DESIGN.game.simulate(sample.with_term("x", lambda x: 0 * x + 0.5), 2)
        failed = estimator.fit(blank, 1)
    assert failed.status == dg.Status.NOT_IDENTIFIED and "'rivals'" in failed.message


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::diffgames.DiffgamesWarning")
def test_the_published_estimator_works_near_its_proposal_and_collapses_far_from_it():
    design = complete_entry(rivals=-2.0)
    markets = design.draw(0, 600)

    def published(x):
        return dg.SimulatedMoments(
            design.game,
            64,
            instruments=lambda m: jnp.column_stack([jnp.ones(m.n_markets), m.covariates[:, :, 0]]),
            rounds=1,
            normalise=False,
            start={"x": x, "rivals": -2.0},
            fixed={"selection.pure": -1.0},
        ).fit(markets, 1)

    near = published(1.9)
    assert_recovers(near, design.params)
    assert near.diagnostics["j_degrees"] == 7 and near.diagnostics["j_p_value"] > 0.001
    assert not published(-2.0).converged


@pytest.mark.slow
def test_collapsed_weights_are_a_failure_and_gradients_pass_through_a_fit():
    design = complete_entry(rivals=-2.0)
    markets, fixed = design.draw(0, 600), {"x": 2.0, "selection.pure": -1.0}

    def estimate(counts, start):
        estimator = dg.SimulatedMoments(design.game, rounds=1, start={"rivals": start}, fixed=fixed)
        fit = estimator.fit(markets.with_counts(counts), 1)
        return fit["rivals"], fit

    slopes = jax.jit(jax.grad(estimate, has_aux=True))
    gradient, fit = slopes(markets.counts, -2.0)
    np.testing.assert_allclose(gradient, fit.influence[:, 1], atol=1e-7)
    assert slopes(markets.counts, 0.5)[1].status == dg.Status.COLLAPSED_WEIGHTS


@pytest.mark.slow
def test_the_likelihood_fails_with_few_draws_and_finds_a_market_effect():
    design = complete_entry(rivals=-2.0)
    game = dg.CompleteInformationGame(design.game.payoff, market_effect=True)
    game = game.with_params({"market_effect": 1.0})
    markets = game.simulate(design.sampler(jax.random.key(0), 1200), 1)
    with pytest.warns(dg.DiffgamesWarning, match="simulated likelihood is biased"):
        fit = dg.SimulatedLikelihood(game, 64, start={"x": 1.0, "rivals": -1.0}).fit(markets, 2)
    assert fit.status == dg.Status.TOO_COARSE and np.isnan(fit.std_errors).all()
    errors = np.linalg.norm(fit.influence, axis=0)
    assert np.all(np.abs(fit.estimates - game.param_vector()) <= 3 * errors)


@pytest.mark.slow
def test_a_simulated_likelihood_fails_on_outcomes_that_no_draw_played():
    design = complete_entry(-2.0)
    markets = design.draw(0, 300)
    estimator = dg.SimulatedLikelihood(dg.CompleteInformationGame(design.game.payoff), 128)
    assert not estimator.fit(markets, 0).diagnostics["too_rare"]

    # Nobody enters the two best markets.
    actions = np.array(markets.actions)
    actions[np.argsort(-markets.covariates[:, :, 0].min(1))[:2]] = 0
    with pytest.warns(dg.DiffgamesWarning) as caught:
        fit = estimator.fit(markets.with_actions(actions), 0)
    assert not fit.converged and any("too unlikely" in str(each.message) for each in caught)
    # Each costs the log of an eighth of a draw in 128, and then of one in 32 times as many.
    assert fit.diagnostics["rare_change"] == pytest.approx(-2 * np.log(32), abs=0.7)


@pytest.mark.parametrize("kind", ["SimulatedMoments", "SimulatedLikelihood"])
def test_bad_input_gives_the_remedy(kind, markets, game):
    estimator, complete = getattr(dg, kind), dg.CompleteInformationGame(game.payoff)
    with pytest.raises(dg.DataError, match=r"key=jax\.random\.key"):
        estimator(complete).fit(markets)
    with pytest.raises(dg.DataError, match="shock_per='profile'"):
        estimator(dg.CompleteInformationGame(game.payoff, "action"))
    with pytest.raises(dg.DataError, match="Use MaximumLikelihood"):
        estimator(game)
    with pytest.raises(dg.DataError, match="at least 8"):
        estimator(complete, 2)
    with pytest.raises(dg.DataError, match=r"Use draws=\d+") as refusal:
        estimator(complete, 10**9).fit(markets, 0)
    most = int(re.search(r"draws=(\d+)", str(refusal.value))[1])
    estimator(complete, most)._check(markets)
    with pytest.raises(dg.DataError):
        estimator(complete, most + 2)._check(markets)


@pytest.mark.slow
def test_lists_of_equilibria_that_may_be_short_fail_the_fit(monkeypatch):
    """Some drawn games are marked, as the solver marks one that it could not finish."""
    draw = importance.draw

    def marked(*arguments, **options):
        sample = draw(*arguments, **options)
        complete = jnp.arange(len(sample.games.complete)) % 10 > 0
        return eqx.tree_at(lambda x: x.games.complete, sample, complete)

    monkeypatch.setattr(importance, "draw", marked)
    design = complete_entry(rivals=-2.0)
    estimator = dg.SimulatedMoments(design.game, 30, fixed={"selection.pure": -1.0})
    with pytest.warns(dg.DiffgamesWarning, match="were not listed"):
        fit = estimator.fit(design.draw(0, 300), 0)
    assert fit.status == dg.Status.ASSUMPTION_FAILS and np.isnan(fit.std_error("rivals"))
