import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffgames as dg
from diffgames.experiments.study import Replications
from diffgames.results import archive

ROOT = Path(__file__).parents[2]


def study(design, **options):
    options = dict(n_markets=200, replications=12, key=0) | options
    return dg.monte_carlo(design, design.estimator, **options)


@pytest.mark.slow
def test_a_replication_depends_on_the_key_and_its_number_alone(design):
    whole, part = study(design), study(design, replications=7, chunk_size=3)
    np.testing.assert_array_equal(whole.estimates[:7], part.estimates)
    key = jax.random.split(jax.random.fold_in(jax.random.key(0), 5), 3)[0]
    np.testing.assert_allclose(
        whole.estimates[5], design.estimator.fit(design.draw(key, 200)).estimates
    )


def test_statistics_match_hand_values_and_count_failures():
    estimates = np.array([[1.0], [2.0], [6.0], [99.0]])
    run = Replications(("b",), np.array([2.0]), estimates, np.ones((4, 1)), np.array([0, 0, 0, 5]))
    found = {name: value for name, (value, _) in run.statistics("b").items()}
    expected = dict(bias=1, spread=7**0.5, rmse=(17 / 3) ** 0.5, median_error=1, mean_std_error=1)
    assert found == pytest.approx(expected | dict(coverage=0.5, failed=0.25))
    assert "1 SEPARATION" in repr(run)


def test_a_withheld_estimate_is_a_miss_and_spoils_no_other_figure():
    estimates = np.array([[1.0], [2.0], [np.nan], [6.0]])
    run = Replications(("b",), np.array([2.0]), estimates, 1 + 0 * estimates, np.zeros(4, int))
    found = {name: value for name, (value, _) in run.statistics("b").items()}
    assert (found["bias"], found["coverage"], found["failed"]) == (1, 0.5, 0)
    assert run.withheld("b")[0] == 0.25 and "no interval" in repr(run)


@pytest.mark.slow
def test_several_estimators_and_a_test_see_the_same_samples():
    def sampler(key, n):
        x = jax.random.normal(key, (n, 1, 1))
        return dg.Markets.from_arrays(jnp.zeros((n, 1)), x, players=["A"], terms=["x"])

    game = dg.BayesianGame(dg.LinearPayoff(sampler(jax.random.key(0), 3)))
    design = dg.designs.Design(sampler, game.with_params({"A.x": 2.0}))
    estimators = {
        "robust": dg.MaximumLikelihood(game),
        "plain": dg.MaximumLikelihood(game, covariance="hessian"),
    }
    with pytest.warns(dg.DiffgamesWarning, match="failed in"):
        found = dg.monte_carlo(
            design,
            estimators,
            n_markets=10,
            replications=40,
            key=1,
            test=lambda fits: dg.wald(fits["plain"], design.params),
        )
    np.testing.assert_allclose(found["robust"].estimates, found["plain"].estimates)
    np.testing.assert_array_equal(np.isnan(found.p_values["test"]), ~found["plain"].converged)
    assert found.to_frame().loc[("plain", "A.x"), "failed"] > 0


def test_an_old_checkpoint_resumes_only_if_all_its_replications_still_hold(design, tmp_path):
    path = tmp_path / "study"
    header, saved = archive.read(ROOT / "tests/samples/checkpoint-1.npz", "checkpoint", 1)
    archive.write(path, "checkpoint", 1, header, saved)
    resumed, plain = study(design, checkpoint=path, chunk_size=1), study(design)
    np.testing.assert_array_equal(resumed.estimates[:5], saved["estimates.0"])
    np.testing.assert_allclose(resumed.estimates, plain.estimates, rtol=1e-7)

    # Today's defaults could differ in one late replication alone.
    saved["estimates.0"][3] = 123.0
    archive.write(old := tmp_path / "old", "checkpoint", 1, header, saved)
    content = old.read_bytes()
    with pytest.raises(dg.DataError, match=r"earlier version that wrote it.*dg.load"):
        study(design, checkpoint=old, chunk_size=1)
    assert old.read_bytes() == content

    header, saved = archive.read(path, "checkpoint", 1)
    saved["estimates.0"][3] = 123.0  # shows that today's own replications are not run again
    archive.write(path, "checkpoint", 1, header, saved)
    assert (study(design, checkpoint=path, chunk_size=1).estimates[3] == 123).all()


def test_a_foreign_or_damaged_checkpoint_is_refused_and_left_untouched(design, tmp_path):
    path = tmp_path / "study"
    study(design, checkpoint=path)
    content = path.read_bytes()
    for other, options in ((design, {"key": 1}), (dg.designs.two_player_entry(-1.0), {})):
        with pytest.raises(dg.DataError, match="another study"):
            study(other, checkpoint=path, **options)
    header, saved = archive.read(path, "checkpoint", 1)
    assert path.read_bytes() == content
    archive.write(
        path, "checkpoint", 1, header, saved | {"std_errors.0": 2 * saved["std_errors.0"]}
    )
    with pytest.raises(dg.DataError, match="gives other results"):
        study(design, checkpoint=path)
    path.write_bytes(content[:-40])
    with pytest.raises(dg.DataError, match="damaged"):
        study(design, checkpoint=path)
    assert path.read_bytes() == content[:-40]


def launch(path, replications, **environment):
    script = [sys.executable, ROOT / "examples/cluster_study.py", "--markets=200"]
    arguments = [f"--replications={replications}", f"--checkpoint={path}"]
    return subprocess.Popen(script + arguments, env=os.environ | environment)


@pytest.mark.slow
def test_a_killed_study_resumes_to_the_plain_result(design, tmp_path):
    path = tmp_path / "study"
    process = launch(path, 1500, JAX_NUM_CPU_DEVICES="1")
    try:
        while not path.exists() and process.poll() is None:
            time.sleep(0.02)
    finally:
        process.kill()
        process.wait()
    done = len(archive.read(path, "checkpoint", 1)[1]["status.0"])
    assert 0 < done < 1500
    resumed, plain = (study(design, replications=done + 9, checkpoint=p) for p in (path, None))
    np.testing.assert_allclose(resumed.estimates, plain.estimates, rtol=1e-9)


@pytest.mark.slow
def test_two_processes_of_two_devices_match_the_plain_run(design, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    path = tmp_path / "study"
    study(design, replications=6, checkpoint=path)
    shared = dict(COORDINATOR=address, PROCESSES="2", JAX_NUM_CPU_DEVICES="2")
    processes = [launch(path, 21, PROCESS=str(k), **shared) for k in range(2)]
    try:
        assert [process.wait(300) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    saved = archive.read(path, "checkpoint", 1)[1]["estimates.0"]
    np.testing.assert_allclose(saved, study(design, replications=21).estimates, rtol=1e-9)
