import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special

import diffgames as dg

SU = [(0.0301003566, 0.7298864888), (0.6161615271, 0.2556145039), (0.7737577284, 0.1647052417)]


def random_markets(n, n_players, n_actions=2, seed=0, **options):
    x = np.random.default_rng(seed).normal(size=(n, n_players))
    return dg.Markets.from_arrays(
        np.zeros((n, n_players)),
        np.stack([np.ones_like(x), x], -1),
        players="ABCDEFGHIJKLMNOPQRST"[:n_players].replace("", " ").split(),
        terms=["Intercept", "x"],
        n_actions=n_actions,
        **options,
    )


def su_game(**options):
    markets = random_markets(1, 2)
    truth = {"A.Intercept": 2.6, "B.Intercept": 1.1, "A.rivals": -8.32, "B.rivals": -3.52}
    return dg.BayesianGame(dg.LinearPayoff(markets), **options).with_params(truth), markets


def test_sus_game_has_its_three_equilibria():
    game, markets = su_game()
    listed = game.equilibria(markets)
    assert listed.found.all() and listed.complete.all()
    np.testing.assert_allclose(listed.strategies[0, :, :, 1], SU, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("selection", "params", "weights"),
    [
        (dg.NearestTo([0.6, 0.3]), {}, [0, 1, 0]),
        (dg.BestFor("A"), {}, [0, 0, 1]),
        (dg.BestFor("B"), {}, [1, 0, 0]),
        (dg.LogitSelection(), {}, [1, 1, 1]),
        (
            dg.LogitSelection(["stable", "favours[A]"]),
            {"selection.stable": np.log(2), "selection.favours[A]": np.log(3)},
            [2, 1, 6],
        ),
    ],
)
def test_selection_rules_mix_sus_equilibria(selection, params, weights):
    game, markets = su_game(selection=selection)
    plays = [np.outer([1 - a, a], [1 - b, b]) for a, b in SU]
    expected = np.average(plays, axis=0, weights=weights)
    np.testing.assert_allclose(
        game.with_params(params).probabilities(markets)[0], expected, atol=1e-8
    )


def test_the_default_equilibrium_is_stable():
    game, markets = su_game()
    played = game.choice_probabilities(markets)[0, :, 1]
    assert np.allclose(played, SU[0]) or np.allclose(played, SU[2])


@pytest.mark.parametrize(
    ("shock", "cdf"), [(dg.Logistic(), special.expit), (dg.Normal(), special.ndtr)]
)
def test_two_player_lists_match_a_fine_grid(shock, cdf):
    markets = random_markets(300, 2)
    game = dg.BayesianGame(dg.LinearPayoff(markets, shared=["Intercept", "x", "rivals"]), shock)
    listed = game.with_params({"Intercept": 4.0, "x": 2.0, "rivals": -8.0}).equilibria(markets)
    index, grid = 4 + 2 * np.asarray(markets.covariates[:, :, 1]), np.linspace(0, 1, 5001)
    above = cdf(index[:, :1] - 8 * cdf(index[:, 1:] - 8 * grid)) > grid
    above[:, 0], above[:, -1] = True, False
    np.testing.assert_array_equal(listed.count, np.sum(above[:, 1:] != above[:, :-1], axis=1))
    assert set(listed.count.tolist()) == {1, 3}


def test_larger_games_are_complete_only_where_uniqueness_is_proved():
    markets = random_markets(2, 3).with_term("x", lambda x: 0 * x)
    game = dg.BayesianGame(dg.LinearPayoff(markets, shared=["Intercept", "x", "rivals"]))
    weak = game.with_params({"rivals": -1.0}).equilibria(markets)
    strong = game.with_params({"Intercept": 5.0, "rivals": -10.0}).equilibria(markets)
    assert weak.complete.all() and weak.count.tolist() == [1, 1]
    # One firm alone (3), two that mix (3), or all three.
    assert not strong.complete.any() and strong.count.tolist() == [7, 7]


