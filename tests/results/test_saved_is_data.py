"""A saved fit is data: whatever it holds, it runs nothing and takes bounded time and memory."""

import dataclasses
import io
import json
import time
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import diffgames as dg
from diffgames.results import archive

SAMPLES = Path(__file__).parent.parent / "samples"
FORMAT_1 = json.loads((SAMPLES / "recipes-1.json").read_text())
TABLE = pd.DataFrame(FORMAT_1["table"])


@pytest.fixture
def reloaded(tmp_path, monkeypatch):
    """A fit with this recipe, edited and then loaded. Nothing may leave a file behind."""
    monkeypatch.chdir(tmp_path)

    def load(recipe, **edits):
        recipe = json.dumps(json.loads(recipe) | edits)
        dataclasses.replace(dg.load(SAMPLES / "fit-1.npz"), recipe=recipe).save("fit")
        return dg.load("fit")

    yield load
    assert [path.name for path in tmp_path.iterdir()] == ["fit"]


def recipe_of(formula, **options):
    return dg.Markets.from_table(TABLE, formula, **options).recipe


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ I(open('marker', 'w').close()) ~ x",
        "I(open('marker', 'w').close() or y) ~ x",
        "y ~ x | {open('marker', 'w')}",
        "y ~ I(x.to_csv('marker'))",
        "y ~ np.save('marker', x)",
        "y ~ C(g, Treatment(open('marker', 'w')))",
        "y ~ scale(x, _state=x)",
        "y ~ log(x, x)",
        "y ~ I(f'{x}')",
        "y ~ I(x + I(9)**I(9)**I(9))",
        "y ~ I(x + (1 << 9**15))",
        "y ~ I(x + I('a') * 9**12)",
        "y ~ I(np.where(x > 0, g, g) * 9**12)",
        "y ~ I(x + [1] * 9**12)",
        "y ~ poly(x, 9**9)",
        "y ~ bs(x, degree=400)",
        "y ~ poly(poly(x, 400), 400, raw=True)",
        "y ~ I(poly(x, 1, raw=True) * x)",
        "y ~ (" + " + ".join(f"I(x + {k})" for k in range(25)) + ")**25",
        "y ~ " + ":".join(f"C(x > {k})" for k in range(10, 40)),
        "y ~ " + "(" * 5000 + "x" + ")" * 5000,
        "y ~ I(" + "-" * 15_000 + "x)",
        "y ~ x" + " + x" * 100_000,
    ],
    ids=lambda formula: formula[:40],
)
def test_an_edited_formula_is_refused_at_once(reloaded, formula):
    fit, start = reloaded(recipe_of("y ~ x"), formulas=[formula]), time.process_time()
    with pytest.raises(dg.DataError):
        dg.Markets.from_table(TABLE, like=fit)
    assert time.process_time() - start < 5


@pytest.mark.parametrize(
    ("left", "quote"),
    [("I(n{player} > 0)", ""), ("I(`n{player}` > 0)", "`"), ("I(g == '{player}')", "'")],
)
def test_a_players_name_is_never_pasted_into_code(reloaded, left, quote):
    table, formula = TABLE.assign(nA=TABLE.y), f"{left} ~ x"
    recipe = dg.Markets.from_table(table, formula, players=["A"]).recipe
    fit = reloaded(recipe, players=[f"A{quote} + open('marker', 'w').write('') + {quote}nA"])
    if "==" in left:
        assert not dg.Markets.from_table(table, formula, like=fit).actions.any()
    else:
        with pytest.raises(dg.DataError, match="cannot be part of the name"):
            dg.Markets.from_table(table, formula, like=fit)


@pytest.mark.parametrize(
    "state",
    [
        None,
        {"transforms": {"pairs": []}, "levels": {}},
        {
            "transforms": {"pairs": [["scale(x)", {"pairs": [["center", [[0]] * 900]]}]]},
            "levels": {},
        },
        {"transforms": {"pairs": []}, "levels": {"scale(x)": list(range(5000))}},
    ],
)
def test_an_edited_state_is_refused(reloaded, state):
    with pytest.raises(dg.DataError, match=r"damaged|does not hold"):
        dg.Markets.from_table(TABLE, like=reloaded(recipe_of("y ~ scale(x)"), states=[state]))


