"""Many firms that play pure equilibria."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import diffgames as dg
from diffgames.games import events
from diffgames.games.complete.pure import play, regions, substitutes
from tests.games import brute

DRAWS = 40_000


def every_outcome(alone, **options):
    """One market for each profile, all with the same payoffs from acting alone."""
    size = len(alone)
    actions = np.array(list(itertools.product([0, 1], repeat=size)))
    covariates = np.broadcast_to(np.reshape(alone, (1, size, 1)), (2**size, size, 1))
    players = [f"F{i}" for i in range(size)]
    return dg.Markets.from_arrays(actions, covariates, players=players, terms=["x"], **options)


def first(markets):
    return jax.tree.map(lambda leaf: leaf[:1] if leaf.ndim else leaf, markets)


def game_of(markets, effects, rule="equal", effect=None, rivals="count", **options):
    """`rule` is "equal", "profit", or each player's rank. One effect is shared."""
    players, params = markets.players, {"x": 1.0}
    if np.ndim(effects) == 2:
        pairs = itertools.permutations(enumerate(players), 2)
        params |= {f"{a}.rivals[{b}]": effects[i, j] for (i, a), (j, b) in pairs}
        rivals = "each"
    elif np.ndim(effects):
        params |= {f"{a}.rivals": x for a, x in zip(players, effects, strict=True)}
    else:
        params["rivals"] = effects
    payoff = dg.LinearPayoff(markets, [name for name in params if "." not in name], rivals)
    selection = {"equal": None, "profit": dg.MostProfitable()}.get(rule)
    if not isinstance(rule, str):
        selection = dg.Priority([players[i] for i in np.argsort(rule)])
    game = dg.CompleteInformationGame(
        payoff, "action", selection, pure=True, market_effect=effect is not None, **options
    )
    return game.with_params(params | ({} if effect is None else {"market_effect": effect}))


def assert_simulated(exact, simulated, draws=DRAWS):
    exact = np.ravel(exact)
    assert np.all(np.abs(exact - simulated) <= 4.5 * np.sqrt((exact + 2 / draws) / draws))


@pytest.mark.slow
def test_the_four_firms_have_their_enumerated_probabilities():
    market = first(every_outcome([0.9, 0.6, 1.2, 0.3]))
    equal, ordered = game_of(market, -0.7), game_of(market, -0.7, (0, 1, 2, 3))
    found = equal.probabilities(market), ordered.probabilities(market)
    found = [each[0, 1, 0, 1, 0] for each in (*found, *equal.probability_bounds(market))]
    np.testing.assert_allclose(found, [0.222196, 0.239196, 0.184218, 0.272853], atol=1e-6)


SIGNS = {"negative": lambda i: -1.0, "positive": lambda i: 1.0, "mixed": lambda i: (-1.0) ** i}
SLOW = pytest.mark.slow


@pytest.mark.slow
@pytest.mark.parametrize(
    ("size", "rule"),
    [(3, "equal"), (3, (1, 2, 0)), (3, "profit")]
    + [
        pytest.param(*each, marks=SLOW)
        for each in [(2, "equal"), (4, "profit"), (5, (3, 0, 4, 1, 2)), (6, "equal")]
    ],
)
def test_random_games_of_every_sign_match_brute_force(size, rule):
    random = np.random.default_rng(size)
    for name, sign in [*SIGNS.items()] * 2:
        effects = random.uniform(0.2, 1.0, size) * sign(np.arange(size))
        alone = 0.5 * random.normal(size=size) - effects * (size - 1) / 2
        markets = every_outcome(alone)
        game, market = game_of(markets, effects, rule, 0.7), first(markets)
        costs = random.normal(size=(DRAWS, size)) + 0.7 * random.normal(size=(DRAWS, 1))
        chosen, only, holds, none = brute.played(brute.gains(alone, effects), costs, rule)
        chances, lacking = game.probabilities(market), game.no_equilibrium_probability(market)[0]
        assert_simulated(chances, chosen)
        assert_simulated(lacking, none)
        assert (lacking > 0) == (name == "mixed")
        assert chances.sum() + lacking == pytest.approx(1, abs=1e-9)
        lower, upper = game_of(markets, effects, "equal", 0.7).probability_bounds(market)
        assert_simulated(lower, only)
        assert_simulated(upper, holds)
        assert np.all(lower - 1e-10 <= chances) and np.all(chances <= upper + 1e-10)
        each = np.exp(game.log_likelihood(markets)) * (1 - lacking)
        np.testing.assert_allclose(each, chances.ravel(), atol=1e-12)