@pytest.mark.slow
@pytest.mark.parametrize("n_actions", [2, 3])
@pytest.mark.parametrize("rivals", ["count", "any", "all", "each"])
def test_probabilities_match_a_sum_over_all_profiles(rivals, n_actions):
    available = np.array([[1, 1, 1], [1, 0, 1]], bool)
    markets = random_markets(2, 3, n_actions, available=available)
    game = dg.BayesianGame(dg.LinearPayoff(markets, rivals=rivals, rivals_by=["x"], across=False))
    random = np.random.default_rng(1)
    params = {name: 0.6 * random.normal() for name in game.params}
    found = np.asarray(game.with_params(params).choice_probabilities(markets))

    def payoff(m, i, profile):
        player, action, x = "ABC"[i], profile[i], float(markets.covariates[m, i, 1])
        if action == 0:
            return 0.0
        end = f"[{action}]" if n_actions > 2 else ""
        same = {"ABC"[j]: profile[j] == action for j in range(3) if j != i and available[m, j]}
        if rivals == "each":
            exposures = {f"rivals[{other}]": value for other, value in same.items()}
        else:
            exposures = {"rivals": {"count": sum, "any": any, "all": all}[rivals](same.values())}
        own = params[f"{player}.Intercept{end}"] + params[f"{player}.x{end}"] * x
        return own + sum(
            (params[f"{player}.{name}{end}"] + params[f"{player}.{name}:x{end}"] * x) * value
            for name, value in exposures.items()
        )

    for m, i in np.argwhere(available):
        values = np.zeros(n_actions)
        for profile in itertools.product(range(n_actions), repeat=3):
            chance = np.prod([found[m, j, profile[j]] for j in range(3) if j != i])
            values[profile[i]] += chance * payoff(m, i, profile)
        np.testing.assert_allclose(found[m, i], special.softmax(values), atol=1e-10)
    assert found[1, 1, 0] == 1


def test_twenty_players_match_the_symmetric_solution():
    markets = random_markets(2, 20).with_term("x", lambda x: 0 * x)
    game = dg.BayesianGame(dg.LinearPayoff(markets, shared=["Intercept", "x", "rivals"]))
    game = game.with_params({"Intercept": 1.0, "rivals": -0.5})
    expected = optimize.brentq(lambda p: special.expit(1 - 9.5 * p) - p, 0, 1)
    np.testing.assert_allclose(game.choice_probabilities(markets)[:, :, 1], expected)
    assert game.count_probabilities(markets)[0] @ np.arange(21) == pytest.approx(20 * expected)
    with pytest.raises(dg.DataError, match="profiles"):
        game.probabilities(markets)


def test_simulated_profiles_follow_the_probabilities():
    game, _ = su_game(selection=dg.LogitSelection())
    markets = random_markets(4000, 2)
    actions = np.asarray(game.simulate(markets, jax.random.key(0)).actions)
    shares = np.bincount(2 * actions[:, 0] + actions[:, 1]) / 4000
    expected = np.mean([np.outer([1 - a, a], [1 - b, b]) for a, b in SU], axis=0).ravel()
    np.testing.assert_allclose(shares, expected, atol=0.025)


class Simple(dg.AbstractPayoff):
    slope: float = 0.0
    rivals: float = 0.0

    def realised(self, market, actions):
        return actions * (self.slope * market["x"] + self.rivals * (actions.sum() - actions))


class OwnLogit(dg.AbstractShock):
    def cdf(self, cost):
        return 1 / (1 + jnp.exp(-cost))


def test_a_users_payoff_and_law_equal_the_built_in_ones():
    markets = random_markets(5, 3)
    own = dg.BayesianGame(Simple(slope=0.7, rivals=-1.2), OwnLogit())
    linear = dg.BayesianGame(dg.LinearPayoff(markets, shared=["x", "rivals"]))
    linear = linear.with_params({"x": 0.7, "rivals": -1.2})
    assert own.params == {"slope": 0.7, "rivals": -1.2}
    np.testing.assert_allclose(own.probabilities(markets), linear.probabilities(markets))


def test_the_normal_log_cdf_is_right_far_into_the_tail():
    gains = np.array([-200.0, -36.0, -30.0, -3.0, 0.0, 5.0])
    logs = dg.Normal().log_choice_probabilities(jnp.stack([0 * gains, gains], 1))
    np.testing.assert_allclose(logs[:, 1], special.log_ndtr(gains), rtol=1e-9)


def test_mistakes_name_the_remedy():
    markets = random_markets(3, 2, n_actions=3)
    with pytest.raises(dg.DataError, match="Use Logistic"):
        dg.BayesianGame(dg.LinearPayoff(markets), dg.Normal()).probabilities(markets)
    with pytest.raises(dg.DataError, match="Did you mean 'rivals'"):
        dg.LinearPayoff(markets, shared=["rival"])
    with pytest.raises(dg.DataError, match=r"Did you mean 'A.x\[1\]'"):
        dg.LinearPayoff(markets).with_params({"A.x[1": 1.0})
