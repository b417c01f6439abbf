"""Players with different numbers of actions."""

import jax
import numpy as np
import pytest
from scipy.special import expit, softmax

import diffgames as dg

TRUTH = {
    "A.x[1]": 1.0,
    "A.rivals[1]": -1.0,
    "B.x[1]": 0.5,
    "B.x[2]": -0.8,
    "B.rivals[1]": -0.7,
}


def blank(n):
    x = np.random.default_rng(0).normal(size=(n, 2, 1))
    return dg.Markets.from_arrays(0 * x[..., 0], x, players=["A", "B"], terms=["x"], n_actions=3)


def payoff(markets):
    return dg.LinearPayoff(markets, actions={"A": 2}, across=False).with_params(TRUTH)


@pytest.mark.slow
def test_a_missing_action_has_no_parameter_and_a_private_game_never_plays_it():
    markets = blank(5)
    assert set(payoff(markets).params) == set(TRUTH)
    pairs = set(dg.LinearPayoff(markets, actions={"A": 2}).params)
    assert pairs == {*TRUTH, "A.rivals[1,2]", "B.rivals[2,1]"}
    a, b = np.asarray(markets.covariates[..., 0]).T
    p = np.zeros(5)
    for _ in range(50):
        q = softmax([0 * b, 0.5 * b - 0.7 * p, -0.8 * b], axis=0)
        p = expit(a - q[1])
    found = dg.BayesianGame(payoff(markets)).choice_probabilities(markets)
    np.testing.assert_allclose(found, np.stack([np.c_[1 - p, p, 0 * p], q.T], axis=1), atol=1e-10)


@pytest.mark.slow
def test_under_complete_information_it_is_the_smaller_game_and_is_recovered():
    markets = blank(800)
    game = dg.CompleteInformationGame(payoff(markets))
    market = markets.market(0)
    table = np.asarray(game.payoff.table(market))
    smaller = dg.nash_equilibria(table[:2])
    listed = dg.nash_equilibria(table)
    assert listed.count == smaller.count and not np.any(listed.strategies[:, 0, 2])

    played = game.simulate(markets, jax.random.key(0))
    assert played.actions.max(0).tolist() == [1, 2]
    fit = dg.SimulatedMoments(game, draws=32).fit(played, 1)
    assert fit.converged and fit.std_errors.max() < 0.25
    for name, value in TRUTH.items():
        assert fit[name] == pytest.approx(value, abs=3 * fit.std_error(name))


def test_bad_counts_and_impossible_actions_are_refused():
    markets = blank(3)
    with pytest.raises(dg.DataError, match=r"A has 2 actions.*takes action 2"):
        payoff(markets).check_markets(markets.with_actions(np.full((3, 2), 2)))
    for actions, message in (({"C": 2}, "no player 'C'"), ({"A": 4}, "A's number"), ([2], "dict")):
        with pytest.raises(dg.DataError, match=message):
            dg.LinearPayoff(markets, actions=actions)
