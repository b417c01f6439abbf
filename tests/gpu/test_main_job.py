"""Walmart and Kmart on an accelerator's path, and long runs that are killed and resumed."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import diffgames as dg
from benchmarks import datasets
from diffgames.experiments import replications
from diffgames.results import archive
from tests.gpu.devices import accelerator, assert_close, cpu

# The third chunk never ends, so the kill comes at the same place on a device of any speed.
STALLING = """
import itertools, sys, threading
from diffgames.experiments import replications
from tests.gpu import devices, test_main_job

def stalling(*arguments, compute=replications._compute, calls=itertools.count()):
    if next(calls) == 2:
        threading.Event().wait(400)
        sys.exit("Nothing killed it.")
    return compute(*arguments)

replications._compute, replications.SAVE_EVERY = stalling, 0
with devices.accelerator():
    getattr(test_main_job, sys.argv[1])(checkpoint=sys.argv[2], progress=True)
"""


def bootstrap(replications=1000, **options):
    markets, game = datasets.walmart()
    estimator = dg.MaximumLikelihood(game)
    return dg.bootstrap(estimator, markets, key=0, replications=replications, **options)


def study(**options):
    design = dg.designs.two_player_entry()
    return dg.monte_carlo(design, n_markets=200, replications=1000, key=0, **options)


def killed(job, path):
    """What the job had saved, when it was killed as its bar showed two chunks of 128."""
    command = [sys.executable, "-c", STALLING, job.__name__, path]
    terminal = {"FORCE_COLOR": "1", "TERM": "xterm", "COLUMNS": "100"}
    cache = {"JAX_COMPILATION_CACHE_DIR": os.environ["DIFFGAMES_TEST_CACHE"]}
    options = dict(env=os.environ | terminal | cache, cwd=Path(__file__).parents[2])
    with subprocess.Popen(command, stderr=subprocess.PIPE, **options) as process:
        try:
            shown = b""
            while b"256/1000" not in shown and (more := process.stderr.read1()):
                shown = shown[-2000:] + more
            assert b"256/1000" in shown, shown.decode(errors="replace")
        finally:
            process.kill()
    return archive.read(path, "checkpoint", 1)[1]


def resumed(job, path, monkeypatch):
    """The job's result, and the first replication of each chunk that it ran."""
    begun, compute = [], replications._compute
    with monkeypatch.context() as patch, accelerator():
        patch.setattr(replications, "_compute", lambda *a: begun.append(a[3]) or compute(*a))
        return job(checkpoint=path), begun


@pytest.mark.slow
def test_a_bootstrap_of_walmart_and_kmart_shows_progress_and_survives_a_kill(
    reference, tmp_path, monkeypatch
):
    saved = killed(bootstrap, path := tmp_path / "draws")["estimates"]
    result, begun = resumed(bootstrap, path, monkeypatch)
    assert len(saved) in (128, 256) and begun == [0, *range(len(saved), 1000, 128)]
    np.testing.assert_array_equal(result.draws[: len(saved)], saved)
    assert result.fit["rivals"] == pytest.approx(-1.1017, abs=5e-5)
    assert result.fit.std_error("rivals") == pytest.approx(0.149, abs=5e-4)
    assert result.converged.all() and result.std_error("rivals") == pytest.approx(0.149, rel=0.1)
    with cpu():
        expected = bootstrap(300)  # some that were saved, and some that were resumed
    assert_close(result.draws[:300], expected.draws, np.asarray(expected.std_errors))


@pytest.mark.gpu
def test_a_killed_study_resumes_on_either_device(tmp_path, monkeypatch):
    saved = killed(study, path := tmp_path / "study")["estimates.0"]
    (copy := tmp_path / "copy").write_bytes(path.read_bytes())
    found, begun = resumed(study, path, monkeypatch)
    assert len(saved) in (128, 256) and begun == [0, *range(len(saved), 1000, 128)]
    with cpu():
        moved, expected = study(checkpoint=copy), study()
    good = expected.converged
    assert good.mean() > 0.98
    for each in (found, moved):
        np.testing.assert_array_equal(each.estimates[: len(saved)], saved)
        np.testing.assert_array_equal(each.converged, good)
        assert_close(each.estimates[good], expected.estimates[good], expected.std_errors[good])
