import csv
import io

import jax.numpy as jnp
import pytest

import diffgames as dg

NAMES = ("R&D_%", "=1+1", "<b>[red]|x")
ODD = dg.Estimates(NAMES, jnp.array([1.0, -0.18, 2.5e-7]), jnp.diag(jnp.array([0.01, 0.01, 1e-12])))


def test_names_stay_text_in_every_format():
    table = dg.table({"@one": ODD})
    assert all(name in str(table) for name in NAMES)
    assert r"R\&D\_\% & $1.000$" in table.to_latex() and r"2.50{\times}10^{-7}" in table.to_latex()
    assert "<td>&lt;b&gt;[red]|x</td>" in table.to_html()
    assert r"| \<b\>\[red\]\|x |" in table.to_markdown()
    rows = list(csv.reader(io.StringIO(table.to_csv())))
    assert rows[0][1] == "'@one" and rows[2] == ["'=1+1", "-0.18", "0.1"]


def test_stars_follow_the_p_values():
    lines = dg.table([ODD], stars=True).to_text().splitlines()
    assert [line.count("*") for line in lines[2:8:2]] == [3, 1, 0]


def test_columns_line_up_by_name_and_report_the_fit(fit, tmp_path):
    dg.table({"fit": fit, "odd": ODD}, names=["rivals", "=1+1"]).save(tmp_path / "t.md")
    lines = (tmp_path / "t.md").read_text().splitlines()
    assert lines[2] == f"| rivals | {fit['rivals']:.3f} |  |" and lines[4] == "| =1+1 |  | -0.180 |"
    assert "| Markets | 400 |  |" in lines
    with pytest.raises(dg.DataError, match=r"'\.tex'"):
        dg.table([fit]).save(tmp_path / "t.doc")
