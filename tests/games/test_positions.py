"""Dynamic games with several positions, like firms and final exit, against brute force."""

import itertools
import time

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special

import diffgames as dg
from diffgames.equilibria.markov import products
from diffgames.equilibria.markov.seating import seating_of

RANDOM = np.random.default_rng(0)
MOVES = np.array([[1, 1, 0], [1, 1, 1], [0, 1, 1]], bool)


def template(players, positions, alike=False, **terms):
    values = np.column_stack(np.broadcast_arrays(1.0, *terms.values()))
    nobody = np.zeros((len(values), players), int)
    covariates = np.repeat(values[:, None], players, axis=1)
    options = dict(terms=["Intercept", *terms], n_actions=positions, previous=nobody, alike=alike)
    return dg.Markets.from_arrays(nobody, covariates, players=list("ABCDEFG"[:players]), **options)


def chain_of(game, states):
    """The matrix over pairs of states that the library never builds."""
    chances = np.asarray(game.probabilities(states)).reshape(states.n_markets, -1)
    transition = np.asarray(game.states.transition)
    points = np.arange(states.n_markets) // chances.shape[1]
    following = transition[np.arange(chances.shape[1]) % len(transition)][:, points]
    return np.einsum("sa,asm->sma", chances, following).reshape(len(chances), -1)


@pytest.mark.slow
def test_each_chain_solves_its_own_dynamic_programme():
    like = template(2, 3, size=[1.0, 2.0], cost=[0.0, 1.0])
    size, cost = RANDOM.dirichlet([1, 1], size=2), RANDOM.dirichlet([1, 1], size=(9, 2))
    states = dg.States(like, ["size", "cost"], {"size": size, "cost": cost})
    payoff = dg.LinearPayoff(like, [*like.terms, "square", "rivals"], "log", quantity=True)
    game = dg.DynamicGame(payoff, states, 0.9, scrap=[0.3, 0.1], moves="step", exit="final")
    game = game.with_vector(np.array([0.2, 0.5, -0.6, -0.2, -0.7, -1.0]))
    every = game.every_state(like)
    chances = np.asarray(game.choice_probabilities(every)).reshape(2, 2, 3, 3, 2, 3)
    for i, scrap in enumerate([0.3, 0.1]):
        values = np.asarray(game.values(every))[:, i].reshape(2, 2, 3, 3)
        worth = np.zeros((2, 2, 3, 3, 3))
        for k, c, *last, mine, theirs in itertools.product(*map(range, (2, 2, 3, 3, 3, 3))):
            now, rise = (mine, theirs)[:: 1 - 2 * i], mine - last[i]
            flow = mine * (0.2 + 0.5 * (1 + k) - 0.6 * c - 0.7 * np.log1p(theirs)) - 0.2 * mine**2
            flow += -max(rise, 0) + scrap * max(-rise, 0) - 1e9 * (not MOVES[last[i], mine])
            ahead = size[k] @ values[:, :, *now] @ cost[3 * now[0] + now[1], c] * (mine > 0)
            worth[k, c, *last, mine] += chances[k, c, *last, 1 - i, theirs] * (flow + 0.9 * ahead)
        np.testing.assert_allclose(values, special.logsumexp(worth, axis=4), atol=1e-9)
        np.testing.assert_allclose(chances[..., i, :], special.softmax(worth, 4), atol=1e-9)


@pytest.mark.slow
def test_like_firms_play_as_named_ones_who_share_everything():
    found = []
    by_total = RANDOM.dirichlet([1, 1], size=(7, 2))
    for alike in (False, True):
        like = template(3, 3, alike, size=[1.0, 2.0])
        listed = dg.States(like, ["size"], np.eye(2)).profiles
        states = dg.States(like, ["size"], by_total[listed.sum(1)])
        payoff = dg.LinearPayoff(like, [*like.terms, "square", "rivals"], quantity=True)
        game = dg.DynamicGame(payoff, states, 0.9, scrap=0.2, moves="step")
        game = game.with_vector(np.array([0.2, 0.5, -0.2, -0.2, -1.0]))
        every = found[0][0]._replace(alike=True) if alike else game.every_state(like)
        found.append((every, states.n_states, game.choice_probabilities(every)))
    assert [own[1] for own in found] == [2 * 27, 2 * 3 * 6]
    np.testing.assert_allclose(found[0][2], found[1][2], atol=1e-9)


