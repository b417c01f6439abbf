"""What the benchmarks share: the command line, timing, memory and the reference data."""

import argparse
import contextlib
import importlib
import os
import subprocess
import sys
import time
from pathlib import Path
from unittest import mock

import jax
import numpy as np

ROOT = Path(__file__).resolve().parent.parent
# Studies start processes of their own, and each would otherwise take most of a GPU's memory.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


def run(kind):
    """Run `kind(tiny)` of the named studies, or of all that have it."""
    known = sorted(path.stem for path in (ROOT / "benchmarks/studies").glob("[a-z]*.py"))
    parser = argparse.ArgumentParser(description=f"Print the {kind} tables.")
    parser.add_argument("studies", nargs="*", help=f"any of {', '.join(known)}; all by default")
    parser.add_argument("--tiny", action="store_true", help="only see that the code runs")
    arguments = parser.parse_args()
    if unknown := set(arguments.studies) - set(known):
        parser.error(f"unknown studies {sorted(unknown)}")
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}, {os.cpu_count()} cores")
    for name in arguments.studies or known:
        study = getattr(importlib.import_module(f"benchmarks.studies.{name}"), kind, None)
        if study is not None:
            print(f"\n== {name}", flush=True)
            study(arguments.tiny)


def seconds(function, repeats=1):
    """The shortest time that `function()` takes, waiting for JAX to finish."""
    times = []
    for _ in range(repeats):
        begin = time.perf_counter()
        jax.block_until_ready(function())
        times.append(time.perf_counter() - begin)
    return min(times)


def in_rotation(*functions, rounds=3):
    """Each one's shortest time. They take turns, as a shared machine's speed drifts."""
    repeats = [min(10, 1 + int(0.3 / seconds(each))) for each in functions]
    times = [list(map(seconds, functions, repeats)) for _ in range(rounds)]
    return [min(each) for each in zip(*times, strict=True)]


def peak_memory():
    """This process's largest resident size so far, in GB. It needs Linux."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("VmHWM")) / 1e6


def in_own_process(code):
    """What Python code prints in a fresh process, and that process's peak memory in GB."""
    report = "\nfrom benchmarks.harness import peak_memory\nprint(peak_memory())"
    done = subprocess.run(
        [sys.executable, "-c", code + report],
        cwd=ROOT,
        stdout=subprocess.PIPE,
        text=True,
        check=True,
    )
    *lines, peak = done.stdout.strip().splitlines()
    return "\n".join(lines), float(peak)


def reference(path):
    """A reference file, or None after saying why there is none."""
    if folder := os.environ.get("DIFFGAMES_REFERENCE"):
        return Path(folder) / path
    print(f"Skipped: set DIFFGAMES_REFERENCE to the folder that holds {path}.")
    return None


def peer(name):
    """A peer's module, or None after saying that it is not installed."""
    try:
        return importlib.import_module(name)
    except ImportError:
        print(f"Skipped: {name} is not installed.")
        return None


@contextlib.contextmanager
def constant(module, name, value):
    """Change one of the library's constants, and drop the compiled programs that hold it."""
    jax.clear_caches()
    with mock.patch.object(module, name, value):
        yield
    jax.clear_caches()


def in_errors(fit, other):
    """The largest gap between two fits' free parameters, in the first's standard errors."""
    free = np.asarray(fit.std_errors) > 0
    return np.max(np.abs(fit.estimates - other.estimates)[free] / fit.std_errors[free])


def cell(figure):
    """A simulated figure with its simulation error."""
    return "{:.3f} ({:.3f})".format(*figure)


def mean(values):
    """The mean over replications, with its simulation error."""
    return cell((np.mean(values), np.std(values) / len(values) ** 0.5))
