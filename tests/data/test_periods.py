"""A calendar gives the same links however it is spelled, and what is ambiguous is refused."""

import numpy as np
import pandas as pd
import pytest

import diffgames as dg

pytestmark = pytest.mark.filterwarnings("error::diffgames.DiffgamesWarning")


def panel(t, m=None, **options):
    n = len(t)
    table = pd.DataFrame({"m": m or [1] * n, "t": t, "y": np.arange(n) % 2, "x": np.arange(n) + 1})
    formula = None if "like" in options else "y ~ x"
    return dg.Markets.from_table(table, formula, market="m", period="t", **options)


def links(markets):
    """Each linked row's x, with that of the row before."""
    pairs = np.column_stack([markets.history.covariates[:, 0, 1], markets.covariates[:, 0, 1]])
    return sorted(map(tuple, pairs[~np.isnan(pairs[:, 0])].astype(int).tolist()))


def chain(n):
    return [(k, k + 1) for k in range(1, n)]


YEAR_ENDS = [f"{year}-{day}" for day in ("12-31", "06-30") for year in (2010, 2011, 2012)]


def test_markets_may_close_their_years_in_different_months():
    assert links(panel(YEAR_ENDS, [1, 1, 1, 2, 2, 2])) == [(1, 2), (2, 3), (4, 5), (5, 6)]
    with pytest.raises(dg.DataError, match=r"market 3 steps by 6 months.* step is 1 year"):
        panel([*YEAR_ENDS, "2010-12-31", "2011-06-30"], [1, 1, 1, 2, 2, 2, 3, 3])


def test_an_ordered_category_says_that_the_shortest_distance_is_the_step():
    years, markets = [2001, 2003, 2005, 2001, 2002], [1, 1, 1, 2, 2]
    with pytest.raises(dg.DataError, match="ordered category"):
        panel(years, markets)
    with pytest.warns(dg.DiffgamesWarning, match="2005 lies further"):
        listed = panel(pd.Categorical(years, range(2001, 2006), ordered=True), markets)
    assert links(listed) == [(4, 5)]


@pytest.mark.parametrize(
    "periods",
    [
        pd.date_range("2010-01-01", periods=6, freq="91D"),
        pd.date_range("2010-09-01", periods=4, freq="MS", tz="Europe/London"),
        pd.date_range("2010-10-30 23:00", periods=5, freq="h", tz="Europe/London"),
        pd.period_range("2010-01-04", periods=4, freq="W"),
        pd.to_timedelta([0, 7, 14, 21], unit="D"),
        ["1997-98", "1998-99", "1999-00", "2000-01"],
        ["1998/1999", "1999/2000", "2000/2001"],
        ["2019-51", "2019-52", "2020-01", "2020-02"],
        ["2020-W52", "2020-W53", "2021-W01"],
        ["2020w51", "2020w52", "2021w1"],
        ["2010h1", "2010h2", "2011h1"],
        [20101130, 20101231, 20110131, 20110228],
        [18262, 18293, 18321, 18352],  # Stata's days
        [2010.0, 2010.08, 2010.17, 2010.25],
    ],
)
def test_neighbours_are_linked(periods):
    assert links(panel(periods)) == chain(len(periods))


def test_weeks_far_apart_are_not_linked():
    with pytest.warns(dg.DiffgamesWarning, match="2020-30 lies further from 2019-41"):
        assert links(panel(["2019-40", "2019-41", "2020-30", "2020-31"])) == [(1, 2), (3, 4)]


@pytest.mark.parametrize(
    ("periods", "message"),
    [
        ([20103, 20104, 20111, 20112], "2010q3, 2010m3"),
        ([201011, 201012, 201101, 201102], "2010m11"),
        ([2010.3, 2010.4, 2011.1], "2010q3"),
        (["01/01/2010", "01/02/2010", "01/03/2010"], "day or the month first"),
        (["2010-00", "2010-01", "2010-02"], "no order"),
        (["2010m12", "2010m13"], "no order"),
    ],
)
def test_what_is_ambiguous_is_refused(periods, message):
    with pytest.raises(dg.DataError, match=message):
        panel(periods)


def test_new_data_keep_the_step():
    old = panel(range(2001, 2010))
    with pytest.raises(dg.DataError, match="2 apart, and the fit's step is 1"):
        panel([2001, 2003, 2005], like=old)
    with pytest.warns(dg.DiffgamesWarning, match="lies further"):
        assert links(panel([2001, 2003, 2005, 2006], like=old)) == [(3, 4)]
    with pytest.raises(dg.DataError, match="1 month apart, and the fit's step is 3 months"):
        panel(["2010-01-31", "2010-02-28"], like=panel(["2010q1", "2010q2", "2010q3"]))


SPELLINGS = [
    lambda q: q,
    lambda q: q.asi8,  # as Stata counts them
    lambda q: q.year + (q.quarter - 1) / 4,
    lambda q: q.to_timestamp(),
    lambda q: q.to_timestamp(how="end").tz_localize("America/New_York"),
    *(lambda q, form=form: q.strftime(form) for form in ("%Yq%q", "Q%q %Y", "%Y-%m", "%Ym%m")),
    *(
        lambda q, form=form: q.strftime(form)
        for form in ("%d%b%Y", "%b %Y", "%m/%d/%Y", "%d.%m.%Y")
    ),
]


@pytest.mark.parametrize("seed", range(3))
def test_any_order_of_rows_and_any_spelling_give_the_same_panel(seed):
    random = np.random.default_rng(seed)
    market, quarter = np.nonzero(random.random((6, 12)) < 0.8)
    table = pd.DataFrame({"m": market, "y": random.integers(0, 2, len(market))})
    table["x"] = 100 * market + quarter
    expected = [(x - 1, x) for x in table.x if x - 1 in table.x.values]
    periods = pd.period_range("1999q2", periods=12, freq="Q")[quarter]
    for spelling in SPELLINGS:
        shuffled = table.assign(t=spelling(periods)).sample(frac=1, random_state=random)
        assert links(dg.Markets.from_table(shuffled, "y ~ x", market="m", period="t")) == expected
