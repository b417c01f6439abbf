import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import diffgames as dg
from benchmarks.studies.sequential import grid_of

pytestmark = pytest.mark.slow

DESIGN = dg.designs.sequential_1()


def population(game, n=5000):
    """Each cell and profile once, counted as often as the game expects: no sampling noise."""
    x = np.repeat(list(itertools.product((0.5, 1.0, 1.5, 2.0), repeat=2)), 4, axis=0)
    actions = np.tile(list(itertools.product((0, 1), repeat=2)), (16, 1))
    grid = dg.Markets.from_arrays(actions, x[:, :, None], players=["A", "B"], terms=["x"])
    return grid.with_counts(n / 16 * np.exp(game.log_likelihood(grid)))


def test_the_efficient_estimator_returns_the_truth_with_errors_at_the_cramer_rao_bound():
    markets = population(DESIGN.game)
    fit = DESIGN.estimator.fit(markets)
    np.testing.assert_allclose(fit.estimates, list(DESIGN.params.values()), atol=1e-4)
    errors = [fit.std_error(name) for name in ("A.x", "B.x", "A.rivals", "B.rivals")]
    np.testing.assert_allclose(errors, [0.172, 0.158, 0.325, 0.358], rtol=0.01)
    shares = dg.order_shares(fit, markets)
    assert shares["A > B[0]"] == pytest.approx(0.1, abs=1e-5)
    coefficient = fit.std_error("order[A > B].cell[0.5,0.5]")
    assert shares.std_error("A > B[0]") == pytest.approx(0.09 * coefficient, rel=1e-3)


def test_a_share_at_its_boundary_is_flagged_in_a_converged_fit():
    markets = population(DESIGN.game)
    # In the first cell, data that lean further than "B always leads" allows.
    never = population(DESIGN.game.with_params({"order[A > B].cell[0.5,0.5]": -30.0})).counts
    fit = DESIGN.estimator.fit(markets.with_counts(never + 0.5 * (never - markets.counts)))
    assert fit.converged and "(boundary)" in str(fit)
    assert [name for name, marked in zip(fit.names, fit.suspects, strict=True) if marked] == [
        "order[A > B].cell[0.5,0.5]"
    ]
    assert 0 < fit.std_error("A.rivals") < 1
    assert np.isnan(dg.order_shares(fit, markets).std_error("A > B[0]"))


def test_a_shares_interval_stays_between_0_and_1():
    markets = population(DESIGN.game)
    shares = dg.order_shares(DESIGN.estimator.fit(markets), markets)
    assert shares["A > B[0]"] < 3.3 * shares.std_error("A > B[0]")
    assert shares.conf_int("A > B[0]", 0.999)[0] == 0 and shares.conf_int("B > A[0]", 0.999)[1] == 1


@pytest.mark.filterwarnings("ignore::diffgames.DiffgamesWarning")
def test_with_few_markets_to_a_share_the_jackknife_keeps_the_coverage():
    grid, random = population(DESIGN.game, 1), np.random.default_rng(0)
    samples = random.multinomial(500, np.asarray(grid.counts, float), 40)
    fits = [DESIGN.estimator.fit(grid.with_counts(counts)) for counts in samples]
    gaps = np.abs([fit.estimates[:4] - np.array([3, -6, 2, -4]) for fit in fits])
    assert np.mean(gaps < 1.96 * np.array([fit.std_errors[:4] for fit in fits])) > 0.9
    assert sum("jackknife over markets" in fit.summary() for fit in fits) > 30


def test_without_interactions_the_rank_condition_fails():
    none = {"A.rivals": 0.0, "B.rivals": 0.0}
    markets = population(DESIGN.game.with_params(none))
    with pytest.warns(dg.DiffgamesWarning, match=r"rank condition.*fewer orders"):
        fit = dg.MaximumLikelihood(DESIGN.estimator.game, fixed=none, starts=1).fit(markets)
    assert fit.status == dg.Status.NOT_IDENTIFIED


def test_the_order_condition_is_checked_before_fitting():
    markets = dg.Markets.from_table({"A": [0, 1, 1, 0], "B": [1, 1, 0, 0]}, ["A ~ 1", "B ~ 1"])
    with pytest.raises(dg.DataError, match=r"3 probabilities for 6 parameters. Use fewer orders"):
        dg.MaximumLikelihood(dg.SequentialGame(dg.LinearPayoff(markets), "all")).fit(markets)


