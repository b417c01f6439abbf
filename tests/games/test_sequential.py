import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import interpolate
from scipy.special import expit, softmax

import diffgames as dg
from diffgames.smoothing import sieves
from tests.games.test_bayesian import random_markets

PARAMS = {"A.x": 3.0, "B.x": 2.0, "A.rivals": -1.5, "B.rivals": -1.0}


def test_two_players_match_the_papers_closed_forms():
    markets = random_markets(4, 2)
    odds = {"order[A > B].Intercept": np.log(2), "order[B > A].Intercept": np.log(3)}
    game = dg.SequentialGame(dg.LinearPayoff(markets), "all", first_mover=True)
    game = game.with_params(PARAMS | odds | {"first_mover": 0.4})
    a, b = np.asarray(markets.covariates[:, :, 1]).T * np.array([[3.0], [2.0]])

    def led(leader, follower, lead_effect, follow_effect):
        out, met = expit(follower), expit(follower + follow_effect)
        leads = expit(leader + 0.4 + lead_effect * met)
        return np.array([(1 - leads) * [1 - out, out], leads * [1 - met, met]])

    p = q = 0.5
    for _ in range(200):
        p, q = expit(a - 1.5 * q), expit(b - p)
    together = np.array([1 - p, p])[:, None] * np.array([1 - q, q])[None]
    expected = (2 * led(a, b, -1.5, -1) + 3 * led(b, a, -1, -1.5).swapaxes(0, 1) + together) / 6
    np.testing.assert_allclose(game.probabilities(markets), np.moveaxis(expected, -1, 0))


@pytest.mark.slow
@pytest.mark.parametrize("order", ["C > A > B", "B > A = C", "A = C > B"])
def test_three_players_and_actions_match_a_recursive_solution(order):
    markets = random_markets(1, 3, 3)
    payoff = dg.LinearPayoff(markets, rivals="each", across=False)
    payoff = payoff.with_params(
        dict(zip(payoff.params, np.random.default_rng(0).normal(size=24), strict=True))
    )
    params, x = payoff.params, np.asarray(markets.covariates[0, :, 1])

    def pays(player, profile):
        if (a := profile[player]) == 0:
            return 0.0
        own = (
            params[f"{player}.Intercept[{a}]"] + params[f"{player}.x[{a}]"] * x["ABC".index(player)]
        )
        return own + sum(
            params[f"{player}.rivals[{o}][{a}]"] for o in profile if o != player and profile[o] == a
        )

    def play(groups, history):
        if not groups:
            return [(history, 1.0)]
        group, mixes = groups[0], {player: np.full(3, 1 / 3) for player in groups[0]}
        moves = [
            dict(zip(group, each, strict=True))
            for each in itertools.product(range(3), repeat=len(group))
        ]
        ends = [(move, play(groups[1:], history | move)) for move in moves]
        for _, player in itertools.product(range(60), group):
            values = np.zeros(3)
            for move, paths in ends:
                chance = np.prod([mixes[other][move[other]] for other in group if other != player])
                values[move[player]] += chance * sum(p * pays(player, end) for end, p in paths)
            mixes[player] = softmax(values)
        return [
            (end, p * np.prod([mixes[o][move[o]] for o in group]))
            for move, paths in ends
            for end, p in paths
        ]

    expected = np.zeros((3, 3, 3))
    for end, chance in play([group.split(" = ") for group in order.split(" > ")], {}):
        expected[end["A"], end["B"], end["C"]] = chance
    np.testing.assert_allclose(
        dg.SequentialGame(payoff, [order]).probabilities(markets)[0], expected, atol=1e-10
    )


