"""Players without names: coverage on three designs, the hospitals' models, speed and memory."""

import itertools
import time
import warnings

import jax
import numpy as np

import diffgames as dg
from benchmarks import datasets, peer_scripts
from benchmarks.harness import in_own_process, in_rotation
from benchmarks.studies.types import drawn
from benchmarks.studies.weak import shares

D, ML = dg.designs, dg.MaximumLikelihood
OTHERS = {
    "two-step": lambda game: dg.PseudoLikelihood(game, steps=1),
    "NPL": dg.PseudoLikelihood,
    "EPL": dg.EfficientPseudoLikelihood,
    "GMM": dg.GMM,
}
SIZES = {"peer_network": 40, "product_types": 600, "locations": 300}


def coverage(replications=300):
    for name, size in SIZES.items():
        design = getattr(D, name)()
        shares(name, design, design.estimator, size, replications)
    design = D.peer_network(size=2000)
    shares("One network", design, design.estimator, 1, replications)


def other_estimators(replications=200):
    for (name, size), (label, kind) in itertools.product(SIZES.items(), OTHERS.items()):
        if name != "locations":
            design = getattr(D, name)()
            shares(f"{name}, {label}", design, kind(design.estimator.game), size, replications)


def on_locations(replications=50, labels=OTHERS):
    """By plain calls, which skip the work that a fit does not need."""
    design, size = D.locations(), SIZES["locations"]
    for label in labels:
        estimator = OTHERS[label](design.estimator.game)
        drawn(f"locations, {label}", design, size, replications, estimator)


def hospitals():
    for binary, across in ((False, True), (False, False), (True, None)):
        if found := datasets.hospitals(binary, across):
            markets, game = found
            none = [dict.fromkeys(game.payoff.rival_names(), 0.0)] * (across is not True)
            for fixed in ({}, *none):
                fit = ML(game, fixed=fixed).fit(markets)
                free = len(game.payoff.rival_names()) - len(fixed)
                print(f"Hospitals, {markets.n_actions} actions, {free} effects:", end=" ")
                print(f"{fit.log_likelihood:.4f}. {fit.message}", flush=True)


def accuracy(tiny):
    with warnings.catch_warnings(action="ignore", category=dg.DiffgamesWarning):
        if tiny:
            return print("The tests fit these designs.\nRun without --tiny for the studies.")
        for study in (hospitals, coverage, other_estimators, on_locations):
            study()


def as_arrays(markets):
    """What the script takes."""
    columns = (
        markets.actions[:, 0],
        markets.covariates[:, 0],
        *markets.peers.links.entries(markets.n_markets),
    )
    return [np.asarray(each) for each in columns]


def against_the_script():
    if found := datasets.villages():
        (markets, game), data = found, as_arrays(found[0])
        whole = jax.jit(lambda markets: ML(game).fit(markets).std_errors)
        gap = np.abs(peer_scripts.fit(*data)[1] / whole(markets) - 1).max()
        script, *ours = in_rotation(
            lambda: peer_scripts.fit(*data), lambda: whole(markets), lambda: ML(game).fit(markets)
        )
        print(f"Villages: the script takes {script:.2f} s, and errors differ by {gap:.0e}")
        for label, own in zip(("compiled", "plain"), ours, strict=True):
            print(f"  {label}: {own:.2f} s, and script / ours is {script / own:.2f}", flush=True)


def one_network(players):
    """The likelihood, and one network in which each player has about ten links."""
    design = D.peer_network(size=players, links=10)
    return design.estimator, design.draw(0, 1)


def timed(estimator, markets):
    times = []
    for _ in range(2):
        begin = time.process_time()
        message = estimator.fit(markets).message
        times.append(f"{time.process_time() - begin:.1f}")
    print(f"{message} {', then '.join(times)} s of a core")


def by_size():
    """The memory includes JAX itself, compilation and building the sample."""
    cases = {f"{n:,} players": f"one_network({n})" for n in (100_000, 1_000_000)}
    if datasets.hospitals():
        cases["Hospitals"] = "(ML((own := datasets.hospitals())[1]), own[0])"
    for label, case in cases.items():
        found = in_own_process(f"from {__name__} import *; timed(*{case})")
        print("{}: {}, {:.2f} GB".format(label, *found), flush=True)


def speed(tiny):
    if tiny:
        return print("The tests run this script.\nRun without --tiny for the timings.")
    against_the_script()
    by_size()
