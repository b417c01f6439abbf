"""A dynamic game's points, bins and transition, from tables that are easy to misread."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import diffgames as dg
from diffgames.cli.app import app
from diffgames.numerics import device

D = pd.DataFrame({"x": [0, 0, 0, 0, 1, 1, 1, 1], "y": [0, 0, 0, 1, 0, 1, 1, 1]})
D = D.assign(m=[1, 2] * 4, t=[1, 1, 2, 2, 3, 3, 4, 4])
PANEL = dict(market="m", period="t")


def loose(x, **options):
    table = {"x": x, "y": np.arange(len(x)) % 2, "last": [0] * len(x)}
    return dg.Markets.from_table(table, "y ~ x", previous="last", **options)


def panel(x, y=None):
    table = {"m": [1] * len(x), "t": range(len(x)), "x": x, "y": y or np.arange(len(x)) % 2}
    return dg.Markets.from_table(table, "y ~ x", **PANEL)


def test_a_static_game_uses_every_row_of_a_panel():
    markets = dg.Markets.from_table(D, "y ~ x", **PANEL)
    fit = dg.MaximumLikelihood(dg.BayesianGame(dg.LinearPayoff(markets))).fit(markets)
    assert fit.estimates == pytest.approx([-np.log(3), 2 * np.log(3)])
    assert fit.diagnostics["rows"] == len(fit.predict(D)) == 8 and fit.degrees_of_freedom == 1


def test_the_burgers_keep_every_row(reference):
    path = reference / "data/toivanen_waterson_uk_burgers/uk_burgers.csv"
    options = dict(players=["mcd", "bk"], market="district_code", period="year")
    markets = dg.Markets.from_table(path, "{player}_entdum ~ population", **options)
    assert markets.n_markets == 2110 and np.sum(markets.previous[:, 0] >= 0) == 1688


class Habit(dg.AbstractGame):
    level: float = 0.0
    habit: float = 0.0

    def play(self, market):
        acts = jax.nn.sigmoid(self.level + self.habit * market.previous[0])
        return jax.numpy.array([1 - acts, acts])


class Plain(dg.AbstractGame):
    level: float = 0.0

    def play(self, market):
        return jax.nn.sigmoid(self.level * np.array([-1, 1]))


@pytest.mark.slow
def test_a_game_of_your_own_loses_rows_only_if_it_reads_last_actions():
    # After a 0 come 0, 0, 1, 0 and 1, and after a 1 come 1, 1 and 0.
    markets = panel(range(9), [0, 0, 0, 1, 1, 1, 0, 0, 1])
    fit = dg.MaximumLikelihood(Habit()).fit(markets)
    assert fit.estimates == pytest.approx([np.log(2 / 3), np.log(3)])
    assert fit.predict(markets).index.tolist() == list(range(1, 9))
    assert np.isnan(fit.game.probabilities(markets)[:, 0]).tolist() == [True] + [False] * 8
    assert dg.MaximumLikelihood(Plain()).fit(markets)["level"] == pytest.approx(np.log(4 / 5))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::diffgames.DiffgamesWarning")
def test_a_dynamic_game_takes_a_first_row_as_an_initial_state():
    random = np.random.default_rng(0)
    table = pd.DataFrame({"m": np.arange(200) // 5, "t": np.arange(200) % 5 + 2001})
    table = table.assign(x=random.integers(1, 3, 200), y=random.integers(0, 2, 200))
    markets = dg.Markets.from_table(table, "y ~ x", **PANEL)
    later = table.assign(last=table.y.shift()).query("t > 2001")
    stated = dg.Markets.from_table(later, "y ~ x", previous="last", **PANEL)
    states = dg.States(markets, ["x"], np.full((2, 2), 0.5))
    estimator = dg.MaximumLikelihood(dg.DynamicGame(dg.LinearPayoff(markets), states, 0.9))
    fit, expected = estimator.fit(markets), estimator.fit(stated)
    np.testing.assert_allclose(fit.estimates, expected.estimates, rtol=1e-6)
    np.testing.assert_allclose(fit.covariance, expected.covariance, rtol=1e-5)
    assert fit.predict(table).index.equals(later.index) and "Markets: 160" in str(fit)
    assert fit.game.log_likelihood(markets).sum() == pytest.approx(fit.log_likelihood)
    first = np.asarray(table.t == 2001)
    np.testing.assert_array_equal(fit.game.simulate(markets, 0).actions[first, 0], table.y[first])
    changes = (dg.counterfactual(fit, x, params={"entry": -1.0}) for x in (markets, stated))
    np.testing.assert_allclose(*(each.estimates for each in changes), atol=1e-9)
    with pytest.raises(dg.DataError, match="2 apart, and the fit's step is 1"):
        fit.predict({"m": [1] * 3, "t": [2001, 2003, 2005], "x": [1, 2, 1], "y": [0, 1, 1]})


def test_a_dynamic_game_needs_some_link():
    apart = dg.Markets.from_table(D.assign(m=range(8)), "y ~ x", **PANEL)
    with pytest.raises(dg.DataError, match="No row follows"):
        dg.States(apart, ["x"], np.eye(2))


@pytest.mark.parametrize("seed", range(5))
def test_a_labelled_transition_may_come_in_any_order(seed, tmp_path):
    random = np.random.default_rng(seed)
    points = [[1, 2, 3], [0, 1, 2], [-0.5, 2.5, 10], [2, 1, 0], [5, 7, 30]][seed]
    counts = random.integers(1, 50, (3, 3))
    order = np.argsort(points)
    expected = (counts / counts.sum(1, keepdims=True))[np.ix_(order, order)]
    frame = pd.DataFrame(counts, points, points).iloc[random.permutation(3), random.permutation(3)]
    wordy = frame.add_prefix("to_").assign(Total=frame.sum(axis=1)).rename_axis("from")
    wordy.loc["All"] = wordy.sum()
    wordy.to_csv(path := tmp_path / "moves.csv", sep=";")
    for given in (frame, frame.rename(str), wordy, wordy.reset_index(), path):
        found = dg.States(loose(points), ["x"], given).transition[0]
        np.testing.assert_allclose(found, expected)


def test_default_labels_go_by_position_and_wrong_ones_are_refused():
    markets, rows = loose([1, 2]), [[0.6, 0.4], [0.1, 0.9]]
    assert dg.States(markets, ["x"], pd.DataFrame(rows)).transition[0].tolist() == rows
    turned = dg.States(markets, ["x"], pd.DataFrame(rows, [2, 1], [2, 1])).transition[0]
    assert turned.tolist() == [[0.9, 0.1], [0.4, 0.6]]
    for labels in (dict(index=[2, 3]), dict(columns=[2, 3]), dict(index=[1, 1])):
        with pytest.raises(dg.DataError, match=r"not the points|twice"):
            dg.States(markets, ["x"], pd.DataFrame(rows, **labels))


def test_a_lost_column_is_not_replaced_by_the_rows_labels():
    with pytest.raises(dg.DataError, match="'from', 'to_1' are not the points"):
        dg.States(loose([1, 2]), ["x"], pd.DataFrame({"from": [1, 2], "to_1": [3, 4]}))


def test_columns_of_actions_give_a_transition_for_each_profile():
    rows = {"y": [1, 0, 1, 0], "x": [2, 1, 1, 2], "to 1": [1, 2, 3, 4], "to 2": [9, 8, 7, 6]}
    found = dg.States(loose([1, 2]), ["x"], pd.DataFrame(rows)).transition[:, :, 0]
    np.testing.assert_allclose(found, [[0.2, 0.4], [0.3, 0.1]])


@pytest.mark.slow
def test_the_clubs_transition_file_in_the_forms_that_people_save(reference, tmp_path):
    folder = reference / "data/dearing_blevins2025_wholesale_clubs"
    plain = pd.read_csv(folder / "size_transition_counts.csv")
    profiles = pd.DataFrame(np.ndindex(2, 2, 2), columns=["active1", "active2", "active3"])
    forms = (
        plain.assign(Total=plain.iloc[:, 1:].sum(axis=1)),
        plain[::-1],
        profiles.merge(plain, how="cross"),
    )
    flags = (
        "--players 1,2,3 --market market --period year --previous lactive{player} --game dynamic"
    )
    flags += " --discount 0.95 --moving pop --shared pop,rivals --rivals log --estimator epl --json"
    command = ["fit", str(folder / "clubstore_county.csv"), "-f", "active{player} ~ pop"]
    for form in forms:
        form.to_csv(path := tmp_path / "moves.csv", index=False)
        result = CliRunner().invoke(app, [*command, *flags.split(), "--transition", str(path)])
        assert json.loads(result.stdout)["params"]["pop"]["estimate"] == pytest.approx(
            0.1056, abs=1e-4
        )


@pytest.mark.slow
def test_the_long_run_starts_from_the_markets_own_state():
    markets = loose([1, 2] * 500)
    game = dg.DynamicGame(dg.LinearPayoff(markets), dg.States(markets, ["x"], np.eye(2)), 0.9)
    np.testing.assert_allclose(game.stationary_law(markets), 0.5, atol=1e-6)
    later = game.simulate_panel(markets, 0, 1, stationary=True)
    np.testing.assert_array_equal(later.covariates, markets.covariates)


@pytest.mark.parametrize(
    ("x", "options", "points"),
    [
        ([1, 1, 1, 2, 3, 4], {}, [1, 3]),
        ([1, 2, 3, 4], dict(counts=np.array([3, 1, 1, 1])), [1, 3]),
        ([1, 2, 3, 4], dict(weights=np.array([0.3, 0.1, 0.1, 0.1])), [1, 3]),
        ([0, 0, 0, 0, 1, 2], {}, [0, 1.5]),
    ],
)
def test_bins_honour_counts_and_ties(x, options, points):
    states = dg.States(loose(x, **options), ["x"], np.eye(2), bins={"x": 2})
    assert states.points["x"].tolist() == pytest.approx(points)


@pytest.mark.parametrize(
    ("x", "transition"),
    [
        ([0.1, 3 * 0.1, 0.1, 3 / 10, 0.1], [[0, 1], [1, 0]]),
        ([0, 1, 0.1 + 0.2 - 0.3, 1, 0], [[0, 1], [1, 0]]),
        ([1, 2, 1, 2, 5000000, 1], [[0, 1, 0], [0.5, 0, 0.5], [1, 0, 0]]),
        ([0, 5e6, 5e6 + 1, 0, 5e6], [[0, 1, 0], [0, 0, 1], [1, 0, 0]]),
        ([1, 1, 2, 2], [[0.5, 0.5], [0, 1]]),
    ],
)
def test_only_rounding_merges_two_values(x, transition):
    np.testing.assert_allclose(dg.States(panel(x), ["x"]).transition[0], transition)


def test_a_point_that_nothing_follows_is_refused():
    markets = panel([1, 1, 2, 2, 1, 2, 1, 2, 3], [0, 0, 0, 1, 1, 1, 1, 0, 0])
    with pytest.raises(dg.DataError, match=r"follow x = 3.*transition=.*bins="):
        dg.States(markets, ["x"])
    assert dg.States(markets, ["x"], bins={"x": 2}).n_states == 4


def test_a_transition_with_too_many_moves_for_its_rows_is_refused():
    markets = panel(np.random.default_rng(0).normal(size=100_000))
    states = dg.States(markets, ["x"], bins={"x": 40})
    estimator = dg.MaximumLikelihood(dg.DynamicGame(dg.LinearPayoff(markets), states, 0.9))
    with (
        device.pretending(device.Device(False, 4 * 10**9)),
        pytest.raises(dg.DataError, match=r"1,600 estimated moves.*transition="),
    ):
        estimator.fit(markets)