@SLOW
@pytest.mark.parametrize("rule", ["equal", (2, 0, 1), "profit"])
def test_effects_that_depend_on_the_rival_and_draws_from_them(rule):
    random = np.random.default_rng(1)
    alone, effects = random.normal(size=3), 1.5 * random.normal(size=(3, 3))
    market = first(every_outcome(alone))
    game = game_of(market, effects, rule, shock=dg.Logistic())
    costs = random.logistic(size=(DRAWS, 3))
    chosen, _, _, none = brute.played(brute.gains(alone, effects), costs, rule)
    assert none > 0.005
    assert_simulated(game.probabilities(market), chosen)
    assert_draws_follow(game, market)


def assert_draws_follow(game, market, draws=10_000):
    copies = jax.tree.map(lambda x: jnp.repeat(x, draws, 0) if x.ndim else x, market)
    places = game.simulate(copies, 0).actions @ 2 ** np.arange(market.n_players)[::-1]
    chances = game.probabilities(market).ravel()
    shares = np.bincount(places, minlength=len(chances)) / draws
    assert_simulated(chances / chances.sum(), shares, draws)


@pytest.mark.parametrize(
    "rule", ["equal", *(pytest.param(r, marks=SLOW) for r in [(1, 2, 0), "profit"])]
)
def test_draws_follow_the_probabilities_given_an_equilibrium(rule):
    for sign in SIGNS.values():
        effects = np.array([1.5, 1.0, 2.0]) * sign(np.arange(3))
        market = first(every_outcome(np.array([0.3, 0.0, -0.4]) - effects))
        assert_draws_follow(game_of(market, effects, rule, 0.7), market)


@SLOW
@pytest.mark.parametrize(
    ("rule", "matching"),
    [
        ("equal", dg.LogitSelection(["pure"]).with_params({"selection.pure": 60.0})),
        ((1, 0), dg.BestFor("F1")),
        ((1, 0), dg.Priority(["F1", "F0"])),
        (
            "profit",
            dg.LogitSelection(["joint_profit"]).with_params({"selection.joint_profit": 60.0}),
        ),
    ],
)
def test_two_players_equal_the_game_with_mixed_equilibria(rule, matching):
    market = first(every_outcome([0.4, 0.9]))
    for effects, effect in itertools.product([[-1.2, -0.7], [0.5, 1.1]], [0.0, 0.8]):
        game = game_of(market, np.array(effects), rule, effect)
        other = dg.CompleteInformationGame(game.payoff, "action", matching, market_effect=True)
        expected = other.with_params({"market_effect": effect}).probabilities(market)
        np.testing.assert_allclose(game.probabilities(market), expected, atol=1e-7)


class Cauchy(dg.AbstractShock):
    shift: float = 0.3

    def cdf(self, cost):
        return 0.5 + jnp.arctan(cost - self.shift) / jnp.pi


def test_a_law_that_is_not_symmetric():
    law = dg.FlexibleShock().with_params({"shock.log_slope[2]": 1.0})
    market = first(every_outcome([1.5, -2.0]))
    acting = np.asarray(law.cdf(jnp.array([1.5, -2.0])))
    expected = np.outer(*np.stack([1 - acting, acting], axis=1))
    np.testing.assert_allclose(game_of(market, 0.0, shock=law).probabilities(market)[0], expected)


