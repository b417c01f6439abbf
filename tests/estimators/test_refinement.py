"""Defaults that a fit refines, against a probit: one player's normal effect only rescales it."""

import jax
import numpy as np
import pytest
from scipy import optimize, special

import diffgames as dg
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


def test_bins_that_lose_much_of_a_term_fail_a_dynamic_fit():
    table, panel = towns(terms="income")
    states = dg.States(panel, ["income"], bins={"income": 2})
    dynamic = dg.DynamicGame(dg.LinearPayoff(panel, ["income", "rivals"]), states, 0.9)
    fit = dg.PseudoLikelihood(dynamic, steps=1, fixed={"rivals": 0.0}).fit(panel)
    income = table.income[table.year > 0]
    lost = (income - income.groupby(income >= income.median()).transform("mean")).var()
    assert fit.diagnostics["variance_lost"] == pytest.approx(lost / income.var(), rel=0.02)
    assert fit.status == dg.Status.TOO_COARSE and "more bins=" in fit.message
