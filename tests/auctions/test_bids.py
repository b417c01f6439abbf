import re

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import diffgames as dg
from benchmarks.studies.auctions import COLUMNS, uniform_bids
from diffgames.auctions import profits
from diffgames.experiments.designs.procurement import procurement_bids, procurement_entry


@pytest.fixture(scope="module")
def table():
    return procurement_bids(0, 414, entry=False)


def fitted(table, formula="bid ~ distance + C(large)", **options):
    return dg.auctions.fit_bids(table, formula, **COLUMNS, **options)


@pytest.mark.slow
def test_uniform_costs_and_profits_match_the_textbook_solution():
    table = uniform_bids(414)
    bids = fitted(table, "bid ~ 1")
    assert np.mean(np.abs(bids.costs / table["cost"] - 1)) < 0.02
    # Each of n bidders expects the range of costs over n (n + 1).
    shares = bids.expected_profits(["0"])[:, 1, 0] / bids.estimates
    np.testing.assert_allclose(shares, 0.6 / 20, rtol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("effects", ["random", "fixed", "none"])
def test_the_regression_recovers_the_design(table, effects):
    bids = fitted(table, auction_effects=effects)
    assert bids.coefficients["distance"] == pytest.approx(0.2, abs=0.02)
    assert np.std(bids.residuals) == pytest.approx(0.05 * np.pi / np.sqrt(3), rel=0.05)
    assert np.median(bids.markups) == pytest.approx(
        np.median(1 - table["cost"] / table["bid"]), rel=0.1
    )


def test_expected_profits_match_direct_integration():
    normal, grid = stats.norm(0, 0.1), np.linspace(-0.8, 0.8, 2048)
    law = profits.ResidualLaw(grid, normal.pdf(grid), normal.sf(grid))
    fringe, bidding = jnp.array([0.1, -9.0]), jnp.array([True, False])
    found = profits.expected_profits(law, jnp.array([0.0, 0.05]), fringe, bidding, 0.5)

    def direct(own, rivals):
        def earned(residual):
            gaps = own + residual - np.array(rivals)
            margin = min(1 / np.sum(normal.pdf(gaps) / normal.sf(gaps)), 0.5)
            return margin * np.prod(normal.sf(gaps)) * normal.pdf(residual)

        return integrate.quad(earned, -0.6, 0.6, epsabs=1e-6)[0]

    both = [direct(0, [0.05, 0.1]), direct(0.05, [0, 0.1])]
    expected = [[0, 0], [0, direct(0.05, [0.1])], [direct(0, [0.1]), 0], both]
    np.testing.assert_allclose(found, expected, rtol=2e-3)


@pytest.mark.slow
def test_markets_carry_entry_and_profits_to_the_payoff(table):
    table = table | {"bid": np.where(np.arange(len(table["bid"])) == 0, np.nan, table["bid"])}
    kept = ~((table["auction"] == 1) & (table["firm"] == "B"))
    bids = fitted({name: column[kept] for name, column in table.items()})
    markets = bids.markets(["B", "A"])
    assert markets.actions[:3].tolist() == [[1, 0], [0, 1], [1, 1]]
    assert markets.available[:2].tolist() == [[True, True], [False, True]]
    payoff = dg.auctions.EntryPayoff(markets).with_params({"profit_scale": 2.0, "A.bid_cost": 1.0})
    expected = 2 * np.array(bids.expected_profits(["B", "A"])[0])
    expected[:, 1, 1] -= 1
    np.testing.assert_allclose(payoff.table(markets.market(0)), expected)
    assert "Markups: mean" in str(bids)


@pytest.mark.slow
def test_a_firm_that_could_bid_alone_needs_a_stated_margin(table):
    out = (table["auction"] == 0) & (table["firm"] != "A")
    table = table | {"bid": np.where(out, np.nan, table["bid"])}
    unstated, stated = fitted(table), fitted(table, max_margin=0.2)
    for method in (unstated.markets, unstated.expected_profits):
        with pytest.raises(dg.DataError, match=r"In 1 auctions.*bid alone.*max_margin="):
            method(["A", "B"])
    assert np.isnan(unstated.costs[0]) and "unknown without max_margin=: 1" in str(unstated)
    assert unstated.markets(["B"]).n_markets == 414  # who would always face A
    # Alone, a firm is sure to win and takes the whole margin.
    margin = 0.2 * table["estimate"][0]
    assert stated.expected_profits(["A", "B"])[0, 1, 0, 0] == pytest.approx(margin)
    assert stated.costs[0] == pytest.approx(table["bid"][0] - margin)


def test_the_design_ignores_its_truth_when_it_starts():
    design = procurement_entry()
    assert design.params["profit_scale"] == 0.0965
    assert set(design.game.payoff.with_start(None, None, {}).params.values()) == {0.0}


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("bid", -1.0, "'bid' is not positive in row 2"),
        ("estimate", 1.0, "varies within an auction"),
        ("distance", np.nan, "'distance' is missing in row 2"),
        ("firm", "A", "appears again"),
    ],
)
def test_impossible_rows_are_named(table, column, value, message):
    changed = table[column].copy()
    changed[1] = value
    with pytest.raises(dg.DataError, match=message):
        fitted(table | {column: changed})


def test_other_bad_input(table, markets):
    with pytest.raises(dg.DataError, match="'estimate' is 0 in every market once auctions' means"):
        fitted(table, "bid ~ estimate")
    with pytest.raises(dg.DataError, match="no firm 'E'"):
        fitted(table).markets(["A", "E"])
    with pytest.raises(dg.DataError, match="fit_bids"):
        dg.auctions.EntryPayoff(markets)


@pytest.mark.slow
def test_a_bid_in_the_wrong_units_stretches_the_grid_and_the_default_grows(table):
    amounts = np.array(table["bid"])
    amounts[np.flatnonzero(~np.isnan(amounts))[5]] *= 100
    spoiled = dict(table) | {"bid": amounts}
    with pytest.raises(dg.DataError, match="more than 2048 points") as refusal:
        fitted(spoiled, grid=2048)
    bids = fitted(spoiled)
    assert len(bids.law.grid) == int(re.search(r"grid=(\d+)", str(refusal.value))[1])
    # The same kernels, summed with no grid, at the middle of the law.
    known = bids.residuals[~np.isnan(bids.residuals)]
    points, scale = map(np.asarray, profits._kernel(known, np.ones(len(known))))
    at = np.quantile(points, [0.25, 0.5, 0.75])
    density = stats.logistic.pdf(at[:, None], points[None], scale).mean(1)
    np.testing.assert_allclose(np.interp(at, *bids.law[:2]), density, rtol=0.02)
