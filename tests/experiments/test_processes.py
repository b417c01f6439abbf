"""Studies on devices that this machine lacks: several processes, an accelerator, a Slurm job."""

import json
import os
import runpy
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import diffgames as dg
from diffgames.experiments import replications
from diffgames.numerics import device

EXAMPLE = Path(__file__).parents[2] / "examples/cluster_study.py"

# Process k has k + 1 devices, and room for k + 2 replications side by side on each.
WORKER = """
import json, sys
import jax

address, folder, number = sys.argv[1], sys.argv[2], int(sys.argv[3])
jax.config.update("jax_num_cpu_devices", number + 1)
jax.distributed.initialize(
    address, 2, number, coordinator_bind_address=address, cluster_detection_method="deactivate"
)
import diffgames as dg
from diffgames.experiments import checkpoint, replications

def replicate(key):
    draw = jax.random.uniform(key)
    return {"draw": draw, "low": draw < 0.5}, replications.Names(None)

def run(count, seed, name):
    saved = checkpoint.Checkpoint(f"{folder}/{name}", {"keys": seed})
    try:
        found, _ = replications.run(replicate, jax.random.key(seed), count, "", 4, saved, False)
    except dg.DataError as error:
        return str(error)
    return {name: values.tolist() for name, values in found.items()}

seen = {"fresh": run(9, 0, "study"), "resumed": run(20, 0, "study")}
seen |= {"foreign": run(9, 1, "study"), "unwritable": run(9, 0, "study/inside")}
replications._width = lambda *_: number + 2
seen["unequal_memory"] = run(20, 0, "other")
with open(f"{folder}/{number}.json", "w") as file:
    json.dump(seen, file)
"""


@pytest.fixture(scope="module")
def seen(tmp_path_factory):
    """What each of two unequal processes got from the same calls."""
    folder = tmp_path_factory.mktemp("processes")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [sys.executable, "-c", WORKER, address, folder]
    environment = os.environ | {"JAX_PLATFORMS": "cpu"}
    processes = [subprocess.Popen([*command, str(k)], env=environment) for k in range(2)]
    try:
        assert [process.wait(180) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
            process.wait()
    return [json.loads((folder / f"{k}.json").read_text()) for k in range(2)]


@pytest.mark.slow
@pytest.mark.parametrize(("case", "count"), [("fresh", 9), ("resumed", 20), ("unequal_memory", 20)])
def test_unequal_processes_all_get_every_replication(seen, case, count):
    key = jax.random.key(0)
    draws = [float(jax.random.uniform(jax.random.fold_in(key, r))) for r in range(count)]
    for own in seen:
        assert own[case] == {"draw": draws, "low": [draw < 0.5 for draw in draws]}


@pytest.mark.slow
def test_every_process_raises_when_the_first_refuses_a_checkpoint(seen):
    first, second = seen
    assert "belongs to another study" in first["foreign"] and "inside" in first["unwritable"]
    assert (second["foreign"], second["unwritable"]) == (first["foreign"], first["unwritable"])


def test_an_accelerator_runs_as_many_replications_as_a_quarter_of_its_memory_holds():
    def replicate(key):  # it must hold 8 MB to sort them
        return {"median": jax.lax.sort(jax.random.uniform(key, (10**6,)))[500_000]}, None

    widths = []
    for memory in (10**6, 10**9, 10**15):
        with device.pretending(device.Device(True, memory)):
            widths.append(replications._width(replicate, jax.random.key(0), 200))
    assert widths[0] == 1 and 4 <= widths[1] <= 10**9 / 4 / 8e6 and widths[2] == 200


@pytest.mark.slow
def test_replications_side_by_side_match_those_in_turn(design, monkeypatch, tmp_path):
    def study(**options):
        return dg.monte_carlo(design, n_markets=200, key=0, **options)

    plain = study(replications=12)
    study(replications=6, checkpoint=tmp_path / "study")
    widths, compute = set(), replications._compute
    monkeypatch.setattr(replications, "_compute", lambda *a: widths.add(a[2]) or compute(*a))
    # The last chunk has one replication and four unused places.
    with device.pretending(device.Device(True, 10**12)):
        wide = study(replications=12, chunk_size=5, checkpoint=tmp_path / "study")
    assert widths == {5}
    np.testing.assert_allclose(wide.estimates, plain.estimates, rtol=1e-7)


@pytest.mark.parametrize(
    ("tasks", "visible", "expected"),
    [("2", "0,1,2,3", [0, 1, 2, 3]), ("8", "0,1,2,3", None), ("8", "2", [0])],
    ids=["a task per node", "a task per GPU", "a GPU bound to each task"],
)
def test_the_example_leaves_no_gpu_of_a_slurm_job_idle(monkeypatch, tasks, visible, expected):
    """Given None, JAX takes the one GPU whose number is the task's on its node."""

    def initialize(local_device_ids=None, **_):
        raise SystemExit(local_device_ids)

    job = dict(SLURM_STEP_NUM_NODES="2", SLURM_STEP_NUM_TASKS=tasks, CUDA_VISIBLE_DEVICES=visible)
    for name, value in (job | {"JAX_NUM_CPU_DEVICES": "1", "COORDINATOR": ""}).items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(jax.distributed, "initialize", initialize)
    monkeypatch.setattr(sys, "argv", [str(EXAMPLE)])
    with pytest.raises(SystemExit) as stopped:
        runpy.run_path(str(EXAMPLE))
    assert stopped.value.code == expected
