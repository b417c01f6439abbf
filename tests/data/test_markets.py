import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest

import diffgames as dg
from diffgames.data import subsets

TEMPLATE = "in{player} ~ size + cost_{player}"


@pytest.fixture
def wide():
    random = np.random.default_rng(0)
    columns = {name: random.normal(size=12) for name in ("size", "cost_A", "cost_B")}
    actions = {name: random.integers(0, 2, 12) for name in ("inA", "inB")}
    return pd.DataFrame(columns | actions | {"region": list("nsw") * 4, "w": np.arange(1.0, 13)})


def long_form(wide):
    parts = [
        wide.assign(route=wide.index, firm=p, enters=wide[f"in{p}"], cost=wide[f"cost_{p}"])
        for p in "AB"
    ]
    return pd.concat(parts, ignore_index=True)


def test_each_player_gets_only_its_own_terms(wide):
    markets = dg.Markets.from_table(wide, ["inA ~ size + cost_A", "I(cost_B > 0) ~ size"])
    assert markets.players == ("inA", "cost_B") and markets.terms == ("Intercept", "size", "cost_A")
    np.testing.assert_array_equal(markets.actions[:, 1], wide.cost_B > 0)
    np.testing.assert_array_equal(markets.covariates[:, :, 2], np.c_[wide.cost_A, np.zeros(12)])


def test_templates_long_tables_and_every_frame_agree(wide):
    first = dg.Markets.from_table(wide, TEMPLATE, players=["A", "B"])
    assert first.terms == ("Intercept", "size", "cost") and first.common == ("Intercept", "size")
    np.testing.assert_array_equal(first.covariates[:, 1, 2], wide.cost_B)
    sources = [wide.to_dict("list"), polars.from_pandas(wide), pyarrow.Table.from_pandas(wide)]
    others = [dg.Markets.from_table(t, TEMPLATE, players=["A", "B"]) for t in sources]
    others.append(
        dg.Markets.from_table(
            long_form(wide), "enters ~ size + cost", market="route", player="firm"
        )
    )
    for other in others:
        np.testing.assert_array_equal(other.covariates, first.covariates)
        np.testing.assert_array_equal(other.actions, first.actions)


def test_a_player_with_no_row_or_a_mark_cannot_act(wide):
    long = long_form(wide).drop(14)
    absent = dg.Markets.from_table(long, "enters ~ size + cost", market="route", player="firm")
    wide = wide.assign(canA=1, canB=1 * (wide.index != 2))
    wide.loc[2, ["cost_B", "inB"]] = np.nan
    marked = dg.Markets.from_table(wide, TEMPLATE, players=["A", "B"], available="can{player}")
    for markets in (absent, marked):
        assert markets.n_markets == 12 and np.argwhere(~markets.available).tolist() == [[2, 1]]
    np.testing.assert_array_equal(absent.covariates, marked.covariates)


def test_missing_rows_are_dropped_with_a_warning_or_refused(wide):
    wide.loc[[1, 5], "size"] = np.nan
    with pytest.warns(dg.DiffgamesWarning, match="2 of 12 markets.*'size'"):
        markets = dg.Markets.from_table(wide, "inA ~ size", weights="w", keep=["cost_A"])
    np.testing.assert_array_equal(markets.weights, wide.dropna().w)
    np.testing.assert_array_equal(markets.columns["cost_A"], wide.dropna().cost_A)
    with pytest.raises(dg.DataError, match="missing='drop'"):
        dg.Markets.from_table(wide, "inA ~ size", missing="raise")


def test_new_data_keep_the_old_levels_and_scaling(wide):
    old = dg.Markets.from_table(wide, "inA ~ scale(size) + region + poly(cost_A, 2) + bs(w, df=4)")
    new = dg.Markets.from_table(wide.iloc[[2, 5]].drop(columns="inA"), like=old)
    np.testing.assert_allclose(new.covariates, old.covariates[np.array([2, 5])], atol=1e-12)
    with pytest.raises(dg.DataError, match="never saw"):
        dg.Markets.from_table(wide.assign(region="e"), like=old)


def test_arrays_work_under_a_trace_and_mark_bad_actions():
    @jax.jit
    def build(actions, clusters):
        return dg.Markets.from_arrays(actions, jnp.ones((3, 1, 1)), clusters=clusters)

    good = build(jnp.array([[0], [1], [1]]), jnp.array([70, 5, 70]))
    assert subsets.is_usable(good) and good.clusters.tolist() == [1, 0, 1]
    assert not subsets.is_usable(build(jnp.array([[0], [2], [1]]), jnp.array([70, 5, 70])))


@pytest.mark.parametrize(
    ("change", "formula", "match"),
    [
        ({}, "inA ~ sise", "Did you mean 'size'"),
        ({}, "inA size", "left of '~'"),
        ({}, "inA ~ size + (", "cannot be read"),
        ({}, "inA ~ nothing(size)", "cannot be evaluated"),
        ({}, "inA ~ log(size)", r"'log\(size\)' is nan in row"),
        ({}, "size ~ w", "actions must be 0, 1"),
        ({"inA": [1, 2] * 6, "inB": 1}, ["inA ~ w", "inB ~ w"], "no one takes action 0"),
        ({"inA": [0, 1, 9] * 4}, ["inA ~ w", "inB ~ w"], "no one takes action 2"),
        ({"size": ["1.5"] * 11 + ["l.5"]}, "inA ~ size", "row 12 has the text 'l.5'"),
        ({"size": [np.inf] * 12}, "inA ~ size", "infinite"),
        ({"region": ["North", "north", "South"] * 4}, "inA ~ region", "both 'North' and 'north'"),
        ({"rivals": range(12)}, "inA ~ rivals", "Rename it"),
        (
            {"North": [1, 0, 0] * 4, "West": [0, 1, 0] * 4, "South": [0, 0, 1] * 4},
            "inA ~ North + West + South",
            "'South' is 1 - 'North' - 'West' in inA's formula",
        ),
    ],
)
def test_bad_input_names_its_cause(wide, change, formula, match):
    with pytest.raises(dg.DataError, match=match):
        dg.Markets.from_table(wide.assign(**change), formula)


@pytest.mark.parametrize("term", ["name", "C(number)", "C(number // 2)", "C(a):C(b)"])
def test_an_identifier_used_as_a_category_is_refused(term):
    number = np.arange(20_000)
    table = dict(
        y=number % 2, number=number, name=[f"m{k}" for k in number], a=number % 97, b=number % 89
    )
    with pytest.raises(dg.DataError, match="identifier used as a category"):
        dg.Markets.from_table(table, f"y ~ {term}")
