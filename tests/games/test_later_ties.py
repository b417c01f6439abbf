"""Sequential games in which a group that moves later has several equilibria."""

import itertools

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import expit, softmax

import diffgames as dg
from tests.games.test_bayesian import random_markets

LEADER = {"A.Intercept": 0.5, "A.rivals[B]": -2.0, "A.rivals[C]": 0.3}
FOLLOWERS = {"B.Intercept": 4.0, "B.rivals[C]": -8.0, "C.Intercept": 4.2, "C.rivals[B]": -8.0}
AFTER_ENTRY = {"B.rivals[A]": -0.3, "C.rivals[A]": -0.1}


def game_on(markets, **options):
    payoff = dg.LinearPayoff(markets, rivals="each").with_params(LEADER | FOLLOWERS | AFTER_ENTRY)
    return dg.SequentialGame(payoff, ["A > B = C"], **options)


def replies(entered):
    """B's and C's probabilities in each of their equilibria, by brute force."""

    def of_c(b):
        return expit(4.2 - 0.1 * entered - 8 * b)

    def gap(b):
        return expit(4 - 0.3 * entered - 8 * of_c(b)) - b

    grid = np.linspace(0, 1, 1001)
    roots = [brentq(gap, grid[k], grid[k + 1]) for k in np.flatnonzero(np.diff(gap(grid) > 0))]
    return [(b, of_c(b)) for b in roots]


def whole_equilibria():
    for out, met in itertools.product(replies(0), replies(1)):
        enters = expit(0.5 - 2 * met[0] + 0.3 * met[1])
        paths = [np.outer([1 - b, b], [1 - c, c]) for b, c in (out, met)]
        yield np.array([1 - enters, enters])[:, None, None] * np.array(paths)


@pytest.mark.slow
def test_each_pair_of_continuations_is_an_equilibrium_that_the_leader_foresees():
    markets, expected = random_markets(1, 3), np.array(list(whole_equilibria()))
    rule = dg.LogitSelection(["favours[B]"]).with_params({"selection.favours[B]": 1.5})
    game = game_on(markets, selection=rule, select="game")
    listed = game.equilibria(markets)
    assert len(expected) == 9 and listed.count.tolist() == [9] and listed.complete.all()
    of_b = expected[:, :, 1].sum((1, 2))
    np.testing.assert_allclose(np.sort(listed.strategies[0, :, 1, 1]), np.sort(of_b), atol=1e-9)
    mixed = np.tensordot(softmax(1.5 * (of_b == of_b.max())), expected, 1)
    np.testing.assert_allclose(game.probabilities(markets)[0], mixed, atol=1e-9)
    assert not game.order_condition(markets).any()  # nine equilibria, and eight profiles


@pytest.mark.slow
def test_by_stage_the_leader_knows_only_the_odds():
    markets, (b, c) = random_markets(1, 3), np.mean(replies(1), axis=0)
    found = game_on(markets, selection=dg.LogitSelection()).choice_probabilities(markets)
    assert found[0, 0, 1] == pytest.approx(expit(0.5 - 2 * b + 0.3 * c))


@pytest.mark.slow
def test_what_would_follow_an_absent_leader_makes_no_equilibrium():
    markets = random_markets(1, 3).without("A")
    assert game_on(markets, select="game").equilibria(markets).count.tolist() == [3]