@SLOW
def test_a_law_of_ones_own_the_log_of_rivals_and_an_absent_firm():
    random, alone = np.random.default_rng(0), np.array([0.5, 1.0, 0.2, 2.0])
    whole = first(every_outcome(alone))
    for effect in (-1.5, 1.5):
        game = game_of(whole, effect, "profit", rivals="log", shock=Cauchy())
        costs = 0.3 + random.standard_cauchy((DRAWS, 3))
        chosen, *_ = brute.played(brute.gains(alone[:3], effect, np.log1p), costs, "profit")
        chances = game.probabilities(whole.without("F3"))
        assert_simulated(chances[..., 0], chosen)
        assert not chances[..., 1].any()


@SLOW
@pytest.mark.parametrize("rule", ["equal", (2, 0, 3, 1), "profit"])
def test_the_polynomial_forms_equal_the_list_of_regions(rule):
    markets = every_outcome([0.9, 0.6, 1.2, 0.3])
    game = game_of(markets, np.array([-0.7, -0.3, -1.1, -0.5]), rule)

    @jax.jit
    def found(game):
        problem = play.problem_of(game, markets.market(0))
        counts = jax.vmap(functools.partial(substitutes.of_count, problem))(np.tri(5, 4, -1) > 0)
        return regions.of_profiles(problem), substitutes.marginals(problem), counts

    chances, marginals, counts = found(game)
    acts = np.asarray(markets.actions)
    np.testing.assert_allclose(marginals[:4], chances @ acts, atol=1e-9)
    earned = acts * np.add(
        [0.9, 0.6, 1.2, 0.3], np.outer(acts.sum(1) - 1, [-0.7, -0.3, -1.1, -0.5])
    )
    np.testing.assert_allclose(marginals[4:8], chances @ earned, atol=1e-9)
    np.testing.assert_allclose(marginals[8:], np.bincount(acts.sum(1), chances), atol=1e-9)
    np.testing.assert_allclose(counts, marginals[8:], atol=1e-9)


@pytest.mark.parametrize("rule", ["equal", pytest.param("profit", marks=SLOW)])
def test_the_law_of_the_count_under_complements_sums_the_profiles(rule):
    markets = every_outcome([-0.9, -0.6, -1.2, -0.3, -1.5])
    game, numbers = game_of(markets, 0.6, rule), np.sum(markets.actions, axis=1)
    expected = np.bincount(numbers, game.probabilities(first(markets)).ravel())
    found = jax.jit(type(game).count_log_likelihoods)(game, markets.rows())
    np.testing.assert_allclose(np.exp(found), expected[numbers])


@SLOW
@pytest.mark.parametrize("effect", [-0.3, 0.3])
def test_ten_firms_match_brute_force(effect):
    random = np.random.default_rng(0)
    alone = 0.5 * random.normal(size=10) - 4.5 * effect
    market = first(every_outcome(alone))
    chosen, *_ = brute.played(brute.gains(alone, effect), random.normal(size=(8000, 10)), "equal")
    acts, game = np.asarray(every_outcome(alone).actions), game_of(market, effect)
    assert_simulated(game.count_probabilities(market), np.bincount(acts.sum(1), chosen), 8000)
    assert_simulated(game.choice_probabilities(market)[0, :, 1], chosen @ acts, 8000)


