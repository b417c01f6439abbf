"""A mixture's probabilities, against sums by hand and a script that shares nothing with it."""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import expit, softmax

import diffgames as dg
from benchmarks import hidden_scripts
from benchmarks.studies.types import as_panel
from diffgames.data.units import Units
from diffgames.games.hidden import filters

PARAMS = {"A.Intercept": -0.3, "B.Intercept": 0.1, "size": 0.8, "rivals": -1.2}


def shuffled(seed, lengths):
    """An unbalanced panel, in no order, with gaps among its periods."""
    random, n = np.random.default_rng(seed), sum(lengths)
    market = np.repeat(np.arange(len(lengths)), lengths)
    period = np.concatenate([np.sort(random.choice(k + 1, k, replace=False)) for k in lengths])
    order = random.permutation(n)
    return dg.Markets.from_arrays(
        random.integers(2, size=(n, 2)),
        np.stack([np.ones((n, 2)), random.integers(3, size=(n, 1)).repeat(2, 1)], axis=2),
        players=["A", "B"],
        terms=["Intercept", "size"],
        columns={"w": random.normal(size=len(lengths))[market[order]]},
        market=10 * market[order],
        period=period[order],
    )


@pytest.fixture(scope="module")
def panel():
    return shuffled(0, [1, 5, 3, 2, 7, 4])


@pytest.fixture(scope="module")
def static(panel):
    return dg.BayesianGame(dg.LinearPayoff(panel, ["size", "rivals"])).with_params(PARAMS)


def by_hand(panel, shift=0.0, slope=0.0):
    """Each row's likelihood."""
    alone = np.array([-0.3, 0.1]) + shift + (0.8 + slope) * np.asarray(panel.covariates[:, :, 1])
    acting = np.zeros_like(alone)
    for _ in range(60):
        acting = expit(alone - 1.2 * acting[:, ::-1])
    return np.where(panel.actions, acting, 1 - acting).prod(1)


def joint(panel, weights, each):
    """By type and market, from each row's weights and likelihoods."""
    market = np.asarray(panel.history.market)
    own = [weights[:, market == k][:, 0] * each[:, market == k].prod(1) for k in np.unique(market)]
    return np.transpose(own)


def test_a_type_lasts_over_a_markets_periods_and_its_odds_follow_a_column(panel, static):
    own = {"shift[2]": 1.0, "shift[3]": 2.5, "odds.Intercept[2]": 0.3, "odds.w[3]": -0.7}
    game, w = dg.Mixture(static, 3, by=["w"]).with_params(own), np.asarray(panel.columns["w"])
    weights = softmax(np.array([0 * w, 0.3 + 0 * w, -0.7 * w]), axis=0)
    expected = joint(panel, weights, np.array([by_hand(panel, x) for x in (0, 1, 2.5)]))
    found = np.bincount(panel.history.market, game.log_likelihood(panel))
    np.testing.assert_allclose(found, np.log(expected.sum(0)), atol=1e-9)
    posterior = (expected / expected.sum(0)).T[np.asarray(panel.history.market)]
    np.testing.assert_allclose(game.type_probabilities(panel), posterior, atol=1e-9)
    assert game.of_type(3).params["B.Intercept"] == pytest.approx(2.6)


def test_a_random_coefficient_is_the_integral(panel, static):
    game = dg.Mixture(static, "normal", varying=["size"]).with_params({"sd.size": 0.5})
    points, weights = np.polynomial.hermite_e.hermegauss(80)
    each = np.array([by_hand(panel, slope=0.5 * x) for x in points])
    expected = joint(panel, np.outer(weights / weights.sum(), each[0] * 0 + 1), each).sum(0)
    assert game.log_likelihood(panel).sum() == pytest.approx(np.log(expected).sum(), abs=1e-6)


def test_where_each_row_is_a_market_a_normal_type_is_the_market_effect(panel, static):
    rows, effect = dataclasses.replace(panel, history=None), {"market_effect": 0.9}
    each = dg.BayesianGame(static.payoff, market_effect=True), dg.Mixture(static, "normal")
    np.testing.assert_allclose(
        *(x.with_params(effect).log_likelihood(rows) for x in each), atol=1e-6
    )