@pytest.mark.slow
def test_six_like_firms_have_the_reference_probabilities_and_means():
    design = dg.designs.dynamic_like_firms()
    every = design.game.every_state(design.draw(0, 200), None)
    x, demand = (np.asarray(every.covariates)[:, 0, k] for k in (1, 2))
    own, rivals = np.asarray(every.previous[:, 0]), np.asarray(every.previous[:, 1:]).sum(1)
    acting = np.asarray(design.game.choice_probabilities(every))[:, 0, 1]
    for state, expected in {
        (0, 0, 0): [0.58208, 0.86386],
        (0, 4, 5): [0.84880, 0.96181],
        (5, 2, 2): [0.56896, 0.85719],
        (9, 0, 5): [0.28225, 0.64265],
        (9, 4, 0): [0.65260, 0.89512],
    }.items():
        rows = np.all(np.column_stack([x, demand, rivals]) == state, axis=1)
        np.testing.assert_allclose(acting[rows], expected, atol=6e-6)
    firms = np.asarray(design.game.stationary_law(every)) * (own + rivals)
    np.testing.assert_allclose([firms[x == k].sum() for k in (0, 9)], [5.24839, 4.02187], atol=6e-6)


@pytest.mark.slow
def test_states_that_never_lead_to_each_other_keep_their_own_long_runs():
    # From position 1 a firm ends at 0 for good, or goes on between 2 and 3.
    like = template(1, 4, size=[1.0, 2.0, 3.0])
    moves = [[1, 0, 0, 0], [1, 1, 1, 0], [0, 0, 1, 1], [0, 0, 1, 1]]
    sizes = [[0.99, 0.01, 0], [0.02, 0.98, 0], [0, 0, 1]]
    payoff = dg.LinearPayoff(like, quantity=True)
    game = dg.DynamicGame(payoff, dg.States(like, ["size"], sizes), 0.9, moves=moves)
    game = game.with_vector(np.array([-0.3, 0.1, 0.02, -1.0]))
    every = game.every_state(like)
    limit = np.linalg.matrix_power(chain_of(game, every), 2**16)
    np.testing.assert_allclose(game.stationary_law(every), limit.diagonal(), atol=1e-7)
    starts = jax.tree.map(lambda x: x[np.full(20_000, 1)] if x.ndim else x, every)
    drawn = game.simulate_panel(starts, 0, 1, stationary=True)
    places = 4 * (np.asarray(drawn.covariates)[:, 0, 1].astype(int) - 1) + drawn.previous[:, 0]
    np.testing.assert_allclose(np.bincount(places, minlength=12) / 20_000, limit[1], atol=0.012)

    def firms(entry):
        found, _ = game.with_params({"entry": entry}).outlook(starts, 1, "last")
        return found["long_run.firms"]

    def by_matrix(entry):
        matrix = chain_of(game.with_params({"entry": entry}), every)
        return np.linalg.matrix_power(matrix, 2**16)[1] @ (np.arange(12) % 4 > 0)

    value, slope = jax.jit(jax.value_and_grad(firms))(-1.0)
    assert value == pytest.approx(by_matrix(-1.0), abs=1e-7)
    assert slope == pytest.approx((by_matrix(-0.999) - by_matrix(-1.001)) / 0.002, abs=1e-5)


@pytest.mark.parametrize(("players", "positions"), [(9, 2), (4, 3)])
def test_halves_give_the_mean_over_all_profiles_and_its_derivatives(players, positions):
    last = positions**players
    acting = RANDOM.dirichlet(np.ones(positions), size=(1, last, players))[..., 1:]
    point = acting, RANDOM.normal(size=(1, 1, last, 2))
    listed = seating_of(players, positions, False, True).profiles

    def by_list(acting, values):
        return products.with_zero(acting)[:, :, np.arange(players), listed].prod(3) @ values[:, 0]

    def derivatives(mean):
        slopes = jax.value_and_grad(lambda *x: jnp.sum(jnp.sin(mean(*x))), (0, 1))
        return jax.jit(lambda *x: jax.jvp(slopes, x, x))(*point)

    found = derivatives(lambda acting, values: products.mean(acting)(values))
    jax.tree.map(
        lambda x, y: np.testing.assert_allclose(x, y, atol=1e-9), found, derivatives(by_list)
    )


@pytest.mark.parametrize(("players", "positions"), [(1, 3), (4, 2), (4, 4)])
def test_like_firms_are_numbered_by_their_counts_alone(players, positions):
    seating = seating_of(players, positions, True, True)
    assert seating.views(seating.profiles)[:, 0].tolist() == list(range(seating.n_profiles))
    assert seating.outcome(seating.outcomes).tolist() == list(range(len(seating.outcomes)))
    actions = RANDOM.integers(positions, size=(50, players))
    seen = seating.profiles[seating.views(actions)]
    np.testing.assert_array_equal(seen[:, :, 0], actions)
    assert (np.sort(seen) == np.sort(actions)[:, None]).all()


def test_a_value_counts_the_shocks_of_a_users_own_law():
    class Shifted(dg.AbstractShock):
        def cdf(self, cost):
            return jax.nn.sigmoid(2 * cost - 1)

    like = template(1, 2, size=[1.0])
    game = dg.DynamicGame(
        dg.LinearPayoff(like), dg.States(like, last_actions=False), 0.5, Shifted()
    )
    surplus = integrate.quad(lambda cost: special.expit(2 * cost - 1), -np.inf, 0.3)[0]
    assert game.with_params({"A.size": 0.3}).values(like)[0, 0] == pytest.approx(2 * surplus)


