import json
import os
from pathlib import Path

import equinox as eqx
import numpy as np
import pandas as pd
import pytest

import diffgames as dg
from diffgames.results import archive

SAMPLES = Path(__file__).parent.parent / "samples"


def entry_table(seed=0, n=60):
    random = np.random.default_rng(seed)
    x, z = random.uniform(1, 4, (2, n))
    acts = random.logistic(size=(2, n)) < np.array([x, z]) - 2.5
    return pd.DataFrame({"A": acts[0], "B": acts[1], "x": x, "z": z, "g": list("ab") * (n // 2)})


def fit_table(first="A ~ scale(x) + g", seed=0):
    markets = dg.Markets.from_table(entry_table(seed), [first, "B ~ log(z)"])
    return dg.MaximumLikelihood(dg.BayesianGame(dg.LinearPayoff(markets, ["rivals"]))).fit(markets)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.slow
def test_a_loaded_fit_equals_the_saved_one(tmp_path, seed):
    fit = fit_table(seed=seed)
    fit.save(tmp_path / "fit", with_data=True)
    loaded = dg.load(tmp_path / "fit")
    assert eqx.tree_equal(loaded, fit) and str(loaded) == str(fit)


@pytest.mark.slow
def test_a_fit_in_format_1_opens_whole_and_works_on_new_data():
    loaded, fresh = dg.load(SAMPLES / "fit-1.npz"), fit_table()
    np.testing.assert_allclose(loaded.estimates, fresh.estimates, rtol=1e-7)
    np.testing.assert_allclose(loaded.influence, fresh.influence, atol=1e-6)
    new = dg.Markets.from_table(entry_table(1), like=loaded)
    found, expected = (dg.counterfactual(fit, new, new.without("A")) for fit in (loaded, fresh))
    np.testing.assert_allclose(found.estimates, expected.estimates, rtol=1e-6)


def test_an_unlisted_transformation_must_be_passed_again(tmp_path):
    formulas = ["A ~ np.cos(x) + g", "B ~ log(z)"]
    fit_table(formulas[0]).save(tmp_path / "fit")
    loaded = dg.load(tmp_path / "fit")
    with pytest.raises(dg.DataError, match=r"np.cos\(x\).*pass them again"):
        dg.Markets.from_table(entry_table(), like=loaded)
    markets = dg.Markets.from_table(entry_table(), formulas, like=loaded)
    np.testing.assert_allclose(markets.covariates[:, 0, 1], np.cos(entry_table().x))


def rewritten(source, target, old, new):
    header, arrays = archive.read(source, "fit", 1)
    header = json.loads(json.dumps(header).replace(old, new))
    archive.write(target, "fit", header.pop("version"), header, arrays)
    return target


def test_a_saved_fit_runs_no_code(tmp_path):
    marker = tmp_path / "ran"
    edited = rewritten(
        SAMPLES / "fit-1.npz", tmp_path / "fit", "log(z)", f"I(z + open('{marker}', 'w').fileno())"
    )
    with pytest.raises(dg.DataError, match="replays only"):
        dg.Markets.from_table(entry_table(), like=dg.load(edited))
    assert not marker.exists()
    with pytest.raises(dg.DataError, match="damaged"):
        dg.load(rewritten(edited, edited, "diffgames.games.shocks:Logistic", "pathlib:Path"))


def test_damaged_and_newer_files_get_one_line(tmp_path):
    content = (SAMPLES / "fit-1.npz").read_bytes()
    flipped = content[:300] + bytes([content[300] ^ 1]) + content[301:]
    for broken in (b"", content[: len(content) // 2], flipped):
        (tmp_path / "fit").write_bytes(broken)
        with pytest.raises(dg.DataError, match="damaged"):
            dg.load(tmp_path / "fit")
    with pytest.raises(dg.DataError, match="Upgrade"):
        dg.load(rewritten(SAMPLES / "fit-1.npz", tmp_path / "fit", '"version": 1', '"version": 99'))


def test_a_failed_write_leaves_the_earlier_file_whole(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "fit").write_text("earlier")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(dg.DataError, match="No space left"):
        dg.load(SAMPLES / "fit-1.npz").save(tmp_path / "fit")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


class Own(dg.Logistic):
    pass


def test_a_users_own_law_returns_only_with_its_class(tmp_path):
    fit = eqx.tree_at(lambda fit: fit.game.shock, dg.load(SAMPLES / "fit-1.npz"), Own())
    fit.save(tmp_path / "fit", with_data=True)
    loaded = dg.load(tmp_path / "fit")
    assert loaded.game is None and loaded.params == fit.params
    assert eqx.tree_equal(dg.load(tmp_path / "fit", classes=[Own]), fit)
