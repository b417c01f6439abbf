"""Fits of every game and estimator, as each format's first release saved them."""

import inspect
import json
from pathlib import Path

import equinox as eqx
import numpy as np
import pytest

import diffgames as dg
from diffgames.parameters import Parametric
from diffgames.results import archive, records
from diffgames.sieves import Sieve

FOLDER = Path(__file__).parent.parent / "samples" / "fits-1"
CONTENTS = json.loads((FOLDER / "contents.json").read_text())


@pytest.mark.parametrize("name", CONTENTS)
def test_a_fit_in_format_1_opens_whole_and_saves_with_no_module_path(name, tmp_path):
    fit, saved = dg.load(FOLDER / f"{name}.npz"), CONTENTS[name]
    np.testing.assert_array_equal(fit.estimates, saved["estimates"])
    np.testing.assert_allclose(np.nan_to_num(fit.std_errors, nan=-1), saved["errors"], rtol=1e-14)
    if fit.converged:  # the remedy for a failure is today's
        assert fit.summary() == saved["summary"]

    fit.save(tmp_path / "again")
    header, arrays = archive.read(tmp_path / "again", "fit", 2)
    assert header["version"] == 2 and "diffgames." not in json.dumps(header)
    assert len(arrays) == len(archive.read(FOLDER / f"{name}.npz", "fit", 1)[1])
    again = dg.load(tmp_path / "again")
    assert again.summary() == fit.summary() and eqx.tree_equal(again.game, fit.game)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in CONTENTS if "markets" in CONTENTS[name]])
def test_a_game_in_format_1_predicts_what_it_did(name):
    fit, saved = dg.load(FOLDER / f"{name}.npz"), CONTENTS[name]
    found = fit.game.probabilities(dg.Markets.from_arrays(**saved["markets"]))
    np.testing.assert_allclose(found, saved["probabilities"], atol=1e-9)


def test_every_public_part_of_a_game_has_a_tag():
    public = [getattr(dg, name) for name in dg.__all__]
    parts = [x for x in public if inspect.isclass(x) and issubclass(x, Parametric | Sieve)]
    concrete = [part for part in parts if not part.__name__.startswith("Abstract")]
    assert len(concrete) > 10 and [part for part in concrete if not records.tag_of(part)] == []
    assert all(records.tag_of(records.class_of(tag)) == tag for tag in records.HOMES)
