"""Defaults that a fit refines, against a probit: one player's normal effect only rescales it."""

import jax
import numpy as np
import pytest
from scipy import optimize, special

import diffgames as dg
from benchmarks.studies import bins
from diffgames.estimators import quasi_bayes
from diffgames.experiments.designs.design import layout, unplayed
from diffgames.games import quadrature
from diffgames.parameters import replaced
from tests.games.test_dynamic import towns

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::diffgames.DiffgamesWarning")]

N = 400


def sampler(key, n_markets):
    return unplayed(["A"], x=4 * jax.random.normal(key, (n_markets, 1)))


def game(**rule):
    payoff = dg.LinearPayoff(layout(sampler))
    return dg.BayesianGame(payoff, dg.Normal(), market_effect=True, **rule)


def estimator(**rule):
    """Gauss-Hermite nodes, as in old fits' games, are too few far sooner than adapted ones."""
    return dg.MaximumLikelihood(replaced(game(**rule), quadrature="hermite"), fixed={"A.x": 1.0})


def design(deviation):
    return dg.designs.Design(sampler, game().with_params({"A.x": 1.0, "market_effect": deviation}))


def probit(markets):
    """The deviation at the exact maximum, and the log-likelihood there."""
    signed = np.asarray(markets.covariates[:, 0, 0] * (2 * markets.actions[:, 0] - 1))

    def loss(deviation):
        return -special.log_ndtr(signed / np.hypot(1, deviation)) @ np.asarray(markets.counts)

    found = optimize.minimize_scalar(loss, bounds=(0, 100), options={"xatol": 1e-8})
    return found.x, -found.fun


@pytest.fixture(scope="module")
def hard():
    return design(4.0).draw(0, N)


def test_a_default_is_refined_until_it_gives_the_exact_maximum(hard, tmp_path):
    fit, (deviation, highest) = estimator().fit(hard), probit(hard)
    assert fit.converged and fit.game.nodes > 31 and f"nodes={fit.game.nodes}" in str(fit)
    assert fit.log_likelihood == pytest.approx(highest, abs=0.01)
    assert fit["market_effect"] == pytest.approx(deviation, abs=0.01)
    fit.save(tmp_path / "fit")
    assert str(dg.load(tmp_path / "fit")) == str(fit)
    easy = estimator().fit(design(1.0).draw(0, N))
    assert easy.converged and easy.game.nodes == 31 and "refined" not in str(easy)


def test_a_size_that_was_set_or_is_traced_or_is_at_its_limit_fails(hard, monkeypatch):
    with pytest.warns(dg.DiffgamesWarning, match="too coarse.*nodes="):
        given = estimator(nodes=31).fit(hard)
    traced = jax.jit(estimator().fit)(hard)
    monkeypatch.setattr(quadrature.more_nodes, "__defaults__", (63,))
    limited = estimator().fit(design(8.0).draw(0, N))
    for fit, nodes in ((given, 31), (traced, 31), (limited, 63)):
        assert fit.status == dg.Status.TOO_COARSE and fit.game.nodes == nodes
        assert np.isnan(fit.std_error("market_effect"))


def test_a_wrapped_estimator_is_refined(hard):
    fit = dg.QuasiBayes(estimator(), chains=2, draws=300, warmup=50).fit(hard, 0)
    assert fit.converged and fit.game.nodes > 31
    assert fit.details.mode[-1] == pytest.approx(probit(hard)[0], abs=0.01)


def test_a_study_redoes_coarse_replications_whatever_its_chunks(tmp_path):
    truth, options = design(3.5), dict(n_markets=N, key=0)
    both = {"default": estimator(), "given": estimator(nodes=31)}
    study = dg.monte_carlo(truth, both, replications=8, **options)
    assert study["default"].converged.all()
    assert set(study["given"].status) == {dg.Status.CONVERGED, dg.Status.TOO_COARSE}
    keys = (jax.random.split(jax.random.fold_in(jax.random.key(0), r), 3)[0] for r in range(8))
    exact = [probit(truth.draw(key, N))[0] for key in keys]
    np.testing.assert_allclose(study["default"].estimates[:, -1], exact, atol=0.02)

    options |= dict(checkpoint=tmp_path / "study", chunk_size=3)
    dg.monte_carlo(truth, both, replications=4, **options)
    resumed = dg.monte_carlo(truth, both, replications=8, **options)
    np.testing.assert_array_equal(resumed["default"].estimates, study["default"].estimates)


