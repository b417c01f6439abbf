"""Quantities in a static game, and the profits that a counterfactual reports, by brute force."""

import itertools

import jax
import numpy as np
import pytest

import diffgames as dg

RANDOM = np.random.default_rng(0)
FORMS = {
    "count": np.sum,
    "log": lambda units: np.log1p(units.sum()),
    "any": np.any,
    "all": np.all,
    "each": np.sum,
}


def sample(n, players, positions):
    covariates = np.dstack([np.ones((n, players)), RANDOM.normal(size=(n, players))])
    nobody, terms = np.zeros((n, players), int), ["Intercept", "x"]
    return dg.Markets.from_arrays(nobody, covariates, terms=terms, n_actions=positions)


@pytest.mark.parametrize("rivals", FORMS)
def test_each_unit_pays_the_terms_and_the_effect_of_the_rivals_units(rivals):
    markets, beliefs = sample(1, 3, 3), RANDOM.dirichlet(np.ones(3), size=3)
    payoff = dg.LinearPayoff(markets, ["Intercept", "x", "square", "rivals"], rivals, quantity=True)
    payoff = payoff.with_params(dict.fromkeys(payoff.params, -0.7) | {"x": 0.5, "square": -0.2})
    expected = np.zeros((3, 3))
    for i, own, others in itertools.product(range(3), range(3), np.ndindex(3, 3)):
        chance = np.delete(beliefs, i, 0)[[0, 1], others].prod()
        each = -0.7 + 0.5 * markets.covariates[0, i, 1] - 0.7 * FORMS[rivals](np.array(others))
        expected[i, own] += chance * (own * each - 0.2 * own**2)
    np.testing.assert_allclose(jax.jit(payoff.expected)(markets.market(0), beliefs), expected)


@pytest.mark.slow
def test_a_static_game_of_quantities_is_estimated_and_gives_its_profits():
    markets = sample(3000, 2, 3)
    blank = dg.BayesianGame(dg.LinearPayoff(markets, ["x", "square", "rivals"], quantity=True))
    truth = np.array([0.5, 0.8, 1.0, -0.3, -0.4])
    markets = blank.with_vector(truth).simulate(markets, 0)
    fit = dg.MaximumLikelihood(blank).fit(markets)
    assert (abs(fit.estimates - truth) < 3 * fit.std_errors).all()
    result = dg.counterfactual(fit, markets, params={"rivals": 0.0})
    tables = jax.vmap(fit.game.payoff.table)(markets.rows())
    expected = np.einsum("nab,nabi->i", fit.game.probabilities(markets), tables) / 3000
    np.testing.assert_allclose(result.before[-2:], expected)
    assert all(0 < result.std_error(name) < result[name] for name in result.names[-2:])


@pytest.mark.slow
@pytest.mark.parametrize(
    "build",
    [
        lambda payoff: dg.SequentialGame(payoff),
        lambda payoff: dg.CompleteInformationGame(payoff, "action"),
        lambda payoff: dg.CompleteInformationGame(payoff, "action", pure=True),
    ],
)
def test_profits_are_the_mean_payoff_of_simulated_play(build):
    one = sample(1, 2, 2)
    payoff = dg.LinearPayoff(one, ["Intercept", "x", "rivals"]).with_vector(
        np.array([1, 0.5, -1.5])
    )
    game, copies = build(payoff), jax.tree.map(lambda x: x.repeat(40_000, 0) if x.ndim else x, one)
    actions = np.asarray(game.simulate(copies, 0).actions)
    earned = actions * (1 + 0.5 * np.asarray(one.covariates)[:, :, 1] - 1.5 * actions[:, ::-1])
    np.testing.assert_allclose(
        jax.jit(type(game).profits)(game, one.market(0)), earned.mean(0), atol=0.012
    )
