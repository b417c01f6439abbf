"""Values keep their identity, whatever holds them."""

import re

import jax
import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest
from pyarrow import parquet

import diffgames as dg

pytestmark = pytest.mark.filterwarnings(
    "error::diffgames.DiffgamesWarning", "ignore:.*have a missing value", "ignore:.*is not UTF-8"
)
read = dg.Markets.from_table


@pytest.fixture
def stata(tmp_path):
    def write(columns, labels=None, version=118):
        path = tmp_path / f"{len(list(tmp_path.iterdir()))}.dta"
        pd.DataFrame(columns).to_stata(
            path, write_index=False, version=version, value_labels=labels
        )
        return path

    return write


def in_every_form(frame, folder):
    frame.to_csv(folder / "t.csv", index=False)
    frame.to_excel(folder / "t.xlsx", index=False)
    frame.to_stata(folder / "t.dta", write_index=False, version=118)
    frame.to_parquet(folder / "t.parquet")
    files = [folder / f"t.{end}" for end in ("csv", "xlsx", "dta", "parquet")]
    arrow = pyarrow.Table.from_pandas(frame)
    return [*files, arrow, polars.from_arrow(arrow), frame.to_dict("list")]


def assert_same(found, expected):
    assert (found.players, found.terms) == (expected.players, expected.terms)
    assert found.common == expected.common
    for one, other in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_array_equal(one, other)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(10))