@pytest.mark.slow
@pytest.mark.parametrize("rule", ["equal", pytest.param("profit", marks=SLOW)])
def test_slopes_match_finite_differences_at_either_sign_and_at_0(rule):
    markets = every_outcome([0.4, -0.2, 0.1])
    game, mix = game_of(markets, np.zeros(3), rule, 0.6), np.random.default_rng(0).normal(size=8)
    total = jax.jit(jax.value_and_grad(lambda x: mix @ game.with_vector(x).log_likelihood(markets)))
    for effects in ([-0.5, -1.0, -0.2], [0.5, 1.0, 0.2], [0.5, -1.0, 0.2], [0.0, 0.0, 0.0]):
        point = np.array([*effects, 1.0, 0.6])
        expected = [(total(point + h)[0] - total(point - h)[0]) / 2e-7 for h in 1e-7 * np.eye(5)]
        np.testing.assert_allclose(total(point)[1], expected, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("shock", [dg.Normal(), dg.Logistic()])
def test_two_players_have_the_right_slope_at_an_effect_of_0(shock):
    markets = every_outcome([0.4, -0.2])
    game, mix = game_of(markets, np.zeros(2), "equal", 0.6, shock=shock), np.arange(4.0) ** 2
    total = jax.jit(jax.value_and_grad(lambda x: mix @ game.with_vector(x).log_likelihood(markets)))
    point = np.array([0.0, 0.0, 1.0, 0.6])
    expected = [(total(point + h)[0] - total(point - h)[0]) / 2e-7 for h in 1e-7 * np.eye(4)]
    np.testing.assert_allclose(total(point)[1], expected, atol=1e-5)


def test_the_equilibria_without_shocks():
    market = first(every_outcome([0.5, 0.5, -0.5]))
    listed = game_of(market, -1.0).equilibria(market)
    assert listed.count[0] == 2 and listed.complete[0]
    assert listed.strategies[0, :2, :, 1].tolist() == [[0, 1, 0], [1, 0, 0]]


def test_the_log_of_rivals_with_private_shocks():
    markets = every_outcome([0.4, -0.2, 0.1, 0.7])
    payoff = dg.LinearPayoff(markets, ["x", "rivals"], "log").with_params({"x": 1, "rivals": -2})
    acting = np.asarray(dg.BayesianGame(payoff).choice_probabilities(markets))[0, :, 1]
    acts = np.asarray(markets.actions)
    chances = np.prod(np.where(acts, acting, 1 - acting), axis=1)
    gains = chances @ brute.gains(np.asarray(markets.covariates)[0, :, 0], -2.0, np.log1p)
    np.testing.assert_allclose(acting, special.expit(gains), atol=1e-10)


def test_the_log_of_rivals_in_the_normal_form_that_other_games_read():
    market = every_outcome([0.4, -0.2, 0.1])._replace(n_actions=3)
    payoff = dg.LinearPayoff(market, ["x", "rivals"], "log")
    table = payoff.with_params({"rivals[1]": -1.0, "rivals[2]": -3.0}).table(market.market(0))
    np.testing.assert_allclose(table[2, 2, 1], [-3 * np.log(2), -3 * np.log(2), 0])
    np.testing.assert_allclose(table[1, 1, 1], -np.log(3))


@pytest.mark.slow
def test_the_log_of_one_rival_rescales_its_effect(markets, fit):
    payoff = dg.LinearPayoff(markets, ["size", "cost", "rivals"], "log")
    logged = dg.MaximumLikelihood(dg.BayesianGame(payoff)).fit(markets)
    assert logged["rivals"] * np.log(2) == pytest.approx(fit["rivals"], abs=1e-7)


def of_size(size):
    players = [f"F{i}" for i in range(size)]
    return dg.Markets.from_arrays(
        np.zeros((1, size)), np.ones((1, size, 1)), players=players, terms=["x"]
    )


def test_bad_input():
    markets = of_size(3)
    payoff = dg.LinearPayoff(markets)
    pure = functools.partial(dg.CompleteInformationGame, payoff, "action", pure=True)
    refusals = {
        "omits 'F2'. Name every": lambda: pure(dg.Priority(["F0", "F1"])).probabilities(markets),
        "repeats 'F0'. Name each": lambda: dg.Priority(["F0", "F1", "F0"]),
        "player": lambda: pure(dg.Priority(["F0", "F1", "G"])).probabilities(markets),
        "Other rules need pure=False": lambda: pure(dg.BestFor("F0")),
        "Pass shock_per='action'": lambda: dg.CompleteInformationGame(payoff, pure=True),
        "not normal need": lambda: dg.CompleteInformationGame(payoff, shock=dg.Logistic()),
        "needs a game with": lambda: dg.CompleteInformationGame(payoff).probability_bounds(markets),
        "ranks players by their shocks": lambda: dg.BayesianGame(
            payoff, selection=dg.MostProfitable()
        ).probabilities(markets),
        "11 players are too many.*rivals='count'": lambda: game_of(
            of_size(11), np.ones((11, 11))
        ).log_likelihood(of_size(11)),
        "needs two players": lambda: pure(dg.LogitSelection(["favours[F0]"])).probabilities(
            markets
        ),
        "11 players are too many.*bounds=": lambda: game_of(of_size(11), 0.5).log_likelihood(
            of_size(11)
        ),
        "41 players.*Pool": lambda: game_of(of_size(41), -0.5).log_likelihood(of_size(41)),
    }
    for message, call in refusals.items():
        with pytest.raises(dg.DataError, match=message):
            call()


@SLOW
@pytest.mark.parametrize(
    ("size", "rule", "effect", "by_rival"),
    [(7, (3, 0, 4, 1, 2, 6, 5), 0.7, False), (6, "profit", None, False), (6, "equal", 0.7, True)],
)
def test_the_simulator_matches_brute_force(size, rule, effect, by_rival):
    random = np.random.default_rng(size)
    effects = random.uniform(0.2, 1.0, size) * SIGNS["mixed"](np.arange(size))
    alone = 0.5 * random.normal(size=size) - effects * (size - 1) / 2
    if by_rival:
        effects = effects[:, None] * random.uniform(0.2, 1.5, (size, size))
    markets = every_outcome(alone)
    game = game_of(markets, effects, rule, effect)
    costs = random.normal(size=(DRAWS, size)) + (effect or 0) * random.normal(size=(DRAWS, 1))
    chosen, _, _, none = brute.played(brute.gains(alone, effects), costs, rule)
    assert none > 0.03
    assert float(game.no_equilibrium_probability(first(markets))[0]) == pytest.approx(
        none, abs=0.02
    )
    total = game.probabilities(first(markets)).sum() + game.no_equilibrium_probability(
        first(markets)
    )
    assert float(total[0]) == pytest.approx(1)
    assert_simulated(np.exp(game.log_likelihood(markets)), chosen / (1 - none), DRAWS / 2)


@pytest.mark.slow
def test_a_share_of_two_players_mixes_their_priorities():
    market = first(every_outcome([0.4, 0.9]))
    for effects in ([-1.2, -0.7], [0.5, 1.1], [0.5, -1.1]):
        one, two = (game_of(market, np.array(effects), ranks, 3.0) for ranks in [(0, 1), (1, 0)])
        rule = dg.LogitSelection(["favours[F0]"])
        game = dg.CompleteInformationGame(one.payoff, "action", rule, pure=True, market_effect=True)
        game = game.with_params({"market_effect": 3.0, "selection.favours[F0]": np.log(3)})
        random = np.random.default_rng(0)
        costs = random.normal(size=(DRAWS, 2)) + 3 * random.normal(size=(DRAWS, 1))
        table = brute.gains(np.array([0.4, 0.9]), np.array(effects))
        favoured, _, _, none = brute.played(table, costs, (0, 1))
        even = brute.played(table, costs, "equal")[0]
        assert_simulated(game.probabilities(market), (favoured + even) / 2)
        assert_simulated(one.probabilities(market), favoured)
        assert_simulated(two.no_equilibrium_probability(market), none)
        assert_draws_follow(game, market)


@pytest.mark.slow
@pytest.mark.parametrize("size", [2, 3, pytest.param(4, marks=SLOW)])
def test_bounds_on_sets_of_profiles_match_brute_force(size):
    random = np.random.default_rng(size)
    for sign in SIGNS.values():
        effects = random.uniform(0.5, 1.5, size) * sign(np.arange(size))
        alone = 0.5 * random.normal(size=size) - effects * (size - 1) / 2
        markets = every_outcome(alone)
        acts = np.asarray(markets.actions) > 0
        costs = random.normal(size=(DRAWS, size)) + 0.7 * random.normal(size=(DRAWS, 1))
        holds = np.all((brute.gains(alone, effects)[None] > costs[:, None]) == acts[None], axis=2)
        holds, marks = 1 * holds[holds.any(1)], events.marks(acts).T
        game = game_of(markets, effects, "equal", 0.7)
        lower, upper = jax.jit(type(game).event_bounds)(game, first(markets).rows())[0]
        assert_simulated(lower, np.mean(holds @ ~marks == 0, axis=0), len(holds))
        assert_simulated(upper, np.mean(holds @ marks > 0, axis=0), len(holds))