def test_a_bootstrap_redoes_resamples_that_need_more_nodes_than_the_sample():
    samples = (design(3.0).draw(key, N) for key in range(20))
    markets = next(
        x for x in samples if probit(x)[0] > 2.9 and estimator(nodes=31).fit(x).converged
    )
    default, given = (
        dg.bootstrap(each, markets, key=0, replications=20)
        for each in (estimator(), estimator(nodes=31))
    )
    assert default.converged.all() and dg.Status.TOO_COARSE in given.status
    np.testing.assert_allclose(default.draws[given.converged], given.draws[given.converged])


def test_diverging_chains_take_shorter_steps(monkeypatch):
    """The log odds are those of Beta(100, 1900). Steps that are tuned too long diverge."""
    monkeypatch.setattr(quasi_bayes, "ACCEPTANCE", (0.05, 0.9))
    markets = dg.Markets.from_arrays((np.arange(2000) < 100)[:, None], np.ones((2000, 1, 1)))
    chains = dg.QuasiBayes(dg.MaximumLikelihood(dg.BayesianGame(dg.LinearPayoff(markets))))
    traced = jax.jit(chains.fit)(markets, jax.random.key(0))
    assert traced.status == dg.Status.TOO_COARSE and traced.details.divergent.mean() > 0.02
    fit = chains.fit(markets, 0)
    assert fit.converged and "refined to acceptance=0.9" in str(fit)
    assert fit.estimates[0] == pytest.approx(special.digamma(100) - special.digamma(1900), abs=0.02)


def test_bins_fail_a_dynamic_fit_if_they_move_it_from_the_fit_with_none():
    game, like = bins.truth(points=15)
    first = jax.tree.map(lambda x: x[np.zeros(500, int)] if x.ndim else x, like)

    def fitted(panel, **options):
        dynamic = dg.DynamicGame(game.payoff, dg.States(panel, ["income"], **options), 0.9)
        return dg.EfficientPseudoLikelihood(dynamic).fit(panel)

    panel = game.simulate_panel(first, 0, 8, stationary=True)
    exact, coarse = fitted(panel), fitted(panel, bins={"income": 4})
    assert exact.converged and "binning_shift" not in exact.diagnostics
    assert coarse.status == dg.Status.TOO_COARSE and "more bins=" in coarse.message
    moves = np.abs(coarse.estimates[:4] - exact.estimates[:4]) / exact.std_errors[:4]
    # The move in one sample is noisy. `benchmarks.accuracy bins` compares their means.
    assert moves.max() / 2 < coarse.diagnostics["binning_shift"] < 2 * moves.max()
    # The same bins cost nothing where the term hardly matters.
    panel = game.with_params({"income": 0.05}).simulate_panel(first, 0, 8, stationary=True)
    assert fitted(panel, bins={"income": 4}).converged


def test_a_transition_is_never_guessed():
    table, _ = towns()
    table.loc[table["size"] == 3, "in0"] = 1
    layout = dict(players=["0", "1"], market="town", period="year")
    panel = dg.Markets.from_table(table, "in{player} ~ size", **layout)

    def fitted(**options):
        states = dg.States(panel, ["size"], values={"size": [1, 2, 3, 4]}, **options)
        dynamic = dg.DynamicGame(dg.LinearPayoff(panel, ["size", "rivals"]), states, 0.9)
        return dg.PseudoLikelihood(dynamic, steps=1, fixed={"rivals": 0.0}).fit(panel)

    each, pooled = fitted(by_profile=True), fitted()
    assert each.status == dg.Status.ASSUMPTION_FAILS and "follows 2 pairs" in each.message
    assert pooled.converged and pooled.diagnostics["never_left"] == 1
    with pytest.raises(dg.DataError, match=r"follow size = 4.*transition="):
        dg.counterfactual(pooled, panel, panel.with_term("size", lambda x: x + 1))