def test_a_random_table_gives_the_same_markets_in_every_form(tmp_path, seed):
    random, n = np.random.default_rng(seed), 60
    pools = [
        ["Köln", "São Paulo", "a, b", 'say "x"'],
        ["007", "07", "7", "70"],
        ["1.1", "1.10", "2", "2.5"],
        [str(10**17 + k) for k in range(4)],
        [3, 20, 100, -1],
        [0.5, 2.5, 10.25, 3.0],
        ["y", "n", "maybe", "t"],
    ]
    first, second = (pools[k] for k in random.choice(len(pools), 2))
    frame = pd.DataFrame(
        {
            "y": random.integers(0, 2, n),
            "x": [
                float(f"{x:.14e}") for x in random.normal(size=n) * 10.0 ** random.integers(-9, 9)
            ],
            "g": random.permutation(first * (n // 4)),
            "id": random.permutation(second * (n // 4)),
            "w": random.integers(1, 9, n) / 10,
        }
    )
    for name in random.choice(["x", "g", "id"], 2):
        frame.loc[random.integers(n), name] = np.nan
    options = dict(formulas="y ~ x + C(g) + x:w", cluster="id", weights="w")
    for source in in_every_form(frame, tmp_path):
        assert_same(read(source, **options), read(frame, **options))


def test_a_labelled_column_gives_numbers_its_codes_and_text_its_labels(stata):
    path = stata({"u": [1, 1, 1, 2]}, {"u": {1: "No", 2: "Yes"}})
    for left, expected in {
        "I(u == 1)": [1, 1, 1, 0],
        "I(u < 2)": [1, 1, 1, 0],
        "I(u.isin([1]))": [1, 1, 1, 0],
        "I(u == 'No')": [1, 1, 1, 0],
        "I(u.isin(['Yes']))": [0, 0, 0, 1],
        "u": [0, 0, 0, 1],
    }.items():
        assert read(path, f"{left} ~ 1").actions[:, 0].tolist() == expected
    with pytest.warns(dg.DiffgamesWarning, match=r"gives its codes \(1 No, 2 Yes\)"):
        assert read(path, "I(2 - u) ~ 1").actions[:, 0].tolist() == [1, 1, 1, 0]
    with pytest.raises(dg.DataError, match="Did you mean 'Yes'"):
        read(path, "I(u == 'yes!') ~ 1")


def test_codes_tell_levels_apart_and_labels_name_them(stata):
    columns = {"y": [0, 1] * 6, "u": [5, 6, 7] * 4, "v": [1, 2, 3, 3] * 3}
    path = stata(
        columns, {"u": {5: "west", 6: "east", 7: "north"}, "v": {1: "a", 2: "other", 3: "other"}}
    )
    assert read(path, "y ~ u").terms[1:] == ("u[T.east]", "u[T.north]")
    assert read(path, "y ~ v").terms[1:] == ("v[T.other (2)]", "v[T.other (3)]")
    for base in ("'east'", "6"):
        names = read(path, f"y ~ C(u, Treatment({base}))").terms[1:]
        assert [name.partition("[")[2] for name in names] == ["T.west]", "T.north]"]


def test_new_data_get_the_fits_levels_by_label(stata):
    labels = {0: "low", 1: "mid", 2: "high"}
    old = read(stata({"y": [0, 1] * 3, "u": [0, 1, 2] * 2}, {"u": labels}), "y ~ u")
    for new in (
        stata({"u": [0, 1]}, {"u": labels}),
        stata({"u": [2, 7]}, {"u": {2: "low", 7: "mid"}}),
        {"u": ["low", "mid"]},
        {"u": [0, 1]},
    ):
        np.testing.assert_array_equal(read(new, like=old).covariates, old.covariates[:2])
    with pytest.raises(dg.DataError, match="never saw"):
        read(stata({"u": [0, 1]}, {"u": {0: "low", 1: "top"}}), like=old)


def test_a_subset_is_read_as_the_whole_column_was(stata, tmp_path):
    labels = {"u": {1: "No", 2: "Yes"}}
    old = read(stata({"y": [0, 1, 1, 0], "u": [1, 2, 3, 3]}, labels), "y ~ u")
    assert read(stata({"u": [1, 2]}, labels), like=old).covariates[:, 0, 1].tolist() == [1, 2]
    old = read({"y": [0, 1] * 7, "g": ["y", "n", "1", "1"] + ["maybe"] * 10}, "y ~ g")
    (tmp_path / "t.csv").write_text("g,other\n1,a\n1,b\n")
    np.testing.assert_array_equal(read({"g": ["y", "n"]}, like=old).covariates, old.covariates[:2])
    np.testing.assert_array_equal(
        read(tmp_path / "t.csv", like=old).covariates, old.covariates[2:4]
    )


def test_labelled_players_go_by_label_or_by_code(stata):
    columns = {"y": [0, 1, 1, 0], "firm": [1, 2, 1, 2], "town": [1, 1, 2, 2]}
    path, layout = stata(columns, {"firm": {1: "AA", 2: "DL"}}), dict(market="town", player="firm")
    assert read(path, "y ~ 1", **layout).players == ("AA", "DL")
    assert read(path, "y ~ 1", players=["2", "1"], **layout).actions.tolist() == [[1, 0], [0, 1]]


def test_an_old_stata_file_is_decoded_and_a_new_one_read_or_named(stata):
    town = "Łódź".encode("cp1250").decode("latin-1")
    columns = {"y": [0, 1, 1, 0], "g": ["A", town] * 2, "u": [1, 1, 2, 2]}
    path = stata(columns, {"u": {1: "A", 2: town}}, version=117)
    assert read(path, "y ~ g + u", encoding="cp1250").terms[1:] == ("g[T.Łódź]", "u[T.Łódź]")
    path = stata({"y": [0, 1]})
    content = path.read_bytes()
    path.write_bytes(content.replace(b"<release>118", b"<release>120"))
    assert read(path, "y ~ 1").n_markets == 2
    path.write_bytes(content.replace(b"<release>118", b"<release>125"))
    with pytest.raises(dg.DataError, match="version 125"):
        read(path, "y ~ 1")


def test_a_long_identifier_never_passes_through_a_float(tmp_path):
    ids = [10**17 + k for k in range(30)] * 2
    columns = {"y": [0, 1] * 30 + [1], "id": [*ids, None]}
    (tmp_path / "t.csv").write_text("y,id\n" + "".join(f"{k % 2},{k}\n" for k in ids) + "\n")
    parquet.write_table(pyarrow.table(columns), tmp_path / "t.parquet")
    in_memory = (columns, pyarrow.table(columns), polars.DataFrame(columns))
    for source in (tmp_path / "t.csv", tmp_path / "t.parquet", *in_memory):
        assert read(source, "y ~ 1", cluster="id").clusters.tolist() == list(range(30)) * 2
        with pytest.raises(dg.DataError, match="more digits"):
            read(source, "y ~ 1", keep=["id"])


def test_identifiers_that_were_already_floats_are_refused(tmp_path):
    frame = pd.DataFrame({"y": [0, 1] * 15, "id": 10**17 + np.arange(30)})
    frame.to_excel(tmp_path / "t.xlsx", index=False)
    single = frame.assign(id=np.float32(2e7 + np.arange(30)))
    for source in (frame.astype(float), single, tmp_path / "t.xlsx"):
        with pytest.raises(dg.DataError, match="lost their last digits"):
            read(source, "y ~ 1", cluster="id")


def test_na_is_a_name_except_in_a_text_file_where_an_option_keeps_it(tmp_path):
    frame = pd.DataFrame({"y": [0, 1] * 3, "g": ["EU", "NA", "SA"] * 2})
    text, *typed = in_every_form(frame, tmp_path)
    for source in (frame, frame.astype({"g": "category"}), *typed):
        assert read(source, "y ~ g").terms[1:] == ("g[T.NA]", "g[T.SA]")
    with pytest.warns(
        dg.DiffgamesWarning, match=re.escape("'NA' is a name in 'g', pass missing_values=['']")
    ):
        assert read(text, "y ~ g").n_markets == 4
    kept = read(text, "y ~ g", missing_values=[""])
    assert_same(kept, read(frame, "y ~ g"))
    assert_same(read(text, like=kept), kept)


def test_the_users_own_marks_of_a_missing_value():
    table = {"y": [0, 1] * 4, "x": [-99, 1, 5, 3, 4, 2, 8, 6], "g": list("a?abbaba")}
    with pytest.warns(dg.DiffgamesWarning, match="'\\?', which is read as a level"):
        read(table, "y ~ g")
    with pytest.warns(dg.DiffgamesWarning, match="2 of 8 markets"):
        read(table, "y ~ x + g", missing_values=[-99, "?"])


def test_an_arrow_table_with_a_repeated_index_loses_only_its_empty_row():
    frame = pd.DataFrame({"y": [0, 1, None, 1, 0], "x": [1, 2, None, 4, 7]}, index=[0, 1, 1, 2, 2])
    assert read(pyarrow.Table.from_pandas(frame), "y ~ x").covariates[:, 0, 1].tolist() == [
        1,
        2,
        4,
        7,
    ]


def test_a_dictionary_has_the_same_base_level_in_memory_and_in_parquet(tmp_path):
    y, words, path = [0, 1] * 3, ["west", "east", "north"] * 2, tmp_path / "t.parquet"
    chosen = pd.DataFrame({"y": y, "g": pd.Categorical(words, ["north", "west", "east"])})
    met = pyarrow.table({"y": y, "g": pyarrow.array(words).dictionary_encode()})
    for table, others in ((pyarrow.Table.from_pandas(chosen), "west east"), (met, "north west")):
        parquet.write_table(table, path)
        for source in (table, path):
            assert read(source, "y ~ g").terms[1:] == tuple(f"g[T.{g}]" for g in others.split())
    for kind in (polars.Enum(["north", "west", "east"]), polars.Categorical):
        frame = polars.DataFrame({"y": y, "g": polars.Series(words, dtype=kind)})
        frame.write_parquet(path)
        assert_same(read(path, "y ~ g"), read(frame, "y ~ g"))


@pytest.mark.parametrize(
    ("word", "page"),
    [
        *(
            (word, "cp1252")
            for word in ("Köln", "año", "São Paulo", "Cañon", "Évry", "Århus", "l\u2019Île")
        ),
        ("Łódź", "cp1250"),
        ("Москва и Санкт-Петербург или Нижний Новгород", "cp1251"),
    ],
)
def test_cp1252_needs_no_option_and_other_code_pages_take_one(tmp_path, word, page):
    (tmp_path / "t.csv").write_bytes(f"y,g\n0,A\n1,{word}\n1,A\n0,{word}\n".encode(page))
    stated = None if page == "cp1252" else page
    assert read(tmp_path / "t.csv", "y ~ g", encoding=stated).terms[1] == f"g[T.{word}]"


@pytest.mark.parametrize(
    "pair",
    [
        ("South", "South."),
        ("New York", "New  York"),
        ("St. Louis", "St Louis"),
        ("Mid-West", "Mid West"),
    ],
)
def test_stray_marks_that_split_a_level_get_a_warning(pair):
    table = {"y": [0, 1] * 3, "g": [*pair, "East"] * 2}
    for options in (dict(formulas="y ~ g"), dict(formulas="y ~ 1", cluster="g")):
        with pytest.warns(dg.DiffgamesWarning, match="Spell them alike"):
            read(table, **options)


@pytest.mark.parametrize("levels", ["A A+ A-", "BBB BBB- B", "<5 >5 5", "v1.5 v15 v1-5"])
def test_signs_that_mean_something_get_none(levels):
    assert len(read({"y": [0, 1] * 3, "g": levels.split() * 2}, "y ~ C(g)").terms) == 3


def test_arrays_serve_as_weights_counts_and_clusters():
    frame = pd.DataFrame(
        {"y": [0, 1, 1, 0], "w": [1.0, 2, 3, 4], "s": list("abab"), "t": [7, 7, 9, 9]}
    )
    named = read(frame, "y ~ 1", weights="w", counts="t", cluster=["s", "t"])
    assert named.clusters.tolist() == [[0, 0], [1, 0], [0, 1], [1, 1]]
    given = dict(weights=frame.w[::-1], counts=np.array(frame.t), cluster=[list("abab"), "t"])
    assert_same(read(frame, "y ~ 1", **given), named)
    assert_same(read(frame, like=named), named)
    for options, match in [
        (dict(weights=[1, 2, 3]), "3 values, and the table has 4 rows"),
        (dict(weights=2.0), "a value per row"),
        (dict(cluster=["s", "t", "w"]), "two ways"),
    ]:
        with pytest.raises(dg.DataError, match=match):
            read(frame, "y ~ 1", **options)
