"""Fits of players without names, and of effects across actions, against references."""

import json

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import diffgames as dg
from benchmarks import datasets, peer_scripts
from benchmarks.studies.peers import as_arrays
from diffgames.cli.app import app
from diffgames.estimators.ccp import rounds
from diffgames.numerics import sandwich

pytestmark = pytest.mark.slow

ML = dg.MaximumLikelihood


def assert_reference(fit, log_likelihood, estimates, places=slice(None)):
    assert fit.converged and fit.log_likelihood == pytest.approx(log_likelihood, abs=6e-5)
    np.testing.assert_allclose(np.asarray(fit.estimates)[places], estimates, atol=1e-4)


def multiplier(fit, villages):
    found = dg.counterfactual(fit, villages, villages.with_term("electricity", lambda _: 1.0))
    return [found.before[0], found.after[1], found.after[0]], found["loan"] / found["loan.direct"]


def test_the_villages_with_their_intercepts(reference):
    villages, game = datasets.villages()
    fit, shown = ML(game).fit(villages), [0, *range(-5, 0)]
    assert_reference(fit, -3376.8087, [-1.7488, -0.0928, -0.0886, 0.1656, 0.4658, 1.5950], shown)
    errors = np.sqrt(fit.inverse_hessian.diagonal())[np.array(shown)]
    np.testing.assert_allclose(errors, [0.2217, 0.0302, 0.0327, 0.1244, 0.0890, 0.8057], atol=1e-4)
    np.testing.assert_allclose(fit.std_errors, peer_scripts.fit(*as_arrays(villages))[1], rtol=1e-3)
    levels, ratio = multiplier(fit, villages)
    np.testing.assert_allclose(levels, [0.145584, 0.147053, 0.147377], atol=1e-6)
    assert ratio == pytest.approx(1.2206, abs=1e-4)
    assert "Markets: 38   Players: 8622" in fit.summary()


def test_the_villages_with_one_intercept_under_the_least_equilibrium(reference):
    villages, game = datasets.villages("rooms + beds + electricity + leader", dg.LeastEquilibrium())
    fit = ML(game).fit(villages)
    assert_reference(fit, -3536.3441, [-2.2189, -0.1182, -0.0947, 0.0906, 0.3575, 4.5917])
    several = fit.predict(villages).index[np.asarray(fit.game.has_several(villages))]
    assert several.unique("village").tolist() == [19, 20, 21, 23]
    assert fit.diagnostics["multiple_equilibria"] == 4


def test_the_hospitals_scanners(reference):
    hospitals, game = datasets.hospitals()
    fit = ML(game).fit(hospitals)
    assert_reference(fit, -5611.4529, [-0.1652, 0.9504, 1.6573, -0.4400], slice(-4, None))
    errors = sandwich.covariance(fit.influence, hospitals.counts, hospitals.clusters).diagonal()
    np.testing.assert_allclose(errors[-4:] ** 0.5, [0.5429, 0.3457, 0.5927, 0.5292], rtol=1e-3)
    assert fit.diagnostics["peer_markets"] == 1457 and fit.diagnostics["unproved"] == 0


@pytest.mark.parametrize(
    ("across", "log_likelihood", "effects"),
    [
        (False, -1262.9284, [2.7033, -5.1631]),
        (None, -1252.3908, [1.9448, -0.5507, 9.3633, 10.0561]),
    ],
)
def test_lowes_and_home_depot(reference, across, log_likelihood, effects):
    path = reference / "data/lowes_homedepot_2020/entry_loc3_w_filter.csv"
    formula = "np.minimum({player}, 2) ~ log(population / 10000)"
    markets = dg.Markets.from_table(path, formula, players=["HD", "LOW"])
    payoff = dg.LinearPayoff(markets, ["rivals"], across=across)
    fit = ML(dg.BayesianGame(payoff, selection=dg.BestReplyPath())).fit(markets)
    assert_reference(fit, log_likelihood, effects, slice(-len(effects), None))


@pytest.fixture(scope="module")
def named(design, markets):
    """The usual two firms, made alike."""
    payoff = dg.LinearPayoff(markets, ["Intercept", "size", "cost", "rivals"])
    return ML(dg.BayesianGame(payoff)).fit(markets)


