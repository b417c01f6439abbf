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

SAMPLES = Path(__file__).parent.parent / "samples"


def contents(*folders):
    """What each file in these folders held when it was saved."""
    listed = {own: json.loads((SAMPLES / own / "contents.json").read_text()) for own in folders}
    return {f"{own}/{name}.npz": saved for own in folders for name, saved in listed[own].items()}


FITS, INTERVALS = contents("fits-1", "fits-2"), contents("intervals-2")


@pytest.mark.parametrize("name", FITS)
def test_a_fit_opens_whole_and_saves_with_no_module_path(name, tmp_path):
    fit, saved = dg.load(SAMPLES / name), FITS[name]
    np.testing.assert_array_equal(fit.estimates, saved["estimates"])
    np.testing.assert_allclose(np.nan_to_num(fit.std_errors, nan=-1), saved["errors"], rtol=1e-14)
    if fit.converged:  # the remedy for a failure is today's
        assert fit.summary() == saved["summary"]

    fit.save(tmp_path / "again", with_data=True)
    header, arrays = archive.read(tmp_path / "again", "fit", 4)
    assert header["version"] == 4 and "diffgames." not in json.dumps(header)
    assert len(arrays) == len(archive.read(SAMPLES / name, "fit", 2)[1])
    again = dg.load(tmp_path / "again")
    assert again.summary() == fit.summary() and eqx.tree_equal(again.game, fit.game)
    assert getattr(fit.game, "selection", "no such field") is not None


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in FITS if "markets" in FITS[name]])
def test_a_game_predicts_what_it_did(name):
    fit, saved = dg.load(SAMPLES / name), FITS[name]
    found = fit.game.probabilities(dg.Markets.from_arrays(**saved["markets"]))
    np.testing.assert_allclose(found, saved["probabilities"], atol=1e-9)


@pytest.mark.parametrize("name", INTERVALS)
def test_intervals_open_whole(name):
    found, saved = dg.load(SAMPLES / name), INTERVALS[name]
    assert [own.pieces.tolist() for own in found.profiles] == saved["pieces"]
    assert found.summary() == saved["summary"]


@pytest.mark.slow
def test_a_checkpoint_of_the_release_grows_only_if_todays_defaults_agree(design, tmp_path):
    paths = {kind: tmp_path / kind for kind in ("study", "bootstrap")}
    for kind, path in paths.items():
        path.write_bytes((SAMPLES / f"checkpoint-1-release-{kind}.npz").read_bytes())
    saved = archive.read(paths["study"], "checkpoint", 1)[1]["estimates.0"]
    found = dg.monte_carlo(design, n_markets=200, replications=6, key=0, checkpoint=paths["study"])
    assert len(found.estimates) == 6 and np.array_equal(found.estimates[:4], saved)

    # Only its last draw, with rivals of -3.86, is near enough to multiplicity to set markets aside.
    options = dict(replications=6, key=0, checkpoint=paths["bootstrap"], chunk_size=1)
    with pytest.raises(dg.DataError, match=r"dg\.load gives its finished replications"):
        dg.bootstrap(design.estimator, design.draw(0, 200), **options)
    assert dg.load(paths["bootstrap"]).draws[3, -1] == pytest.approx(-3.8609, abs=1e-4)


def test_every_public_part_of_a_game_has_a_tag():
    public = [getattr(dg, name) for name in dg.__all__]
    parts = [x for x in public if inspect.isclass(x) and issubclass(x, Parametric | Sieve)]
    concrete = [part for part in parts if not part.__name__.startswith("Abstract")]
    assert len(concrete) > 10 and [part for part in concrete if not records.tag_of(part)] == []
    assert all(records.tag_of(records.class_of(tag)) == tag for tag in records.HOMES)