def test_a_kept_column_without_a_name_is_refused(reloaded):
    with pytest.raises(dg.DataError, match="column"):
        dg.Markets.from_table(TABLE, like=reloaded(recipe_of("y ~ x"), keep=["", ""]))


def test_a_saved_statistic_is_looked_up_and_moves_with_its_column(reloaded):
    formula = "I(z > z.median()) ~ I((x - np.mean(x))**2) + C(g, Treatment('q')):x"
    old = dg.Markets.from_table(TABLE, formula)
    new = dg.Markets.from_table(TABLE.assign(x=TABLE.x - 1).head(3), like=reloaded(old.recipe))
    np.testing.assert_allclose(new.with_term("x", lambda x: x + 1).covariates, old.covariates[:3])
    np.testing.assert_array_equal(new.actions, old.actions[:3])


UNLISTED = ("np.", "x.rank")
FORGOTTEN = ("I(x - np.mean(x))", "I(x.rank())", "scale(`a b`) + a_b", "I(u == 1)")


@pytest.mark.parametrize("side", FORMAT_1["cases"])
def test_a_recipe_in_format_1_gives_the_rows_of_its_fit_or_refuses(
    reloaded, tmp_path_factory, side
):
    case, path = FORMAT_1["cases"][side], tmp_path_factory.mktemp("data") / "table"
    if case["format"] == "csv":
        TABLE.head(2).to_csv(path, index=False)
    else:
        labels = {"u": {1: "No", 2: "Yes"}, "v": {0: "low", 1: "mid", 2: "high"}}
        TABLE.head(2)[["x", "u", "v"]].to_stata(path, value_labels=labels)
    typed_again = any(name in side.replace("np.sqrt", "") for name in UNLISTED)
    arguments = dict(formulas=f"y ~ {side}" if typed_again else None, like=reloaded(case["recipe"]))
    if side in FORGOTTEN:
        with pytest.raises(dg.DataError, match=r"[Ff]it again"):
            dg.Markets.from_table(path, **arguments)
    else:
        found = dg.Markets.from_table(path, **arguments).covariates[:, 0]
        np.testing.assert_allclose(found, case["rows"], atol=1e-12)


def repacked(path, compression=zipfile.ZIP_STORED, **members):
    with zipfile.ZipFile(SAMPLES / "fit-1.npz") as old, zipfile.ZipFile(path, "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name))
        for name, content in members.items():
            new.writestr(name, content, compression)
    return path


def test_a_compressed_member_is_refused_before_it_is_read(tmp_path, monkeypatch):
    assert dg.load(repacked(tmp_path / "fit")).converged
    path, opened = repacked(tmp_path / "fit", zipfile.ZIP_BZIP2, extra=bytes(100)), []
    monkeypatch.setattr(zipfile.ZipFile, "open", lambda *given: opened.append(given))
    with pytest.raises(dg.DataError, match="damaged"):
        dg.load(path)
    assert not opened


@pytest.mark.parametrize(
    ("kind", "shape"), [("<f8", (10**9,)), ("|S0", (10**8,)), ("<f8", (0, 10**12))]
)
def test_an_array_must_hold_what_it_declares(tmp_path, kind, shape):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, dict(descr=kind, fortran_order=False, shape=shape))
    with pytest.raises(dg.DataError, match="damaged"):
        dg.load(repacked(tmp_path / "fit", extra=header.getvalue()))


@pytest.mark.parametrize(
    "edit",
    [
        lambda fields: {"details": [fields["influence"]] * 1000},
        lambda fields: {"errors": "{share_acting}" * 100_000},
        lambda fields: {"names": ["x"] * 100_000},
    ],
)
def test_a_small_header_cannot_ask_for_much_work(tmp_path, edit):
    header, arrays = archive.read(SAMPLES / "fit-1.npz", "fit", 1)
    header["fit"]["fields"] |= edit(header["fit"]["fields"])
    archive.write(tmp_path / "fit", "fit", 1, header, arrays)
    with pytest.raises(dg.DataError, match="damaged"):
        dg.load(tmp_path / "fit")
