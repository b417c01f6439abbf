"""The entry game with its first stage."""

import jax
import numpy as np
import pytest
from scipy import stats

import diffgames as dg
from benchmarks.studies.auctions import COLUMNS
from diffgames.experiments.designs.procurement import procurement_bids, procurement_entry
from tests.contract.contract import batched_lapack_calls, rows

N = 200


def near_firms_bid(n):
    """A and B bid where they are near, and the others always."""
    table = procurement_bids(0, n, entry=False)
    noise = np.random.default_rng(0).logistic(size=len(table["bid"]))
    out = np.isin(table["firm"], ["A", "B"]) & (6 * table["distance"] - 3 > noise)
    return table | {"bid": np.where(out, np.nan, table["bid"])}


@pytest.fixture(scope="module")
def table():
    return near_firms_bid(N)


def fitted(table, **options):
    return dg.auctions.fit_bids(table, "bid ~ distance", **COLUMNS, **options)


@pytest.mark.slow
def test_the_regression_is_least_squares_with_dummies_and_clustered_errors(table):
    made = ~np.isnan(table["bid"])
    dummies, share = np.eye(N)[table["auction"][made]], (table["bid"] / table["estimate"])[made]
    terms = np.c_[table["distance"][made], dummies]
    residuals = share - terms @ (slopes := np.linalg.lstsq(terms, share)[0])
    error = np.linalg.norm(dummies.T @ (np.linalg.pinv(terms)[0] * residuals))
    bids = fitted(table)
    assert (bids.regression.estimate, bids.regression.std_error()) == pytest.approx(
        (slopes[0], error * np.sqrt(N / (N - 1)))
    )
    assert bids.r_squared == pytest.approx(1 - residuals.var() / share.var())

    def without(auction):
        kept = (table["auction"][made] < 12) & (table["auction"][made] != auction)
        return np.linalg.lstsq(terms[kept], share[kept])[0][0]

    error = np.sqrt(11 / 12 * sum((without(k) - without(None)) ** 2 for k in range(12)))
    few = fitted({name: column[table["auction"] < 12] for name, column in table.items()})
    expected = without(None) + stats.t.ppf([0.025, 0.975], 11) * error
    np.testing.assert_allclose(few.regression.conf_int("distance"), expected)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The counts are not whole")
def test_counts_reach_both_stages_and_the_influence_follows_them(table):
    bids = fitted(table)
    markets = bids.markets(["A", "B"])
    second = dg.MaximumLikelihood(dg.BayesianGame(dg.auctions.EntryPayoff(markets)))
    both = dg.auctions.TwoStage(second, bids)
    known = second.game.simulate(markets, 0).with_actions(markets.actions)
    fit, plain = both.fit(markets), second.fit(known)
    np.testing.assert_allclose(fit.estimates, plain.estimates, rtol=1e-6)
    assert "first stage" in fit.errors and fit.std_error("profit_scale") > plain.std_errors[0]

    # The estimator alone does the same, in any order of the auctions.
    for order in (np.arange(N), np.arange(N)[::-1]):
        alone = second.fit(rows(markets, order))
        np.testing.assert_allclose(alone.covariance, fit.covariance, rtol=1e-6)
    with pytest.raises(dg.DataError, match="estimated from bids"):
        dg.confidence_set(second.game, markets)

    kept = {name: column[table["auction"] >= 40] for name, column in table.items()}
    dropped = both.fit(markets.with_counts(np.arange(N) >= 40))
    fewer = fitted(kept).markets(["A", "B"])
    again = second.fit(second.game.simulate(fewer, 0).with_actions(fewer.actions))
    np.testing.assert_allclose(dropped.estimates, again.estimates, rtol=1e-6)

    # Along the first stage's own part of the influence, which the second stage alone would miss.
    own = np.asarray(fit.influence - plain.influence)[:, 0]
    change = 0.1 * np.clip(own / own.std(), -3, 3)
    up, down = (both.fit(markets.with_counts(1 + side * change)) for side in (1, -1))
    moved = (up["profit_scale"] - down["profit_scale"]) / 2
    assert moved - change @ plain.influence[:, 0] == pytest.approx(change @ own, rel=0.15)

    batch = jax.tree.map(lambda leaf: np.stack([leaf, leaf]), markets)
    assert not batched_lapack_calls(jax.jit(jax.vmap(jax.jit(both.fit))).lower(batch))
    for each in (both, second):
        with pytest.raises(dg.DataError, match="not the auctions of those bids"):
            each.fit(markets.with_actions(1 - markets.actions))


def test_selection_weights_are_an_option_of_the_design(table):
    design = procurement_entry(selection=True)
    assert design.params["selection.joint_profit"] == 6.4365
    assert not any(design.estimator.game.params.values())
    assert "selection.pure" not in procurement_entry().params
    with pytest.raises(dg.DataError, match="EntryPayoff"):
        dg.auctions.TwoStage(dg.designs.two_player_entry().estimator, fitted(table))
