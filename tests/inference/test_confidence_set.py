"""Sets that assume no selection rule."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special, stats

import diffgames as dg
from benchmarks import datasets
from diffgames.games import events, quadrature
from diffgames.inference.intervals import inequalities, inverting
from diffgames.inference.intervals.cells import cells_of
from diffgames.numerics import cores

SLOW = pytest.mark.slow
PROFILES = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])


def pair(counts):
    markets = dg.Markets.from_arrays(
        PROFILES, np.ones((4, 2, 1)), players=["A", "B"], terms=["Intercept"]
    )
    return markets.with_counts(np.round(counts))


def pure(markets, shared=("Intercept", "rivals"), **options):
    return dg.CompleteInformationGame(
        dg.LinearPayoff(markets, shared), "action", pure=True, **options
    )


@pytest.mark.slow
def test_with_very_many_markets_the_set_is_the_identified_one():
    """Given one effect for both, the counts leave a curve, of which the bounds keep a part."""
    blank = pure(pair(np.ones(4)), ["rivals"])
    truth = blank.with_params({"A.Intercept": 0.8, "B.Intercept": 0.5, "rivals": -1.0})
    seen = np.asarray(truth.probabilities(pair(np.ones(4)))[0]).ravel()

    def slack(a, side):
        b = -stats.norm.ppf(seen[0] / stats.norm.cdf(-a))
        effect = optimize.brentq(lambda d: stats.norm.cdf([a + d, b + d]).prod() - seen[3], -9, 0)
        alone = [stats.norm.cdf(x) * stats.norm.sf(y + effect) for x, y in ((b, a), (a, b))]
        return alone[side] - seen[1 + side]

    expected = sorted(optimize.brentq(slack, 0.3, 1.3, (side,)) for side in (0, 1))
    found = dg.confidence_set(blank, pair(1e8 * seen), "A.Intercept")
    low, high = found.conf_int()
    assert found.converged and low < expected[0] < 0.8 < expected[1] < high
    np.testing.assert_allclose([low, high], expected, atol=2e-3)


@pytest.mark.slow
def test_a_joint_region_spans_each_set():
    markets = pair([1000, 3000, 4000, 2000])
    found = dg.confidence_set(
        pure(markets, ["rivals"]), markets, ["A.Intercept", "rivals"], joint=True
    )
    *axes, excess = found.region
    for k, (name, values) in enumerate(zip(found.names, axes, strict=True)):
        kept = values[np.any(excess <= 0, axis=1 - k)]
        np.testing.assert_allclose(kept[[0, -1]], found.conf_int(name), atol=2 * np.diff(values)[0])


def test_a_rejection_names_its_cause_and_the_best_fit_says_what_it_is():
    markets = pair([100, 50, 750, 100])
    with pytest.warns(dg.DiffgamesWarning, match="reject every.*too (rare|common).*best_fit=True"):
        found = dg.confidence_set(pure(markets), markets, "rivals", bounds={"rivals": (-0.5, 0)})
    assert found.empty and found.pieces() == []
    with pytest.warns(dg.DiffgamesWarning, match="no confidence sets"):
        best = dg.confidence_set(
            pure(markets), markets, "rivals", bounds={"rivals": (-0.5, 0)}, best_fit=True
        )
    assert best.empty and best.conf_int()[0] == -0.5 and "values that fit best" in str(best)
    assert "best fit" in dg.table([best]).to_text()


@pytest.fixture(scope="module")
def three():
    designs, game = datasets.three_firms()
    return functools.partial(dg.confidence_set, game), designs["least profitable"].draw(0, 600)


@SLOW
def test_counts_are_repeats_and_copies_in_a_cluster_add_little(three):
    search, markets = three
    plain = search(markets, "rivals").conf_int()
    assert plain[0] < -1 < plain[1] < 0
    counts = np.repeat([2, 0], 300)
    repeated = jax.tree.map(lambda x: x[np.arange(600) // 2] if x.ndim else x, markets)
    counted = markets.with_counts(counts).with_weights(np.full(600, 3.0))
    expected = search(repeated, "rivals").conf_int()
    np.testing.assert_allclose(search(counted, "rivals").conf_int(), expected, atol=5e-3)
    copies = dataclasses.replace(markets, clusters=jnp.arange(600)).with_counts(np.full(600, 9))
    np.testing.assert_allclose(search(copies, "rivals").conf_int(), plain, atol=0.05)


@SLOW
def test_rescaling_a_term_rescales_its_set_and_a_function_follows(three):
    search, markets = three
    plain = search(markets, "x").conf_int()
    scaled = search(markets.with_term("x", lambda x: 1e4 * x), "x").conf_int()
    np.testing.assert_allclose(1e4 * np.array(scaled), plain, atol=5e-3)
    found = search(markets, {"cube": lambda p: p["x"] ** 3}).conf_int()
    np.testing.assert_allclose(np.cbrt(found), plain, atol=5e-3)


@SLOW
def test_a_search_on_several_cores_takes_the_same_path(three, monkeypatch):
    search, markets = three
    found = []
    for threads in (1, 3):
        monkeypatch.setattr(inverting, "SLOW", -1.0)
        monkeypatch.setattr(
            cores, "for_program", lambda lower, threads=threads: lower() and threads
        )
        found.append(search(markets, "x").profiles[0].curve)
    np.testing.assert_array_equal(*found)


def test_default_cells_come_from_the_terms_alone(three):
    markets = three[1]
    cells = cells_of(markets, None)
    assert cells.weights.sum(0).tolist() == [150] * 4 + [300] * 6
    other = cells_of(markets.with_actions(1 - markets.actions), None)
    np.testing.assert_array_equal(other.weights, cells.weights)
    few = cells_of(markets.with_term("x", lambda x: 1.0 * (x > 0)), None)
    assert few.weights.shape == (600, 8) and np.all(few.weights.sum(1) == 1)


def test_the_critical_value_of_one_equality_is_chi_squareds():
    markets, gaps = pair([1, 1, 1, 1]), np.array([[1.0, -1.0], [-1.0, 1.0]] * 2)
    test = inequalities.Inequalities(None, jnp.ones((4, 1)), 2)
    critical = functools.partial(inequalities.critical_value, test, markets, level=0.95)
    both, one = (dict(slack=np.array([[0.0, slack]]), gaps=gaps) for slack in (0.0, 9.0))
    assert critical(both, select=True) == pytest.approx(3.84, rel=0.08)
    assert critical(one, select=True) == pytest.approx(2.71, rel=0.08)
    assert critical(one, select=False) == critical(both, select=True)


@pytest.mark.slow
def test_bayesian_bounds_hold_every_equilibrium_and_do_not_jump():
    market = jax.tree.map(lambda x: x[:1] if x.ndim else x, pair(np.ones(4)))
    blank = dg.BayesianGame(dg.LinearPayoff(market, ["rivals"]))
    marks, effects = events.marks(PROFILES > 0), np.linspace(-7, -4, 601)

    def bounds(effect):
        params = {"A.Intercept": 0.2 - effect / 2, "B.Intercept": -effect / 2, "rivals": effect}
        return blank.with_params(params).event_bounds(market.rows())[0]

    found = np.asarray(jax.jit(jax.vmap(bounds))(effects))
    assert np.abs(np.diff(found, axis=0)).max() < 0.1
    for effect, (lower, upper) in zip(effects[::300], found[::300], strict=True):
        a = np.linspace(0, 1, 200_001)
        b = special.expit(effect * (a - 0.5))
        roots = np.flatnonzero(np.diff(special.expit(0.2 + effect * (b - 0.5)) > a))
        a, b = a[roots], b[roots]
        each = marks @ np.stack([(1 - a) * (1 - b), (1 - a) * b, a * (1 - b), a * b])
        assert len(roots) == (1 if effect == -4 else 3)
        np.testing.assert_allclose([lower, upper], [each.min(1), each.max(1)], atol=2e-3)


@pytest.mark.slow
def test_a_search_goes_on_where_every_inequality_is_slack():
    blank = dg.BayesianGame(dg.LinearPayoff(pair(np.ones(4)), ["Intercept", "rivals"]))
    even = dg.BayesianGame(blank.payoff, selection=dg.LogitSelection())
    seen = even.with_params({"Intercept": 3.0, "rivals": -6.0}).probabilities(pair(np.ones(4)))[0]
    markets, grid = pair(1e8 * np.ravel(seen)), np.linspace(-14, -4, 2001)
    shares = events.marks(PROFILES > 0) @ np.ravel(seen)

    def holds(effect):
        game = blank.with_params({"Intercept": 3.0, "rivals": effect})
        lower, upper = game.event_bounds(markets.rows())[0]
        return jnp.all((lower <= shares) & (shares <= upper))

    expected = grid[np.asarray(jax.jit(jax.vmap(holds))(grid))][[0, -1]]
    found = dg.confidence_set(blank, markets, fixed={"Intercept": 3.0})
    assert expected[1] - expected[0] > 0.2
    np.testing.assert_allclose(found.conf_int(), expected, atol=0.01)


@SLOW
def test_where_the_equilibrium_is_unique_the_set_holds_the_likelihoods_estimate(game, markets, fit):
    # Logistic shocks leave one equilibrium for any effect under 4.
    low, high = dg.confidence_set(game, markets, "size", bounds={"rivals": (-3.9, 3.9)}).conf_int()
    assert low < fit.conf_int("size")[0] and fit.conf_int("size")[1] < high
    assert high - low < 20 * fit.std_error("size")


@pytest.mark.slow
def test_bad_input(three):
    search, markets = three
    payoff = dg.LinearPayoff(markets)
    many = dg.designs.many_firm_entry(n_firms=7).draw(0, 50)
    incumbent = dg.designs.incumbent_entry()
    refusals = {
        "pure=True": lambda: dg.confidence_set(dg.CompleteInformationGame(payoff), markets),
        "only for two players": lambda: dg.confidence_set(dg.BayesianGame(payoff), markets),
        "dg.incumbent.confidence_set": lambda: dg.confidence_set(
            incumbent.game, incumbent.draw(0, 50)
        ),
        "bounds=": lambda: dg.confidence_set(pure(many, []), many),
        "None may be negative": lambda: search(markets, cells=-np.ones((600, 2))),
        "600 cells.*fewer": lambda: search(markets, cells=np.arange(600)),
        "statistic 'mean'": lambda: search(markets, statistic="mean"),
        "needs Markets": lambda: search("file.csv"),
    }
    for message, call in refusals.items():
        with pytest.raises(dg.DataError, match=message):
            call()


@SLOW
def test_a_market_effect_that_the_data_do_not_bound_gives_no_set():
    """With all the weight on like actions, any large deviation fits."""
    markets = pair([9, 0, 0, 9])
    game = pure(markets, market_effect=True, shock=dg.Logistic())
    fixed = {"Intercept": 0.0, "rivals": 0.0}
    with pytest.warns(dg.DiffgamesWarning, match="most that 128 nodes.*bounds="):
        found = dg.confidence_set(game, markets, fixed=fixed)
    assert not found.converged and not found.empty and np.isnan(found.conf_int()).all()
    assert "not converged" in str(found)


def test_too_few_clusters_are_refused():
    markets = dataclasses.replace(pair([10, 20, 30, 40]), clusters=jnp.arange(4))
    with pytest.raises(dg.DataError, match="at least 10 clusters"):
        dg.confidence_set(pure(markets), markets)


@pytest.mark.parametrize(("deviation", "nodes"), [(0.1, 4), (0.25, 8), (0.45, 16), (0.6, 32)])
def test_a_small_market_effect_takes_fewer_nodes_and_loses_nothing(deviation, nodes):
    """With a normal effect, the mean of one firm's normal probability has a closed form."""
    points, weights = quadrature.hermite(32)
    effects, shorter = quadrature.shortened((deviation * points, weights), deviation, 6)
    assert np.count_nonzero(shorter) == nodes
    exact = special.ndtr(0.4 / np.hypot(1, deviation))
    assert special.ndtr(0.4 + np.asarray(effects)) @ shorter == pytest.approx(exact, abs=1e-8)
    sharp = [
        np.prod(special.ndtr(np.outer([1, -1] * 3, x)), 0) for x in (effects, deviation * points)
    ]
    assert sharp[0] @ shorter == pytest.approx(sharp[1] @ weights, abs=1e-6)
