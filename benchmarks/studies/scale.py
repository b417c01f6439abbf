"""The first result, studies on all cores and under `vmap`, and reading a large file."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import diffgames as dg
from benchmarks import datasets
from benchmarks.harness import in_own_process, in_rotation, reference, seconds

STUDIES = """
import os
if {pinned}:
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
import diffgames as dg
from benchmarks.harness import seconds
design = dg.designs.two_player_entry()
markets = design.draw(0, 1000)
for run in (
    lambda: dg.monte_carlo(design, n_markets=1000, replications=1000, key=0).estimates,
    lambda: dg.bootstrap(design.estimator, markets, key=0).draws,
):
    print(seconds(run), seconds(run, 3), hash(tuple(run().ravel().tolist())))
"""
BATCH = """
import jax
import diffgames as dg
from benchmarks.harness import seconds
design = dg.designs.two_player_entry()
batch = jax.lax.map(lambda key: design.draw(key, 1000), jax.random.split(jax.random.key(0), 1000))
fit = design.estimator.fit
run = jax.jit({mapped})
seconds(lambda: run(batch))
print(seconds(lambda: run(batch), 3))
"""


def on_all_cores():
    one, every = (in_own_process(STUDIES.format(pinned=x))[0].splitlines() for x in (True, False))
    for label, *lines in zip(("monte_carlo", "bootstrap"), one, every, strict=True):
        (cold, warm, digest), (first, later, other) = (map(float, x.split()) for x in lines)
        print(
            f"{label}, one core / all: {warm / later:.2f} ({later:.1f} s), and {cold / first:.2f} "
            f"with compilation ({first:.1f} s); the same bits: {digest == other}",
            flush=True,
        )


def batches():
    ways = ("jax.vmap(fit)", "lambda batch: jax.lax.map(fit, batch)")
    (took, peak), (base, least) = (in_own_process(BATCH.format(mapped=way)) for way in ways)
    print(
        f"jit(vmap(fit)) / lax.map, 1,000 replications: time {float(took) / float(base):.2f}, "
        f"peak memory {peak / least:.2f} ({float(took):.1f} s, {peak:.2f} GB)",
        flush=True,
    )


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

        formulas = ["A ~ w + x + y", "B ~ w + x + z"]
        ours, theirs = in_rotation(lambda: dg.Markets.from_table(path, formulas), by_hand)
        print(f"Reading {n} rows, ours / pandas: {ours / theirs:.1f} ({ours:.2f} s)", flush=True)


def speed(tiny):
    reading(1000 if tiny else 1_000_000)
    if not tiny:
        first_result()
        on_all_cores()
        batches()
        study_memory()
