"""Dynamic games against reference values and against value iteration."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import special

import diffgames as dg
from diffgames.numerics import krylov


def every_state(design):
    return design.game.every_state(design.draw(0, 1))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("entry", "rivals", "expected"),
    [
        (-1, 0, 3.6780),
        (-1, -1, 2.7669),
        (-1, -2, 1.9961),
        (0, -1, 2.7302),
        (-2, -1, 2.7906),
        (-4, -1, 2.8025),
        (-1, -4, 1.2300),
    ],
)
def test_five_firms_have_the_reference_means(entry, rivals, expected):
    design = dg.designs.dynamic_entry(entry, rivals)
    states = every_state(design)
    law = design.game.stationary_law(states)
    assert law @ states.previous.sum(1) == pytest.approx(expected, abs=6e-5)
    if (entry, rivals) == (-1, -1):  # at size 3, with no incumbents
        acting = design.game.choice_probabilities(states)[64, :, 1]
        np.testing.assert_allclose(acting, [0.39391, 0.42907, 0.46514, 0.50165, 0.53808], atol=6e-6)


@pytest.mark.slow
def test_the_search_finds_all_five_equilibria_of_the_duopoly():
    three = np.array(
        [
            [[0.5756, 0.3045, 0.8423, 0.5948], [0.5756, 0.8423, 0.3045, 0.5948]],
            [[0.6153, 0.3123, 0.8309, 0.6060], [0.5281, 0.8398, 0.3031, 0.5776]],
            [[0.7326, 0.6135, 0.8002, 0.7515], [0.2757, 0.4204, 0.2228, 0.2938]],
        ]
    )
    five = np.concatenate([three[:0:-1, ::-1][:, :, [0, 2, 1, 3]], three])
    design = dg.designs.dynamic_duopoly("ii")
    listed = design.game.equilibria(states := every_state(design))
    assert listed.count.tolist() == [5] * 4
    np.testing.assert_allclose(listed.strategies[:, :5, :, 1].transpose(1, 2, 0), five, atol=6e-5)
    assert listed.stable[0, :5].tolist() == [True, False, False, False, True]
    np.testing.assert_allclose(
        design.game.choice_probabilities(states)[..., 1].T, five[3], atol=6e-5
    )


class Learning(dg.AbstractPayoff):
    """Only incumbent rivals hurt, and a firm that stays out earns a rent."""

    slope: float = 0.4
    harm: float = -1.2

    def expected(self, market, beliefs):
        hurting = beliefs[:, 1] * market.previous
        acting = self.slope * market["size"] + self.harm * (hurting.sum() - hurting)
        return jnp.stack([0.1 * market["size"], acting], axis=1)


@pytest.fixture(scope="module")
def own():
    """A game with every option, and its states."""
    transition = np.random.default_rng(0).dirichlet([1, 1], size=(4, 2))
    like = dg.Markets.from_arrays(
        np.eye(2, dtype=int),
        np.tile([[[1.0]], [[3.0]]], (1, 2, 1)),
        terms=["size"],
        players=["A", "B"],
        previous=np.eye(2, dtype=int),
    )
    states = dg.States(like, ["size"], transition)
    game = dg.DynamicGame(Learning(), states, 0.9, entry="each", scrap=[0.3, 0.1])
    game = game.with_params({"A.entry": -1.0, "B.entry": -0.5})
    return game, game.every_state(like), transition


@pytest.mark.slow
def test_each_player_solves_its_own_dynamic_programme(own):
    game, states, transition = own
    acting = np.asarray(game.choice_probabilities(states))[:, :, 1].reshape(2, 2, 2, 2)
    for i, (entry, scrap) in enumerate([(-1.0, 0.3), (-0.5, 0.1)]):
        values = np.zeros((2, 2, 2))
        for _ in range(300):
            worth = np.zeros((2, 2, 2, 2))
            for k, *last, mine, theirs in itertools.product(range(2), repeat=5):
                size, now = 1 + 2 * k, (mine, theirs)[:: 1 - 2 * i]
                flow = 0.1 * size + scrap * last[i]
                if mine:
                    flow = 0.4 * size - 1.2 * theirs * last[1 - i] + entry * (1 - last[i])
                ahead = transition[2 * now[0] + now[1], k] @ values[:, now[0], now[1]]
                rival = acting[k, *last, 1 - i]
                worth[k, *last, mine] += (rival if theirs else 1 - rival) * (flow + 0.9 * ahead)
            values = special.logsumexp(worth, axis=3)
        np.testing.assert_allclose(game.values(states)[:, i], values.ravel(), atol=1e-9)
        np.testing.assert_allclose(acting[..., i], special.softmax(worth, 3)[..., 1], atol=1e-9)


@pytest.mark.slow
def test_a_long_simulated_panel_reaches_the_stationary_law(own):
    game, states, _ = own
    panel = game.simulate_panel(states, 0, 4000)
    size = (np.asarray(panel.covariates)[:, 0, 0] > 2).astype(int)
    shares = np.bincount(4 * size + panel.previous @ np.array([2, 1])) / panel.n_markets
    np.testing.assert_allclose(shares, game.stationary_law(states), atol=0.012)
    np.testing.assert_array_equal(panel.previous[1:4000], panel.actions[:3999])


def test_products_alone_solve_a_system_that_needs_restarts():
    random = np.random.default_rng(0)
    matrix = np.eye(80) + 0.08 * random.normal(size=(80, 80))
    right = jnp.asarray(random.normal(size=80))
    found, pull_back = jax.vjp(lambda b: krylov.solve(lambda x: matrix @ x, b), right)
    np.testing.assert_allclose(found, np.linalg.solve(matrix, right), atol=1e-9)
    np.testing.assert_allclose(pull_back(right)[0], np.linalg.solve(matrix.T, right), atol=1e-9)


def towns(players=2, **columns):
    random = np.random.default_rng(0)
    table = pd.DataFrame({"town": np.arange(300) // 6, "year": np.arange(300) % 6})
    table["size"], table["income"] = random.integers(1, 4, 300), random.normal(size=300)
    for k in range(players):
        table[f"in{k}"] = random.integers(2, size=300)
    layout = dict(players=list(map(str, range(players))), market="town", period="year")
    formula = "in{player} ~ " + columns.get("terms", "size")
    return table, dg.Markets.from_table(table, formula, **layout)


def test_an_estimated_transition_is_the_panels_frequencies():
    table, panel = towns()
    expected = pd.crosstab(table.groupby("town")["size"].shift(), table["size"], normalize="index")
    np.testing.assert_allclose(dg.States(panel, ["size"]).transition[0], expected)


def test_a_bin_stands_for_its_mean_and_a_column_moves_all_its_terms():
    table, panel = towns(terms="income + I(income ** 2)")
    states = dg.States(panel, ["income"], bins={"income": [-0.5, 0.5]})
    income = table.income[table.year > 0]
    means = income.groupby(np.digitize(income, [-0.5, 0.5])).mean()
    np.testing.assert_allclose(states.points["income"], means)
    every = dg.DynamicGame(dg.LinearPayoff(panel), states, 0.9).every_state(panel)
    np.testing.assert_allclose(every.covariates[::4, 0, 2], means**2)


def built(panel, discount=0.9, **options):
    return dg.DynamicGame(dg.LinearPayoff(panel), dg.States(panel, ["size"], **options), discount)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda p: built(p, transition=np.ones((3, 3))), "Row 1 of the transition sums to 3"),
        (lambda p: built(p, transition=np.eye(4)), "values="),
        (lambda p: built(p, 1.0), "below 1"),
        (lambda p: built(p, -0.1), "at least 0"),
        (lambda p: built(p, values=[1, 2]), "in no state"),
        (lambda p: dg.States(p), "'size' changes over time"),
        (lambda p: dg.States(towns(terms="income")[1], ["income"]), "bins="),
        (lambda p: built(towns(20)[1]), "Each named player multiplies the states"),
        (lambda p: dg.States(dg.Markets.from_table(towns()[0], "in0 ~ size")), "period="),
        (lambda p: dg.MaximumLikelihood(built(p), covariance="hessian"), "estimated transition"),
        (lambda p: dg.MaximumLikelihood(built(p), outcome="count"), "who acted"),
        (lambda p: dg.MaximumLikelihood(built(p), where="unique").fit(p), "static game"),
        (lambda p: dg.SieveMinimumDistance(built(p)), "EfficientPseudoLikelihood"),
    ],
)
def test_bad_input_is_refused_with_a_remedy(attempt, message):
    with pytest.raises(dg.DataError, match=message):
        attempt(towns()[1])
