"""A GPU beside all the cores of the same machine. Each case has a fresh process on each.

With `--tiny` and no GPU, the CPU stands in for one and makes an accelerator's choices.
"""

import contextlib
import json
import os
import subprocess
import sys
import time
import warnings

import jax
import numpy as np

import diffgames as dg
from benchmarks import datasets
from benchmarks.harness import ROOT, peak_memory, reference, seconds
from benchmarks.studies.dynamic import large_game
from benchmarks.studies.nash import random_games, solve_all
from benchmarks.studies.peers import one_network
from diffgames.numerics import device


def fitting(estimator, markets):
    def run():
        fit = estimator.fit(markets)
        return fit["rivals"], ~fit.converged

    return run


def replications(tiny):
    design = dg.designs.five_player_entry()

    def run():
        study = dg.monte_carlo(design, n_markets=1000, replications=8 if tiny else 10_000, key=0)
        return study.estimates[study.converged, -1].mean(), ~study.converged

    return run


def draws(tiny):
    markets, game = datasets.walmart()
    estimator = dg.MaximumLikelihood(game)

    def run():
        result = dg.bootstrap(estimator, markets, key=0, replications=8 if tiny else 10_000)
        return result.std_error("rivals"), ~result.converged

    return run


def many_markets(tiny):
    design = dg.designs.two_player_entry()
    return fitting(design.estimator, design.draw(0, 10_000 if tiny else 10_000_000))


def airlines(tiny):
    markets, game = datasets.pure_airlines()
    if tiny:
        markets = jax.tree.map(lambda leaf: leaf[::9] if leaf.ndim else leaf, markets)
    return fitting(dg.MaximumLikelihood(game), markets)


def dynamic(tiny):
    return fitting(*large_game(2 if tiny else 8))


def network(tiny):
    return fitting(*one_network(2000 if tiny else 1_000_000))


def nash(tiny):
    games = jax.device_put(random_games((2, 2, 2), 1000 if tiny else 1_000_000))

    def run():
        solved = solve_all(games)
        return solved.found.sum() / len(games), ~solved.complete

    return run


# Each gives a function that does the job, and returns a number to compare and what failed.
CASES = {
    "10,000 replications of five players": replications,
    "10,000 bootstrap draws of Walmart and Kmart": draws,
    "Ten million markets": many_markets,
    "Six airlines by exact likelihood": airlines,
    "A dynamic game of eight firms": dynamic,
    "A network of a million players": network,
    "All Nash equilibria of a million games": nash,
}
FILES = {draws: datasets.WALMART_FILE, airlines: datasets.AIRLINES_FILE}
READY = "ready"


def measure(label, tiny, pretend):
    """Build a case's data, wait for a line of input, and then print its figures as JSON."""
    warnings.simplefilter("ignore", dg.DiffgamesWarning)
    with device.pretending(device.Device(True, 2**32)) if pretend else contextlib.nullcontext():
        run, results = CASES[label](tiny), []
        jax.block_until_ready(jax.live_arrays())
        print(READY, flush=True)
        if not sys.stdin.readline():
            return
        first = seconds(lambda: results.append(run()) or results[-1])
        cpu, again = time.process_time(), seconds(run)
        busy = (time.process_time() - cpu) / again
        again = min(again, seconds(run, 3)) if again < 3 else again
    card = (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use", 0) / 1e9
    figures = dict(first=first, again=again, busy=busy, peak=card or peak_memory())
    print(json.dumps(figures | dict(value=float(results[0][0]), failed=int(np.sum(results[0][1])))))


def started(label, tiny, accelerator):
    real = accelerator and jax.default_backend() != "cpu"
    arguments = label, tiny, accelerator and not real
    return subprocess.Popen(
        [sys.executable, "-c", f"from benchmarks.studies.gpu import measure\nmeasure{arguments}"],
        cwd=ROOT,
        env=os.environ | ({} if real else {"JAX_PLATFORMS": "cpu"}),
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )


def report(label, gpu, cpu):
    print(
        f"{label}: {cpu['again'] / gpu['again']:.1f} times faster compiled "
        f"({gpu['again']:.3f} | {cpu['again']:.3f}, with {cpu['busy']:.1f} cores busy), "
        f"{cpu['first'] / gpu['first']:.2f} with compilation ({gpu['first']:.1f} | "
        f"{cpu['first']:.1f}); peak memory {gpu['peak']:.2f} | {cpu['peak']:.2f}; "
        f"failed {gpu['failed']} | {cpu['failed']}; result {gpu['value']:.6f}, "
        f"differing by {abs(gpu['value'] - cpu['value']):.0e}",
        flush=True,
    )


def speed(tiny):
    if jax.default_backend() == "cpu":
        print("JAX finds no GPU.")
        if not tiny:
            return print("Install the extra cuda or cuda13, or rehearse on this CPU with --tiny.")
    begin = time.perf_counter()
    labels = [label for label, case in CASES.items() if case not in FILES or reference(FILES[case])]
    with contextlib.ExitStack() as stack:
        # All build their data at once. Then each is timed while the others wait.
        pairs = [
            [stack.enter_context(started(x, tiny, on)) for on in (True, False)] for x in labels
        ]
        if not all(f"{READY}\n" in process.stdout for pair in pairs for process in pair):
            raise SystemExit("A case could not build its data.")
        print(f"Seconds and GB, on the GPU | on {os.cpu_count()} cores")
        for label, pair in zip(labels, pairs, strict=True):
            report(label, *(json.loads(process.communicate("go\n")[0]) for process in pair))
    print(f"In all, {time.perf_counter() - begin:.0f} s")
