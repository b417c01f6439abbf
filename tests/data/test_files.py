"""A table saved in any ordinary way reads back equal, or the error names what is ambiguous."""

import numpy as np
import pandas as pd
import pytest

import diffgames as dg

FORMULA = "entrée ~ income + `store size` + region"

pytestmark = pytest.mark.filterwarnings("ignore:.*missing value", "ignore:.*is not UTF-8")


def random_table(random, n=30):
    table = pd.DataFrame(
        {
            "entrée": random.integers(0, 2, n),
            "income": random.uniform(0, 3e6, n).round(2),
            "store size": random.normal(size=n).round(3),
            "region": random.permutation(["Côte", "east", "west"] * (n // 3)),
        }
    )
    table.loc[random.integers(n), "store size"] = np.nan
    return table


def as_text(table, random):
    def pick(*options):
        return options[random.integers(len(options))]

    separator, decimal = pick(
        (",", "."), (";", "."), (";", ","), ("\t", "."), ("\t", ","), (",", ",")
    )
    group = pick("", " ", "," if decimal == "." else ".")
    words, blank = (
        pick("01", ("no", "YES"), ("False", "True"), ("0" + decimal + "0", "1" + decimal + "0")),
        pick("", "NA", ".", "n/a"),
    )
    pad, case = pick("", " "), pick(str, str.upper, str.title)

    def cell(value):
        if isinstance(value, float):
            marks = {ord(","): group, ord("."): decimal}
            value = blank if np.isnan(value) else f"{value:,}".translate(marks)
        return f'"{value}"' if separator in value else pad + value + pad

    rows = [[case(name) for name in table]] + [[words[y], *rest] for y, *rest in table.to_numpy()]
    edge = pick("", separator)
    lines = [edge + separator.join(map(cell, row)) + edge for row in rows]
    lines.insert(5, pick("", separator * 3))
    title = pick([], ["Entry in 1997", ""], ["Table 1" + separator * 3])
    text = pick("\n", "\r\n", "\r").join([*title, *lines, ""])
    return text.encode(pick("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"))


def assert_reads_as(path, table, formula=FORMULA, rtol=1e-14, **options):
    found = dg.Markets.from_table(path, formula, **options)
    expected = dg.Markets.from_table(table, formula)
    assert found.terms == expected.terms
    np.testing.assert_array_equal(found.actions, expected.actions)
    np.testing.assert_allclose(found.covariates, expected.covariates, rtol=rtol)


@pytest.mark.parametrize("seed", range(40))
def test_a_random_table_in_a_random_text_form_reads_back_equal(tmp_path, seed):
    random = np.random.default_rng(seed)
    table = random_table(random)
    (tmp_path / "t.csv").write_bytes(as_text(table, random))
    assert_reads_as(tmp_path / "t.csv", table)


@pytest.mark.parametrize("form", ["xlsx", "parquet", "dta"])
def test_binary_formats_read_back_equal(tmp_path, form):
    table, path = random_table(np.random.default_rng(0)), tmp_path / f"t.{form}"
    narrow = table.astype({"store size": "float32", "region": "category"})
    if form == "xlsx":
        with pd.ExcelWriter(path) as book:
            pd.DataFrame({"Notes": ["none"]}).to_excel(book, sheet_name="About")
            table.to_excel(book, sheet_name="Data", startrow=2, startcol=1, index=False)
            book.sheets["Data"]["A1"] = "Entry in 1997"
    elif form == "parquet":
        narrow.to_parquet(path)
    else:
        coded = narrow.assign(entrée=2 - table["entrée"]).rename(
            columns={"store size": "store_size"}
        )
        coded.to_stata(path, version=118, value_labels={"entrée": {1: "Yes", 2: "No"}})
    assert_reads_as(path, table)


def test_the_airline_stata_and_csv_files_agree(reference):
    stem = reference / "data/ciliberto_tamer2009_airlines/CilibertoTamerEconometrica"
    stata, text = (
        dg.Markets.from_table(
            f"{stem}.{end}",
            "airline{player} ~ marketsize + marketpresence{player}",
            players=["AA", "WN"],
        )
        for end in ("dta", "csv")
    )
    np.testing.assert_array_equal(stata.actions, text.actions)
    np.testing.assert_allclose(stata.covariates, text.covariates, rtol=1e-14)


@pytest.mark.parametrize(
    ("text", "mark", "values"),
    [
        ("y;x\n0;1.234\n1;2.500\n0;12\n", ",", [1234, 2500, 12]),
        ("y;x\n0;1.234\n1;2.500\n0;12\n", ".", [1.234, 2.5, 12]),
        ('y,x\n0,"1,234"\n1,"2,500"\n0,12\n', ".", [1234, 2500, 12]),
    ],
)
def test_an_ambiguous_number_is_refused_until_an_option_settles_it(tmp_path, text, mark, values):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(dg.DataError, match=r"Column 'x' has '1.234'.*decimal="):
        dg.Markets.from_table(tmp_path / "t.csv", "y ~ x")
    assert_reads_as(tmp_path / "t.csv", {"y": [0, 1, 0], "x": values}, "y ~ x", decimal=mark)


def test_totals_and_notes_under_the_data_are_not_markets(tmp_path):
    (tmp_path / "t.csv").write_text("id,y,x\na,0,1\nb,1,3\nc,0,2\nTotal,1,6\n\nSource: a survey\n")
    with pytest.warns(dg.DiffgamesWarning, match="Row 5 is a total"):
        assert_reads_as(tmp_path / "t.csv", {"y": [0, 1, 0], "x": [1, 3, 2]}, "y ~ x")


@pytest.mark.parametrize(
    ("content", "match"),
    [
        (b"", "is empty"),
        (b"y,x\n", "is empty"),
        (bytes(range(256)) * 8, "binary"),
        (b"y,x,z\n0,1.5,3\n1,2.5,4\n0,3.", "truncated"),
        (b'y,x\n0,1.5\n1,"2', "truncated"),
        (b"y,x\n0,1.5\n1,2,5\n0,3.5\n", "Row 3 .* more values"),
        (b"y,x\n0,1,5\n1,2,5\n0,3,5\n", "Row 2 .* more values"),
        (b"y;x\n0;1.5\n1;2,5\n0;3\n", "mixes decimal marks"),
        (b"y,x,x\n0,1,2\n1,2,5\n0,4,1\n", "could be any of"),
        (b"y,x\n0,1\n1," + b"9" * 400, "infinite"),
        (b'sep="\ny"x\n0"1\n', "separator must be"),
        ("sep=é\nyéx\n0é1\n".encode(), "separator must be"),
        (b"PAR1 and then nothing", "Parquet"),
        (b"<stata_dta><header>", "Stata"),
        (b"PK\x03\x04 cut", "Excel"),
    ],
)
def test_a_broken_file_gets_one_clear_line(tmp_path, content, match):
    (tmp_path / "t.csv").write_bytes(content)
    with pytest.raises(dg.DataError, match=match) as caught:
        dg.Markets.from_table(tmp_path / "t.csv", "y ~ x")
    assert "\n" not in str(caught.value)
