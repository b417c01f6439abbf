"""A GPU beside all the cores of the same machine. Each case has a fresh process on each.

With `--tiny` and no GPU, the CPU stands in for one and makes an accelerator's choices.
"""

import contextlib
import json
import os
import time
import warnings

import jax
import numpy as np

import diffgames as dg
from benchmarks import datasets
from benchmarks.harness import in_own_process, seconds
from benchmarks.studies.dynamic import large_game
from benchmarks.studies.nash import random_games, solve_all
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
    if not (loaded := datasets.walmart()):
        return None
    markets, estimator = loaded[0], dg.MaximumLikelihood(loaded[1])

    def run():
        result = dg.bootstrap(estimator, markets, key=0, replications=8 if tiny else 10_000)
        return result.std_error("rivals"), ~result.converged

    return run


def many_markets(tiny):
    design = dg.designs.two_player_entry()
    return fitting(design.estimator, design.draw(0, 10_000 if tiny else 10_000_000))


def airlines(tiny):
    if not (loaded := datasets.pure_airlines()):
        return None
    markets, game = loaded
    if tiny:
        markets = jax.tree.map(lambda leaf: leaf[::9] if leaf.ndim else leaf, markets)
    return fitting(dg.MaximumLikelihood(game), markets)


def dynamic(tiny):
    return fitting(*large_game(2 if tiny else 8))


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
    "All Nash equilibria of a million games": nash,
}


def measure(label, tiny, pretend):
    """Print one case's figures as JSON."""
    warnings.simplefilter("ignore", dg.DiffgamesWarning)
    with device.pretending(device.Device(True, 2**32)) if pretend else contextlib.nullcontext():
        if (run := CASES[label](tiny)) is None:
            return print("null")
        results = []
        first = seconds(lambda: results.append(run()) or results[-1])
        cpu, clock = time.process_time(), time.perf_counter()
        again = seconds(run)
        busy = (time.process_time() - cpu) / (time.perf_counter() - clock)
        again = min(again, seconds(run, 3)) if again < 3 else again
    card = (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use", 0) / 1e9
    value, failed = float(results[0][0]), int(np.sum(results[0][1]))
    print(
        json.dumps(dict(first=first, again=again, busy=busy, card=card, value=value, failed=failed))
    )


def measured(label, tiny, accelerator):
    real = accelerator and jax.default_backend() != "cpu"
    arguments = label, tiny, accelerator and not real
    code = f"from benchmarks.studies.gpu import measure\nmeasure{arguments}"
    printed, peak = in_own_process(code, {} if real else {"JAX_PLATFORMS": "cpu"})
    *remarks, figures = printed.splitlines()
    if (found := json.loads(figures)) is None:
        return print(*remarks, sep="\n")
    return found | {"peak": found["card"] or peak}


def speed(tiny):
    if jax.default_backend() == "cpu":
        print("JAX finds no GPU.")
        if not tiny:
            return print("Install the extra cuda or cuda13, or rehearse on this CPU with --tiny.")
    begin = time.perf_counter()
    print(f"Seconds and GB, on the GPU | on {os.cpu_count()} cores")
    for label in CASES:
        if (gpu := measured(label, tiny, True)) is None:
            continue
        cpu = measured(label, tiny, False)
        print(
            f"{label}: {cpu['again'] / gpu['again']:.1f} times faster compiled "
            f"({gpu['again']:.3f} | {cpu['again']:.3f}, with {cpu['busy']:.1f} cores busy), "
            f"{cpu['first'] / gpu['first']:.2f} with compilation ({gpu['first']:.1f} | "
            f"{cpu['first']:.1f}); peak memory {gpu['peak']:.2f} | {cpu['peak']:.2f}; "
            f"failed {gpu['failed']} | {cpu['failed']}; result {gpu['value']:.6f}, "
            f"differing by {abs(gpu['value'] - cpu['value']):.0e}",
            flush=True,
        )
    print(f"In all, {time.perf_counter() - begin:.0f} s")