@pytest.mark.slow
@pytest.mark.parametrize("selection", [None, dg.BestFor("B")])
def test_one_group_is_the_bayesian_game(selection):
    markets = random_markets(20, 2, available=np.arange(40).reshape(20, 2) != 5)
    strong = {"Intercept": 4.0, "x": 1.0, "rivals": -8.0}
    payoff = dg.LinearPayoff(markets, shared=list(strong)).with_params(strong)
    together = dg.SequentialGame(payoff, ["B = A"], selection=selection).probabilities(markets)
    np.testing.assert_allclose(
        together, dg.BayesianGame(payoff, selection=selection).probabilities(markets), atol=1e-10
    )


@pytest.mark.slow
def test_experiment_2_has_three_equilibria_only_at_one_and_one():
    x = np.array(list(itertools.product((1.0, 2.0, 3.0, 4.0), repeat=2)))
    markets = dg.Markets.from_arrays(0 * x, x[:, :, None], players=["A", "B"], terms=["x"])
    listed = dg.designs.sequential_2().game.equilibria(markets, "A = B")
    assert listed.count.tolist() == [3] + [1] * 15 and listed.complete.all()
    np.testing.assert_allclose(listed.strategies[0, :, 0, 1], [0.132635, 0.5, 0.86736], atol=1e-5)


class Early(dg.AbstractPayoff):
    delay: float = -0.7

    def realised(self, market, actions):
        return actions * self.delay * market["stage"]


def test_a_known_order_comes_from_a_column_and_payoffs_can_read_it():
    markets = random_markets(2, 2, columns={"order": [1, 0]})
    game = dg.SequentialGame(Early(), ["A > B", "B > A"], known="order")
    late = expit(-0.7)
    np.testing.assert_allclose(
        game.choice_probabilities(markets)[:, :, 1], [[late, 0.5], [0.5, late]]
    )


def test_b_splines_match_scipy():
    breaks, x = (0.0, 0.3, 0.5, 1.0), np.linspace(0, 1, 21)
    found = jax.jit(jax.vmap(lambda x: sieves.b_splines(x, breaks, 3)))(jnp.asarray(x))
    expected = interpolate.BSpline.design_matrix(x, np.r_[0, 0, 0, breaks, 1, 1, 1], 3).toarray()
    np.testing.assert_allclose(found, expected, atol=1e-14)


@pytest.mark.parametrize(
    ("order", "fault"),
    [("A > C", "unknown player 'C'"), ("A", "omits 'B'"), ("A > A = B", "repeats 'A'")],
)
def test_a_bad_order_shows_a_valid_one(order, fault):
    with pytest.raises(dg.DataError, match=f"{fault}.*'A > B'"):
        dg.SequentialGame(dg.LinearPayoff(random_markets(1, 2)), [order])


def test_all_orders_of_many_players_are_refused_with_their_count():
    assert len(dg.SequentialGame(dg.LinearPayoff(random_markets(1, 3)), "all").orders) == 13
    with pytest.raises(dg.DataError, match="5 players have 541 orders"):
        dg.SequentialGame(dg.LinearPayoff(random_markets(1, 5)), "all")


def test_a_rule_on_a_sieve_has_that_sieves_weight_in_each_market():
    markets = random_markets(6, 2, columns={"region": [0, 1, 2] * 2})
    rule = dg.LogitSelection(["stable"], by=dg.sieves.Cells(markets, ["region"]))
    rule = rule.with_params({"selection.stable:cell[1]": 2.0, "selection.stable:cell[2]": -1.0})
    assert jax.vmap(rule.feature_weights)(markets.rows())[:, 0].tolist() == [0, 2, -1] * 2


def test_the_order_condition_names_a_cell_with_more_shares_than_probabilities():
    # Thirteen orders need twelve probabilities, and one kind of market gives seven.
    markets = random_markets(41, 3, columns={"region": np.arange(41) == 0})
    game = dg.SequentialGame(dg.LinearPayoff(markets), "all", dg.sieves.Cells(markets, ["region"]))
    with pytest.warns(dg.DiffgamesWarning, match=r"fails in 'cell\[1\]' of 'region'"):
        game.check_estimable(markets, game.param_names())
    game.check_estimable(markets.with_column("region", np.arange(41) < 2), game.param_names())
