"""Panels: each row finds its market's period before, however the table is laid out."""

import numpy as np
import pandas as pd
import pytest

import diffgames as dg

PANEL = dict(market="town", period="year")
WIDE = dict(formulas="in{player} ~ size", players=["A", "B"], **PANEL)


def table():
    """Town 1 lacks 2003, and town 2 begins late."""
    rows = [
        (1, 2001, 0, 1, 1),
        (1, 2002, 1, 1, 2),
        (1, 2004, 1, 0, 2),
        (1, 2005, 0, 0, 1),
        (2, 2003, 1, 0, 1),
        (2, 2004, 0, 1, 1),
    ]
    return pd.DataFrame(rows, columns=["town", "year", "inA", "inB", "size"])


def moves(panel):
    """Each linked row as (last actions, last size, size, actions), in no order."""
    parts = panel.previous, panel.history.covariates[:, 0, 1], panel.covariates[:, 0, 1]
    linked = np.asarray(panel.previous[:, 0] >= 0)
    return sorted(map(tuple, np.column_stack([*parts, panel.actions])[linked].tolist()))


EXPECTED = [(0, 1, 1, 2, 1, 1), (1, 0, 1, 1, 0, 1), (1, 0, 2, 1, 0, 0)]


@pytest.mark.parametrize("seed", range(3))
def test_a_row_with_no_period_before_has_no_last_actions(seed):
    panel = dg.Markets.from_table(table().sample(frac=1, random_state=seed), **WIDE)
    assert moves(panel) == EXPECTED
    assert sorted(np.bincount(panel.clusters).tolist()) == [2, 4]


def test_a_long_table_gives_the_same_panel():
    long = pd.wide_to_long(table(), "in", ["town", "year"], "firm", suffix=r"\w").reset_index()
    long = long.rename(columns={"in": "active"}).sample(frac=1, random_state=0)
    options = dict(player="firm", players=["A", "B"], **PANEL)
    assert moves(dg.Markets.from_table(long, "active ~ size", **options)) == EXPECTED


@pytest.mark.parametrize(
    "label",
    [
        lambda k: f"{1999 + k // 4}q{k % 4 + 1}",
        lambda k: f"{1999 + (k + 8) // 12}m{(k + 8) % 12 + 1}",
        lambda k: f"{2000 + k}-12-31",
        lambda k: 1990 + 5 * k,
    ],
)
def test_periods_may_be_quarters_months_dates_or_censuses(label):
    named = table().assign(year=lambda t: [label(year - 2000) for year in t.year])
    assert moves(dg.Markets.from_table(named, **WIDE)) == EXPECTED


def with_previous():
    return table().assign(lastA=[1, 0, 0, 1, 0, 1], lastB=[1, 1, 0, 0, 0, 0])


def test_stated_last_actions_keep_every_row():
    panel = dg.Markets.from_table(with_previous(), **WIDE, previous="last{player}")
    np.testing.assert_array_equal(panel.previous, with_previous()[["lastA", "lastB"]])
    seen = ~np.isnan(panel.history.covariates[:, 0, 1])
    assert seen.tolist() == [False, True, False, True, False, True]


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda t: pd.concat([t, t[1:2]]), {}, "twice|more than once"),
        (lambda t: t.assign(lastA=0), dict(previous="last{player}"), "own row says 1"),
        (lambda t: t, dict(previous="lastA"), "a column for each player"),
        (lambda t: t.assign(year=list("abcdef")), {}, "no order"),
        (lambda t: t, dict(market=None), "market="),
    ],
)
def test_a_bad_panel_is_refused(change, options, message):
    with pytest.raises(dg.DataError, match=message):
        dg.Markets.from_table(change(with_previous()), **WIDE | options)


@pytest.mark.parametrize("slip", ["#DIV/0!", "about 1", "inf"])
def test_a_slip_in_a_markets_name_is_pointed_out(slip, tmp_path):
    towns = [with_previous().assign(town=lambda t, k=k: t.town + 2 * k) for k in range(12)]
    many = pd.concat(towns, ignore_index=True).astype({"town": str})
    many.loc[0, "town"] = slip
    many.to_csv(path := tmp_path / "towns.csv", index=False)
    with pytest.warns(dg.DiffgamesWarning, match=f"'town' has .*'{slip}'"):
        dg.Markets.from_table(path, **WIDE, previous="last{player}")