@pytest.mark.parametrize(
    ("orders", "by", "at_least"),
    [
        (["WalMart > Kmart"], None, -1446.035),
        (["Kmart > WalMart"], None, -1448.730),
        (["WalMart > Kmart", "Kmart > WalMart"], ["MidWest", "southern"], -1423.573),
    ],
)
def test_the_1997_references_are_reached(reference, orders, by, at_least):
    table = pd.read_csv(reference / "data/jia2008_walmart_kmart/XMat_1997.csv")
    terms = "population + SPC + urban + smallstores"
    formulas = [f"WalMart ~ {terms} + dWMart", f"Kmart ~ {terms} + dKmart"]
    markets = dg.Markets.from_table(table, formulas, keep=["MidWest", "southern"])
    game = dg.SequentialGame(dg.LinearPayoff(markets), orders, by and dg.sieves.Cells(markets, by))
    fit = dg.MaximumLikelihood(game).fit(markets)
    assert fit.converged and fit.log_likelihood >= at_least - 5e-4


def test_merging_repeated_markets_keeps_each_ones_influence():
    markets = DESIGN.draw(0, 2000)
    fit = DESIGN.estimator.fit(markets)
    cell = np.rint(2 * np.asarray(markets.covariates[:, :, 0]) - 1).astype(int) @ [16, 4]
    rows = cell + np.asarray(markets.actions) @ [2, 1]
    by_hand = DESIGN.estimator.fit(
        population(DESIGN.game).with_counts(np.bincount(rows, minlength=64))
    )
    assert fit.converged and fit.n_markets == 2000
    np.testing.assert_allclose(fit.estimates[:4], by_hand.estimates[:4], rtol=1e-6)
    np.testing.assert_allclose(fit.influence[:, :4], by_hand.influence[rows, :4], atol=1e-6)


@pytest.mark.parametrize(
    "estimator", [DESIGN.estimator, dg.MaximumLikelihood(DESIGN.estimator.game)]
)
def test_errors_do_not_take_a_share_at_its_boundary_as_known(estimator):
    # With shares this near 0 the ridge decides, but the bound is that of free shares all the same.
    edge = {name: -30.0 for name in DESIGN.params if name.endswith(("0.5]", "1.5]"))}
    game = DESIGN.game.with_params(edge)
    markets = population(game)

    def chances(payoffs, shares):
        orders = [dg.SequentialGame(game.payoff.with_vector(payoffs), [o]) for o in game.orders]
        first, second = (jnp.exp(each.log_likelihood(markets)) for each in orders)
        return shares.repeat(4) * first + (1 - shares.repeat(4)) * second

    point = jnp.asarray(game.payoff.param_vector()), game.order_probabilities(markets)[::4, 0]
    slopes = np.hstack(jax.jit(jax.jacfwd(chances, (0, 1)))(*point))
    information = slopes.T @ (slopes / np.asarray(markets.counts)[:, None]) * (5000 / 16) ** 2
    fit = estimator.fit(markets)
    assert fit.converged and fit.suspects.sum() >= 4
    bound = np.sqrt(np.diag(np.linalg.inv(information)))[:4]
    np.testing.assert_allclose(fit.std_errors[:4], bound, rtol=0.03)


def test_reweighting_that_cycles_under_a_wrong_order_gives_way_to_equation_10():
    design = dg.designs.sequential_wrong_order()
    grid = grid_of(design)
    markets = grid.with_counts(5000 / 16 * np.exp(design.game.log_likelihood(grid)))
    with pytest.warns(dg.DiffgamesWarning, match="did not settle.*wrong order"):
        fit = design.estimator.fit(markets)
    # From Nelder and Mead's search on an independent NumPy version of the criterion.
    assert fit.converged and fit.diagnostics["j_p_value"] < 1e-6
    np.testing.assert_allclose(fit.estimates, [2.36, -4.27, 1.97, -4.14], atol=0.01)


def test_profiles_that_never_happened_do_not_take_the_weight_of_gmm():
    """With the counts rounded, the rarest profiles are missing, and little else has moved."""
    expected = population(DESIGN.game, 2000)
    markets = expected.with_counts(np.round(expected.counts))
    fit = dg.GMM(DESIGN.estimator.game, starts=2).fit(markets)
    assert fit.converged and np.any(markets.counts == 0)
    for name in ("A.x", "B.x", "A.rivals", "B.rivals"):
        assert abs(fit[name] - DESIGN.params[name]) < fit.std_error(name) < 1.5


@pytest.mark.slow
def test_shares_do_not_leap_to_a_boundary_while_the_data_say_little_of_them():
    design = dg.designs.sequential_1()
    fit = dg.MaximumLikelihood(design.estimator.game, starts=1).fit(design.draw(0, 5000))
    assert fit.converged and fit.diagnostics["steps"] < 30