def test_an_estimator_of_the_count_makes_the_posterior_blind_to_who_acted(panel, static):
    game = dg.Mixture(static).with_params({"shift": 1.5})
    swapped = panel.with_actions(panel.actions[:, ::-1])
    each = [by_hand(panel, x) + by_hand(swapped, x) * (panel.actions.sum(1) == 1) for x in (0, 1.5)]
    expected = joint(panel, np.ones_like(each), np.array(each))
    counting = dg.MaximumLikelihood(game, outcome="count").game
    posterior = (expected / expected.sum(0)).T[np.asarray(panel.history.market)]
    np.testing.assert_allclose(counting.type_probabilities(panel), posterior, atol=1e-9)
    assert not dg.MaximumLikelihood(counting).game.counting


@pytest.mark.parametrize("seed", range(3))
def test_the_recursions_equal_a_sum_over_every_path_however_long_a_market_is(seed):
    panel, random = shuffled(seed, [7, 1, 2, 6]), np.random.default_rng(seed)
    first, logs = random.dirichlet(np.ones(3), 16), random.normal(size=(16, 3))
    market, period = map(np.asarray, panel.history[1:])

    def enumerated(logs, stay):
        total, moves = 0.0, np.where(np.eye(3), stay, (1 - stay) / 2)
        for rows in (np.flatnonzero(market == k) for k in range(4)):
            rows = rows[np.argsort(period[rows])]
            paths = np.array(list(itertools.product(range(3), repeat=len(rows))))
            each = moves[paths[:, :-1], paths[:, 1:]].prod(1) * np.exp(logs[rows, paths].sum(1))
            total += np.log(first[rows[0], paths[:, 0]] @ each)
        return total

    value, slopes = recursed(panel, first, logs, 0.6)
    along = random.normal(size=logs.shape)
    moved = [enumerated(logs + h * along, 0.6 + h) for h in (1e-5, -1e-5)]
    assert value == pytest.approx(enumerated(logs, 0.6), abs=1e-10)
    assert np.sum(slopes[0] * along) + slopes[1] == pytest.approx(-np.diff(moved)[0] / 2e-5)


@jax.jit
def recursed(panel, first, *given):
    def total(*given):
        return filters.log_likelihoods(Units.of(panel), first, *given).sum()

    return jax.value_and_grad(total, (0, 1))(*given)


@pytest.mark.slow
def test_hidden_demand_has_the_scripts_likelihood():
    data = hidden_scripts.sample(1, 60)
    expected = hidden_scripts.Likelihood(*data)(hidden_scripts.TRUTH)[0]
    found = dg.designs.hidden_demand().game.log_likelihood(as_panel(*data)).sum()
    assert found == pytest.approx(expected, abs=1e-6)


@pytest.mark.slow
def test_lasting_types_each_play_their_own_dynamic_game_and_a_gap_begins_a_market_again(panel):
    states = dg.States(panel, ["size"], np.full((3, 3), 1 / 3))
    low = dg.DynamicGame(dg.LinearPayoff(panel, ["size", "rivals"]), states, 0.9)
    low = low.with_params(PARAMS | {"entry": -1.0})
    game = dg.Mixture(low, varying=["entry"], initial="stationary")
    game = game.with_params({"shift.entry": 0.8, "odds.Intercept": 0.4})
    each = low, low.with_params({"entry": -0.2})
    logs = np.array([own.log_likelihood(panel) for own in each])
    first = np.array([own.stationary_law(panel) for own in each]) * np.exp([[0.0], [0.4]])
    known, expected = np.asarray(panel.previous[:, 0] >= 0), 0.0
    order = np.lexsort(panel.history[:0:-1])
    for usable, rows in itertools.groupby(order, known.__getitem__):
        if usable and (rows := list(rows)):
            weights = first[:, rows[0]] / first[:, rows[0]].sum()
            expected += np.log(weights @ np.exp(logs[:, rows].sum(1)))
    assert game.log_likelihood(panel).sum() == pytest.approx(expected, abs=1e-7)

    again = game.simulate(panel, 0)
    assert (again.actions != panel.actions).any()
    np.testing.assert_array_equal(again.actions[~known], panel.actions[~known])
    np.testing.assert_array_equal(again.previous, again.history.lagged(again.actions, -1))


def test_a_simulated_market_keeps_its_type(static):
    panel = shuffled(1, [4] * 50)
    apart = {"A.Intercept": -40.0, "B.Intercept": -40.0, "shift": 80.0}
    drawn = dg.Mixture(static).with_params(apart).simulate(panel, 0)
    totals = np.bincount(drawn.history.market, drawn.actions.sum(1))
    assert set(totals) == {0, 8} and 15 < np.sum(totals == 8) < 35


