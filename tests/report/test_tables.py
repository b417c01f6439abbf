import csv
import dataclasses
import html
import io
import json
import re
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import diffgames as dg
from diffgames.cli.output import fit_as_json

SAMPLES = Path(__file__).parent.parent / "samples"
NAMES = ("R&D_%", "=1+1", "<b>[red]|x")
ODD = dg.Estimates(NAMES, jnp.array([1.0, -0.18, 2.5e-7]), jnp.diag(jnp.array([0.01, 0.01, 1e-12])))


def test_names_stay_text_in_every_format():
    table = dg.table({"@one": ODD})
    assert all(name in str(table) for name in NAMES)
    assert r"R\&D\_\% & $\phantom{-}1.000$" in table.to_latex()
    assert r"2.50{\times}10^{-7}" in table.to_latex()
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


def test_decimal_points_line_up():
    sizes = dg.Estimates(tuple("abc"), jnp.array([-123.4, 0.0042, 1.0]), jnp.eye(3) / 100)
    table = dg.table({"A long title": sizes}, stars=True, labels={"b": "δ"})
    assert len({line.index(".") for line in table.to_text().splitlines()[2:8]}) == 1
    # With its padding, each number has a sign, three digits, the point and four more.
    cells = [line.split(" & ")[1] for line in table.to_latex().splitlines()[4:10]]
    seen = [re.sub(r"\\[lr]lap\{(\$.*\$|.)\}|[^-\d.]", "", cell) for cell in cells]
    assert seen[:3] == ["-123.4000", "-000.1000", "-000.0042"] and "$\\delta$ &" in table.to_latex()
    assert {(len(x), x.index(".")) for x in seen} == {(9, 4)}


def test_players_have_columns_and_a_category_one_row(fit):
    names = ("A.x", "A.zone[T.b]", "B.x", "B.zone[T.b]", "rivals")
    zoned = dataclasses.replace(fit, names=names, game=None)
    options = dict(labels={"x": "Size", "B": "Beta"}, indicate={"Zones": "zone"})
    table = dg.table({"I": zoned, "II": fit}, by_player=True, **options)
    lines, (a, _, b, _, rivals) = table.to_markdown().splitlines(), fit.estimates
    assert lines[0] == "|  | I: A | I: Beta | II: A | II: Beta |"
    assert lines[2] == f"| Size | {a:.3f} | {b:.3f} |  |  |" and "zone" not in str(table)
    assert (
        lines[4] == "| rivals |" + f" {rivals:.3f} |" * 4 and "| Zones | yes |  | no |  |" in lines
    )
    assert r"Zones & \multicolumn{2}{c}{yes} & \multicolumn{2}{c}{no} \\" in table.to_latex()
    assert float(list(csv.reader(io.StringIO(table.to_csv())))[1][3]) == b
    assert f"| Size, Beta | {b:.3f} |" in dg.table(zoned, **options).to_markdown()
    with pytest.raises(dg.DataError, match=r"'zones'.*'zone'"):
        dg.table(zoned, indicate={"Zones": "zones"})


def test_a_panel_gives_its_markets_periods_clusters_and_rule(game, markets):
    market, period = np.divmod(np.arange(400), 4)
    options = dict(players=markets.players, terms=markets.terms, market=market, period=period)
    panel = dg.Markets.from_arrays(markets.actions, markets.covariates, **options)
    fit = dg.MaximumLikelihood(game).fit(panel.with_weights((market >= 10) & (period < 3)))
    rows = ["Markets | 90", "Periods | 3", "Observations | 270", "Clusters | 90"]
    rows += ["Selection rule | none", "Standard errors | clustered"]
    assert "\n".join(f"| {row} |" for row in rows) in dg.table(fit).to_markdown()


def letters(words):
    return re.sub(r"[^a-z0-9]", "", words.lower())


@pytest.mark.parametrize("name", ["bayesian-unique", "complete-share-and-bound", "pairwise"])
def test_every_format_carries_every_note_of_the_summary(name):
    fit = dg.load(SAMPLES / f"fits-2/{name}.npz")
    table, notes = dg.table(fit), fit.summary().split("\n\n")[2].splitlines()
    formats = table.to_text(), table.to_markdown(), table.to_latex(), table.to_csv()
    for written in (*formats, html.unescape(table.to_html())):
        assert notes and all(letters(note) in letters(written) for note in notes)
    assert json.loads(fit_as_json(fit))["notes"] == notes
    assert len({len(row) for row in csv.reader(io.StringIO(table.to_csv()))}) == 1


def test_a_note_names_its_columns_and_a_failure_its_cause(fit):
    failed = dataclasses.replace(fit, status=jnp.int32(dg.Status.TOO_MANY_STEPS))
    assert dg.table({"good": fit, "bad": failed}).to_text().splitlines()[-2:] == [
        fit.summary().splitlines()[-1],
        f"bad: NOT CONVERGED. {failed.message}",
    ]


@pytest.mark.slow
def test_markets_that_were_left_out_are_not_counted(game, markets):
    estimator = dg.MaximumLikelihood(game, where=np.arange(400) >= 33)
    for counts, rows, total in [(1, 367, None), (2, 367, 734), (np.arange(400) < 390, 357, None)]:
        fit = estimator.fit(markets.with_counts(counts * np.ones(400)))
        lines, report = dg.table(fit).to_markdown().splitlines(), json.loads(fit_as_json(fit))
        assert f"| Markets | {rows} |" in lines and report["n_markets"] == rows
        assert report.get("n_with_counts") == total
        assert (f"| With their counts | {total} |" in lines) == bool(total)


@pytest.mark.parametrize(
    ("name", "label"),
    [
        ("fits-1/bayesian-two-step", "Log pseudo-likelihood"),
        ("fits-1/bayesian-npl", "Log pseudo-likelihood"),
        ("fits-1/complete-simulated-likelihood", "Simulated log-likelihood"),
        ("fits-1/bayesian-cross-fitted", "Cross-fitted log-likelihood"),
        ("fits-2/dynamic-epl", "Log-likelihood"),
    ],
)
def test_a_likelihood_is_named_as_what_it_is(name, label):
    fit = dg.load(SAMPLES / f"{name}.npz")
    assert f"| {label} | {fit.log_likelihood:.3f} |" in dg.table(fit).to_markdown()


@pytest.mark.slow
def test_a_pseudo_likelihood_is_named_in_the_summary_and_in_json(game, markets):
    fit = dg.PseudoLikelihood(game, steps=1).fit(markets)
    report = json.loads(fit_as_json(fit))
    assert report["log_pseudo_likelihood"] == fit.log_likelihood and "log_likelihood" not in report
    assert "Log pseudo-likelihood: " in fit.summary() and "Log-likelihood" not in fit.summary()


@pytest.mark.slow
def test_a_complete_information_fit_names_its_default_rule(game, markets):
    fit = dg.MaximumLikelihood(dg.CompleteInformationGame(game.payoff, "action")).fit(markets)
    assert all("played equally often" in x for x in (fit.summary(), dg.table(fit).to_latex()))
    for rule in (dg.BestFor("A"), dg.LogitSelection(["pure"])):
        other = dg.CompleteInformationGame(game.payoff, "action", rule)
        assert "equally often" not in str(other.summary_notes())
