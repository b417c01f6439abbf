"""Integrals over a market effect, against brute force and reference values."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import diffgames as dg
from benchmarks import datasets
from diffgames.numerics import bivariate
from diffgames.parameters import replaced

Z = np.linspace(-9, 9, 3601)
WEIGHTS = stats.norm.pdf(Z) / stats.norm.pdf(Z).sum()


def interval(low, high):
    return np.where(
        low > 0, special.ndtr(-low) - special.ndtr(-high), special.ndtr(high) - special.ndtr(low)
    )


@pytest.mark.parametrize("common", [0.0, 0.4, 2.0, 6.0, 30.0])
def test_rectangles_keep_their_digits_in_the_tails(common):
    random, z = np.random.default_rng(0), np.linspace(-14, 14, 40001)
    for _ in range(20):
        cuts = np.sort(random.normal(size=(2, 2)) * 2 + random.normal() * common, axis=1)
        edges = np.pad(cuts, [(0, 0), (1, 1)], constant_values=[(0, 0), (-np.inf, np.inf)])
        one, two = interval(*(x[..., None] - common * z for x in (edges[:, :-1], edges[:, 1:])))
        expected = integrate.trapezoid(one[:, None] * two[None] * stats.norm.pdf(z), z)
        found = jax.jit(bivariate.rectangles)(cuts, common)
        np.testing.assert_allclose(found, expected, rtol=1e-7)


def pair(n=6):
    x = np.random.default_rng(1).normal(size=(n, 2)) * 2
    available = np.ones((n, 2), bool)
    available[0, 1] = False
    return dg.Markets.from_arrays(
        np.zeros((n, 2), int),
        np.stack([np.ones_like(x), x], -1),
        players=["A", "B"],
        terms=["Intercept", "x"],
        available=available,
    )


def by_brute_force(plain, params, markets, deviation):
    def at(effect):
        return plain.with_params(params | {"Intercept": params["Intercept"] + effect})

    each = jax.lax.map(lambda effect: at(effect).probabilities(markets), deviation * Z)
    return np.tensordot(WEIGHTS, each, 1)


@pytest.mark.slow
@pytest.mark.xla_defaults  # unoptimised, its brute force takes a minute
@pytest.mark.parametrize(
    ("rule", "tolerance"),
    [
        (dg.BestFor("A"), 1e-10),
        (None, 1e-8),
        (dg.LogitSelection(["joint_profit"]), 1e-7),
        (dg.NearestTo([1.0, 0.0]), 2e-3),
    ],
)
def test_two_players_with_complete_information_and_a_large_effect(rule, tolerance):
    markets = pair()
    payoff = dg.LinearPayoff(markets, ["Intercept", "x"])
    plain = dg.CompleteInformationGame(payoff, "action", rule)
    game = dg.CompleteInformationGame(payoff, "action", rule, market_effect=True)
    for deviation, (a, b) in itertools.product([0.5, 6.0], [(-4, -3), (2, 3), (-2, 1)]):
        params = dict.fromkeys(plain.params, 1.0) | {"A.rivals": 1.0 * a, "B.rivals": 1.0 * b}
        found = game.with_params(params | {"market_effect": deviation}).probabilities(markets)
        expected = by_brute_force(plain, params, markets, deviation)
        np.testing.assert_allclose(found, expected, atol=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("deviation", [0.0, 1.0, 8.0])
def test_a_bayesian_games_nodes_follow_the_effect(deviation):
    markets, params = pair(), {"Intercept": 1.0, "x": 1.0, "rivals": -1.5}
    plain = dg.BayesianGame(dg.LinearPayoff(markets, list(params)), dg.Normal())
    game = dg.BayesianGame(plain.payoff, dg.Normal(), market_effect=True)
    game = game.with_params(params | {"market_effect": deviation})
    found = game.probabilities(markets)
    np.testing.assert_allclose(found, by_brute_force(plain, params, markets, deviation), atol=2e-5)
    at_once = jax.jit(lambda rows: game.block_log_likelihoods(rows))(markets.rows())
    np.testing.assert_allclose(at_once, jnp.log(found[:, 0, 0]), rtol=1e-9)


@pytest.mark.slow
def test_a_fine_rules_nodes_take_turns_and_lose_nothing():
    markets, params = pair(), {"Intercept": 1.0, "x": 1.0, "rivals": -1.5}
    plain = dg.BayesianGame(dg.LinearPayoff(markets, list(params)), dg.Normal())
    game = dg.BayesianGame(plain.payoff, dg.Normal(), market_effect=True, nodes=131)

    def logs(deviation):
        own = game.with_params(params | {"market_effect": deviation})
        return own.block_log_likelihoods(markets.rows())

    low, middle, high = (
        np.log(by_brute_force(plain, params, markets, x)[:, 0, 0]) for x in (1.99, 2.0, 2.01)
    )
    np.testing.assert_allclose(jax.jit(logs)(2.0), middle, atol=1e-7)
    np.testing.assert_allclose(jax.jit(jax.jacrev(logs))(2.0), (high - low) / 0.02, atol=1e-4)
    each = game.with_params(params | {"market_effect": 2.0}).log_likelihood(markets)
    np.testing.assert_allclose(each, middle, atol=1e-7)


@pytest.mark.slow
def test_simulated_markets_have_a_continuous_effect():
    markets = jax.tree.map(lambda leaf: leaf[np.ones(40_000, int)] if leaf.ndim else leaf, pair())
    params = {"Intercept": 4.0, "x": 0.0, "rivals": 0.0, "market_effect": 20.0}
    game = dg.BayesianGame(dg.LinearPayoff(markets, list(params)[:3]), dg.Normal(), None, True)
    acting = game.with_params(params).simulate(markets, 0).actions.mean()
    assert acting == pytest.approx(special.ndtr(4 / 401**0.5), abs=0.008)


def two_airlines(reference, quadrature="adaptive", start=None, **options):
    table = pd.read_csv(reference / "data/kline_tamer2016_airlines/airlines.csv")
    terms = ["size", "presence_OA", "presence_LCC"]
    table[terms] = 1.0 * (table[terms] > table[terms].median())
    cells = table.value_counts([*terms, "OA", "LCC"]).reset_index()
    formula = "{player} ~ size + presence_{player}"
    markets = dg.Markets.from_table(cells, formula, players=["OA", "LCC"], counts="count")
    rule = dg.LogitSelection(["pure", "favours[OA]"])
    game = dg.CompleteInformationGame(
        dg.LinearPayoff(markets), "action", rule, market_effect=True, **options
    )
    game = replaced(game, quadrature=quadrature)  # old fits' games may have "hermite"
    return dg.MaximumLikelihood(game, start=start, fixed={"selection.pure": 30.0}).fit(markets)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::diffgames.DiffgamesWarning")
def test_two_airlines_with_correlated_shocks(reference):
    fit = two_airlines(reference)
    assert fit.converged and fit.log_likelihood == pytest.approx(-6829.347, abs=0.002)
    variance = 1 + fit["market_effect"] ** 2
    found = [
        fit[f"{player}.{name}"] / variance**0.5
        for player in ("OA", "LCC")
        for name in ("Intercept", "size", "presence", "rivals")
    ]
    found += [1 - 1 / variance, special.expit(fit["selection.favours[OA]"])]
    expected = [0.4893, 0.4122, 0.5613, -1.4577, -0.7636, 0.3701, 1.6775, -1.4581, 0.9728, 0.9571]
    np.testing.assert_allclose(found, expected, atol=2e-4)


@pytest.mark.slow
def test_a_coarse_rule_that_was_set_fails_and_more_nodes_mend_it(reference):
    with pytest.warns(dg.DiffgamesWarning, match="too coarse.*nodes="):
        fit = two_airlines(reference, quadrature="hermite", nodes=32)
    assert fit.status == dg.Status.TOO_COARSE
    assert fit.log_likelihood == pytest.approx(-6829.116, abs=0.002)
    finer = two_airlines(reference, quadrature="hermite", nodes=400)
    assert finer.converged
    assert finer.log_likelihood == pytest.approx(-6829.347, abs=0.01)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*too coarse")
def test_a_selection_weight_does_not_run_off_while_the_data_say_little_of_it(reference):
    # With rivals that cost next to nothing, next to no market has two equilibria.
    for near in (-1e-15, -1e-10, -1e-4, -1e-2, 1e-7, 1e-2):
        start = {"OA.rivals": near, "LCC.rivals": near}
        fit = two_airlines(reference, "hermite", start, nodes=32)
        assert fit.log_likelihood == pytest.approx(-6829.116, abs=0.002)


@pytest.mark.slow
def test_the_six_airlines_market_effect(reference):
    markets, plain = datasets.airlines()
    fit, finer = (
        dg.MaximumLikelihood(
            dg.BayesianGame(plain.payoff, dg.Normal(), market_effect=True, nodes=nodes)
        ).fit(markets)
        for nodes in (31, 62)
    )
    assert fit.converged and fit.log_likelihood == pytest.approx(-5228.242, abs=0.01)
    assert abs(fit.log_likelihood - finer.log_likelihood) < 0.001
    assert fit["rivals"] == pytest.approx(0.4488, abs=2e-4)
    assert fit["market_effect"] == pytest.approx(0.214, abs=5e-4)
