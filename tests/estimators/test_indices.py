"""Derivatives by way of the indices, against autodiff in the parameters through `play` alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffgames as dg
from diffgames.estimators import indices
from diffgames.estimators.likelihood.indexed import likelihood
from diffgames.estimators.projection import Projection
from diffgames.estimators.unknowns import Unknowns
from diffgames.games import hooks
from diffgames.numerics import blocks, objectives


def sample(n=60, players="AB", n_actions=2):
    random = np.random.default_rng(0)
    available = random.random((n, len(players))) > 0.1
    return dg.Markets.from_arrays(
        available * random.integers(n_actions, size=available.shape),
        random.normal(size=(*available.shape, 4)),
        players=list(players),
        terms=list("wxyz"),
        uses={"A": list("wxy")},
        available=available,
        weights=random.uniform(0.5, 2, n),
        columns={"region": random.normal(size=n)},
    )


def payoff(markets, **options):
    return dg.LinearPayoff(markets, ["x"], **options)


def orders(markets):
    return dg.SequentialGame(payoff(markets), ["A > B", "B > A"], ["region"], first_mover=True)


GAMES = {
    "pair": (sample(), lambda m: dg.BayesianGame(payoff(m, rivals_by=["w"]), dg.Normal())),
    "three players": (sample(players="ABC"), lambda m: dg.BayesianGame(payoff(m))),
    "three actions": (sample(n_actions=3), lambda m: dg.BayesianGame(payoff(m))),
    "market effect": (sample(), lambda m: dg.BayesianGame(payoff(m), market_effect=True, nodes=5)),
    "complete": (sample(), lambda m: dg.CompleteInformationGame(payoff(m), "action")),
    "orders": (sample(), orders),
}


def unknowns_of(game):
    unknowns = Unknowns(game, {}, {game.param_names()[1]: jnp.array(0.3)})
    return unknowns, np.random.default_rng(1).uniform(-0.5, -0.1, len(unknowns.names))


def assert_same(found, expected):
    for one, other in zip(found[:4], expected[:4], strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-8, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["pair", *(pytest.param(name, marks=pytest.mark.slow) for name in list(GAMES)[1:])]
)
def test_a_likelihoods_derivatives_and_influence(name):
    markets, build = GAMES[name]
    (unknowns, params), rows, mass = unknowns_of(build(markets)), markets.rows(), markets.mass
    assert indices.Indices.of(unknowns, markets.rows()).parts
    ours = likelihood(unknowns, lambda g, r, _: (g.block_log_likelihoods(r), None), rows, mass)
    plain = objectives.likelihood(
        lambda x, row: hooks.log_likelihood(unknowns.game_at(x), row), rows, mass
    )
    found, expected = jax.jit(ours.objective)(params), jax.jit(plain)(params)
    assert_same(found, expected)
    influence = objectives.likelihood_influence(expected)
    np.testing.assert_allclose(ours.influence(found), influence, rtol=1e-6, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("most_kept", [0, indices.MOST_KEPT])
def test_a_moment_criterions_derivatives_over_several_blocks(most_kept, monkeypatch):
    monkeypatch.setattr(indices, "MOST_KEPT", most_kept)
    markets = sample(blocks.BLOCK + 3)
    (unknowns, params), rows = unknowns_of(orders(markets)), markets.rows()
    moments = Projection(
        unknowns, lambda g, r: g.block_residuals(r), rows, markets.covariates[:, 1], markets.mass
    )
    root = np.random.default_rng(2).normal(size=(12, 12)) / 100
    plain = objectives.moment_criterion(moments, lambda _: root @ root.T)
    assert_same(jax.jit(moments.criterion(root @ root.T))(params), jax.jit(plain)(params))


def test_a_users_payoff_keeps_plain_autodiff():
    class Squared(dg.LinearPayoff):
        def action_gains(self, market, acting):
            return super().action_gains(market, acting) + self.coefficients[0] ** 2

    markets = sample()
    unknowns = Unknowns(dg.BayesianGame(Squared(markets)), {}, {})
    assert not indices.Indices.of(unknowns, markets.rows()).parts


@pytest.mark.parametrize("rivals", [-1.0, -9.0])
def test_a_guess_never_changes_which_equilibrium_is_played(rivals):
    markets = sample()
    game = dg.BayesianGame(dg.LinearPayoff(markets, [*"wxyz", "rivals"]))
    game = game.with_vector(np.array([2.0, 2.0, 2.0, 0.1, rivals]))
    assert bool(game.has_several(markets).any()) == (rivals < -4)
    guessed = jax.jit(lambda guess: game.guessed_log_likelihoods(markets.rows(), guess)[0])
    for corner in ([0.999, 0.001], [0.001, 0.999], [np.nan, 0.0]):
        found = guessed(np.tile(corner, (markets.n_markets, 1)).T)
        np.testing.assert_allclose(found, game.log_likelihood(markets), rtol=1e-10, atol=1e-13)


@pytest.mark.slow
@pytest.mark.parametrize("shock", [dg.Logistic(), dg.Normal()], ids=["logistic", "normal"])
def test_counting_entrants_gives_the_backward_induction_of_each_market(shock):
    markets = sample(players="ABC")
    listed = ["A > B > C", "C > A > B", "A = B = C", "B > A = C"]
    game = dg.SequentialGame(payoff(markets), listed, ["region"], shock, first_mover=True)
    game = game.with_vector(np.random.default_rng(3).normal(size=len(game.params)))
    found = jax.jit(lambda rows: game.block_probabilities(rows))(markets.rows())
    np.testing.assert_allclose(found.T, game.probabilities(markets).reshape(-1, 8), atol=1e-11)