def table(**changes):
    random = np.random.default_rng(0)
    found = pd.DataFrame({"town": np.arange(300) // 6, "year": np.arange(300) % 6})
    found["size"], found["cost"] = random.integers(3, size=300), random.integers(2, size=300)
    for who in "AB":
        found[who] = np.sort(random.integers(3, size=(50, 6))).ravel()
        found[f"rent{who}"] = np.repeat(random.integers(2, size=50), 6)
    return found.assign(**changes)


def panel(formula="{player} ~ size", alike=False, **changes):
    layout = dict(players=["A", "B"], market="town", period="year", alike=alike)
    return dg.Markets.from_table(table(**changes), formula, **layout)


def test_variables_that_move_independently_each_have_their_own_frequencies():
    data, markets = table(), panel("{player} ~ size + cost")
    size, cost = (
        pd.crosstab(data.groupby("town")[name].shift(), data[name], normalize="index")
        for name in ("size", "cost")
    )
    both = dg.States(markets, ["size", "cost"], {"size": None, "cost": None})
    np.testing.assert_allclose(both.transition[0], np.kron(size, cost))
    one = dg.States(markets, ["size", "cost"], {"size": size.iloc[::-1]})
    np.testing.assert_allclose(one.transition, both.transition)
    assert list(one.params) == [f"transition.cost[{a},{b}]" for a in "01" for b in "01"]


def fitted(markets, fixed=None, last_actions=True, **options):
    states = dg.States(markets, ["size"], last_actions=last_actions)
    game = dg.DynamicGame(dg.LinearPayoff(markets, quantity=True), states, 0.9, **options)
    return dg.EfficientPseudoLikelihood(game, fixed=fixed).fit(markets)


class Remembering(dg.AbstractPayoff):
    slope: float = 0.0

    def realised(self, market, actions):
        return self.slope * (actions > market.previous)


def forgetful():
    states = dg.States(markets := panel(), ["size"], last_actions=False)
    return dg.DynamicGame(Remembering(), states, 0.9).values(markets)


def falling():
    return panel(A=lambda data: data.A.mask(data.index == 17, 0))


def with_an_idle_position():
    markets = panel()
    return markets._replace(n_actions=4)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: fitted(falling(), moves="up"), "A moves from position 2 to 0 in row 18.*index 17"),
        (lambda: panel(A=lambda x: 3 * (x.A > 1), B=0), "no one takes action 1"),
        (lambda: fitted(with_an_idle_position()), "ever holds position 3"),
        (lambda: panel(["A ~ size", "B ~ size"], True), "share one formula"),
        (lambda: fitted(panel("{player} ~ size + rent{player}", True)), "'rent' differs"),
        (lambda: fitted(panel(alike=True).without("A")), "every slot"),
        (lambda: fitted(panel(alike=True), entry="each"), "share entry"),
        (lambda: fitted(panel(), moves="up"), r"never fall.*fixed=\{'entry': 0.0\}"),
        (lambda: fitted(panel(), estimate="scrap"), r"on leaving.*fixed=\{'scrap': 0.0\}"),
        (lambda: fitted(panel(), {"entry": 0.0}, moves="up", estimate="scrap"), "never paid"),
        (lambda: fitted(panel(), last_actions=False, estimate="discount"), "no action changes"),
        (lambda: fitted(panel(), last_actions=False, scrap=1.0), "no last position"),
        (forgetful, "reads market.previous"),
        (lambda: fitted(panel(), moves=np.eye(2)), r"shape \[3, 3\]"),
        (lambda: fitted(panel(), moves=np.tri(3, k=-1)), "nothing after position 0"),
        (lambda: fitted(panel(), moves="up", exit="final"), "first column"),
        (lambda: fitted(panel(), shock=dg.Normal()), "logit"),
        (lambda: dg.States(panel(), ["size"], {"sise": None}), "'size'"),
    ],
)
def test_bad_input_is_refused_with_its_cause(attempt, message):
    with pytest.raises(dg.DataError, match=message):
        attempt()


@pytest.mark.parametrize(("players", "positions", "alike"), [(90, 9, False), (100, 8, True)])
def test_a_state_space_past_memory_is_refused_at_once(players, positions, alike):
    nobody, began = np.zeros((5, players), int), time.process_time()
    options = dict(n_actions=positions, previous=nobody, alike=alike)
    with pytest.raises(dg.DataError, match=r"GB.*fewer bins, state variables or positions"):
        dg.States(dg.Markets.from_arrays(nobody, np.ones((5, players, 1)), **options))
    assert time.process_time() - began < 5