def test_a_payoff_of_ones_own_is_shifted_like_one_with_intercepts(panel, static):
    class Own(dg.AbstractPayoff):
        rivals: float = -1.2

        def realised(self, market, actions):
            alone = jnp.array([-0.3, 0.1]) + 0.8 * market["size"]
            return actions * (alone + self.rivals * actions[::-1])

    found = dg.Mixture(dg.BayesianGame(Own())).with_params({"shift": 1.5}).probabilities(panel)
    played = found[np.arange(panel.n_markets), *panel.actions.T]
    np.testing.assert_allclose(played, (by_hand(panel) + by_hand(panel, 1.5)) / 2, atol=1e-9)


def test_a_term_stands_for_all_its_coefficients(panel):
    game = dg.BayesianGame(dg.LinearPayoff(panel))
    assert list(dg.Mixture(game, varying="size").params)[6:8] == ["shift.A.size", "shift.B.size"]
    assert list(dg.Mixture(game, "normal", varying="size").params)[6:] == ["sd.size"]


class Unshifted(dg.AbstractGame):
    slope: float = 0.0

    def play(self, market):
        return jnp.full((2, 2), 0.25)


def dynamic(panel, **options):
    states = dg.States(panel, ["size"], np.eye(3))
    return dg.DynamicGame(dg.LinearPayoff(panel), states, 0.9, **options)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda x, game: dg.Mixture(game, 1), "types"),
        (lambda x, game: dg.Mixture(game, "gamma"), "normal"),
        (lambda x, game: dg.Mixture(game, [1, 0]), "each above the last"),
        (lambda x, game: dg.Mixture(game, varying=["sise"]), "size"),
        (lambda x, game: dg.Mixture(game, stay=0.7), "need a DynamicGame"),
        (lambda x, game: dg.Mixture(game, nodes=9), "belongs to types='normal'"),
        (lambda x, game: dg.Mixture(dg.Mixture(game)), "a mixture already"),
        (lambda x, game: dg.Mixture(Unshifted()), "varying=\\['slope'\\]"),
        (lambda x, game: dg.Mixture(dg.CompleteInformationGame(game.payoff)), "a likelihood"),
        (
            lambda x, game: dg.Mixture(dg.BayesianGame(game.payoff, market_effect=True), "normal"),
            "no normal shift",
        ),
        (lambda x, game: dg.Mixture(dynamic(x), stay=1.0), "leave it out"),
        (lambda x, game: dg.Mixture(dynamic(x), stay=0.7, varying="entry"), "payoff's parameters"),
        (lambda x, game: dg.Mixture(dynamic(x, moves="up"), stay=0.7), "initial='logit'"),
        (lambda x, game: dg.Mixture(game, by="z").probabilities(x), "keep=\\['z'\\]"),
        (lambda x, game: dg.GMM(dg.Mixture(game)), "Use MaximumLikelihood"),
        (lambda x, game: dg.EfficientPseudoLikelihood(dg.Mixture(dynamic(x))), "MaximumLikelihood"),
        (
            lambda x, game: dg.MaximumLikelihood(dg.Mixture(game)).fit(
                x.with_weights(1.0 + np.arange(x.n_markets))
            ),
            "weights= differs between the rows",
        ),
    ],
)
def test_what_makes_no_mixture_is_refused_with_a_remedy(panel, static, build, words):
    with pytest.raises(dg.DataError, match=words):
        build(panel, static)


def test_arrays_make_the_panel_that_a_table_does(panel):
    table = dict(zip(("m", "t"), map(np.asarray, panel.history[1:]), strict=True))
    table |= dict(zip("AB", np.asarray(panel.actions).T, strict=True))
    table["size"] = np.asarray(panel.covariates[:, 0, 1])
    read = dg.Markets.from_table(table, ["A ~ size", "B ~ size"], market="m", period="t")
    orders = [np.lexsort(own.history[:0:-1]) for own in (panel, read)]
    for part in (lambda x: x.previous, lambda x: x.history.covariates):
        np.testing.assert_array_equal(part(panel)[orders[0]], part(read)[orders[1]])
    with pytest.raises(dg.DataError, match="same market and period"):
        dg.Markets.from_arrays([[0], [1]], np.ones((2, 1, 1)), market=[3, 3], period=[1, 1])
