"""The first result, a long study's memory, and reading a large file."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import diffgames as dg
from benchmarks import datasets
from benchmarks.harness import in_own_process, reference, seconds


def study_memory():
    code = "import diffgames as dg\ndg.monte_carlo(dg.designs.two_player_entry(), {}, key=0)"
    few, many = (
        in_own_process(code.format(f"n_markets=1000, replications={r}"))[1] for r in (1000, 10_000)
    )
    print(f"Study's peak memory, 10,000 / 1,000 replications: {many / few:.2f} ({many:.2f} GB)")


def first_result():
    if not (path := reference(datasets.WALMART_FILE)):
        return
    fit = [sys.executable, "-m", "diffgames", "fit", str(path), "--shock", "normal"]
    fit += [
        "--shared",
        ",".join(datasets.WALMART_SHARED),
        *(f"-f{f}" for f in datasets.WALMART_FORMULAS),
    ]
    with tempfile.TemporaryDirectory() as cache:

        def run(command):
            options = dict(env=os.environ | {"XDG_CACHE_HOME": cache}, stdout=subprocess.DEVNULL)
            return seconds(lambda: subprocess.run(command, check=True, **options).returncode)

        imports = [sys.executable, "-c", "import jax, equinox, pandas"]
        times = [run(command) for command in (imports, fit, imports, fit, imports)]
    base = np.median(times[::2])
    print(
        f"First result / imports: {times[1] / base:.1f}, then {times[3] / base:.1f} ({base:.2f} s)"
    )


def reading(n):
    random = np.random.default_rng(0)
    table = pd.DataFrame(random.normal(size=(n, 4)).round(4), columns=list("wxyz"))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "large.csv")
        table.assign(A=random.integers(0, 2, n), B=random.integers(0, 2, n)).to_csv(
            path, index=False
        )

        def by_hand():
            read = pd.read_csv(path).assign(one=1.0, zero=0.0)
            own = (["one", "w", "x", "y", "zero"], ["one", "w", "x", "zero", "z"])
            return read[["A", "B"]].to_numpy(), np.stack([read[c].to_numpy() for c in own], axis=1)

        ours = seconds(lambda: dg.Markets.from_table(path, ["A ~ w + x + y", "B ~ w + x + z"]), 3)
        print(f"Reading {n} rows, ours / pandas: {ours / seconds(by_hand, 3):.1f} ({ours:.2f} s)")


def speed(tiny):
    reading(1000 if tiny else 1_000_000)
    if not tiny:
        first_result()
        study_memory()