@pytest.fixture(scope="module")
def table(markets):
    terms = pd.DataFrame(np.asarray(markets.covariates).reshape(800, 3), columns=markets.terms)
    return terms.assign(y=np.ravel(markets.actions), who=np.arange(800), town=np.arange(800) // 2)


@pytest.fixture(scope="module")
def pairs(table):
    links = np.arange(800).reshape(400, 2)
    options = dict(
        market="town", player="who", alike=True, links=dict(a=links[:, 0], b=links[:, 1])
    )
    return dg.Markets.from_table(table, "y ~ size + cost", **options)


@pytest.fixture(scope="module")
def unnamed(pairs):
    return ML(dg.BayesianGame(dg.LinearPayoff(pairs))).fit(pairs)


def test_a_complete_graph_gives_the_named_players_fit_and_effects(
    markets, named, pairs, unnamed, tmp_path
):
    unnamed.save(tmp_path / "fit")
    fit = dg.load(tmp_path / "fit")
    np.testing.assert_allclose(fit.estimates, named.estimates, atol=1e-7)
    by_market = unnamed.influence.reshape(400, 2, -1).sum(1)
    np.testing.assert_allclose(by_market, named.influence, atol=1e-7)
    own, theirs = (dg.marginal_effects(*x, ["size"]) for x in ((fit, pairs), (named, markets)))
    total, direct, through = np.reshape(theirs.estimates, (2, 3)).mean(0)
    np.testing.assert_allclose(own.estimates, [total, direct, through, total / direct], atol=1e-7)


@pytest.mark.parametrize("kind", [dg.EfficientPseudoLikelihood, dg.PseudoLikelihood])
def test_the_iterated_estimators_give_the_named_players_too(kind, markets, named, pairs, unnamed):
    own, theirs = kind(unnamed.game).fit(pairs), kind(named.game).fit(markets)
    assert own.converged
    np.testing.assert_allclose(own.estimates, theirs.estimates, atol=1e-6)
    np.testing.assert_allclose(
        own.influence.reshape(400, 2, -1).sum(1), theirs.influence, atol=1e-6
    )


@pytest.mark.parametrize("kind", [dg.GMM, lambda game: dg.PseudoLikelihood(game, steps=1)])
def test_the_others_come_near_the_likelihood(kind, pairs, unnamed):
    fit = kind(unnamed.game).fit(pairs)
    assert fit.converged and np.all(np.abs(fit.estimates - unnamed.estimates) < unnamed.std_errors)
    np.testing.assert_allclose(fit.std_errors, unnamed.std_errors, rtol=0.25)


def test_the_two_step_estimator_has_no_errors_where_its_beliefs_mislead_it():
    design = dg.designs.locations()
    with pytest.warns(dg.DiffgamesWarning, match="first beliefs.*EfficientPseudoLikelihood"):
        fit = dg.PseudoLikelihood(design.estimator.game, steps=1).fit(design.draw(0, 100))
    assert fit["rivals[same]"] > 0 > design.params["rivals[same]"]
    assert np.isnan(fit.std_errors).all()


def test_rounds_that_fail_do_not_vouch_for_the_first_beliefs(pairs, unnamed, monkeypatch):
    settle = rounds.settle

    def failed(cells, efficient, start, *rest):
        end = settle(cells, efficient, start, *rest)
        return end._replace(optimum=start._replace(status=dg.Status.STALLED))

    monkeypatch.setattr(rounds, "settle", failed)
    with pytest.warns(dg.DiffgamesWarning, match="Further rounds from this estimate failed"):
        fit = dg.PseudoLikelihood(unnamed.game, steps=1).fit(pairs)
    assert np.isnan(fit.std_errors).all()


def test_a_mixture_of_peers_is_that_of_named_players(markets, named, pairs, unnamed):
    own, theirs = (dg.Mixture(x.game).with_params({"shift": 2.0}) for x in (unnamed, named))
    found = own.log_likelihood(pairs).reshape(400, 2).sum(1)
    np.testing.assert_allclose(found, theirs.log_likelihood(markets), atol=1e-6)
    found = own.choice_probabilities(pairs).reshape(400, 2, 2)
    np.testing.assert_allclose(found, theirs.choice_probabilities(markets), atol=1e-6)


def test_with_no_rule_a_counterfactual_gives_the_range_over_equilibria(pairs, unnamed):
    strong = {"Intercept": -3.0, "size": 0.0, "cost": 0.0, "rivals": 6.0}
    with pytest.warns(dg.DiffgamesWarning, match="No selection rule"):
        found = dg.counterfactual(unnamed, pairs, params=strong)
    low, high = jnp.array(found.range("y")) + found.before[0]
    assert low == pytest.approx(1 / (1 + np.exp(3 - 6 * low))) and low + high == pytest.approx(1)
    assert low < 0.1 and np.isnan(found["y"])


def test_with_no_rule_whole_markets_are_set_aside_or_the_rules_are_named(pairs, unnamed):
    truth = {"Intercept": -2.5, "size": 2.0, "cost": -2.0, "rivals": 5.0}
    least = dg.BayesianGame(unnamed.game.payoff, selection=dg.LeastEquilibrium())
    fit = ML(unnamed.game).fit(least.with_params(truth).simulate(pairs, 0))
    used = np.reshape(fit.used, (400, 2))
    assert fit.converged and (used[:, 0] == used[:, 1]).all() and not used.all()
    assert abs(fit["rivals"] - 5) < 3 * fit.std_error("rivals")
    with pytest.warns(dg.DiffgamesWarning, match="such as dg.LeastEquilibrium"):
        ML(unnamed.game, fixed={"Intercept": -3.0, "size": 0.0, "rivals": 6.0}).fit(pairs)


def test_the_command_line_reads_links(table, unnamed, tmp_path):
    table.assign(y=table.y.map({0: "no", 1: "yes"})).to_csv(tmp_path / "people.csv")
    (tmp_path / "links.csv").write_text("a,b\n" + "".join(f"{k},{k ^ 1}\n" for k in range(800)))
    flags = [
        "--market",
        "town",
        "--player",
        "who",
        "--alike",
        "--action-names",
        "no,yes",
        "--json",
        "--links",
    ]
    command = ["fit", str(tmp_path / "people.csv"), "-f", "y ~ size + cost", *flags]
    report = json.loads(CliRunner().invoke(app, [*command, str(tmp_path / "links.csv")]).stdout)
    assert (report["n_markets"], report["n_players"]) == (400, 800)
    assert report["params"]["rivals"]["estimate"] == pytest.approx(unnamed["rivals"], abs=1e-7)
