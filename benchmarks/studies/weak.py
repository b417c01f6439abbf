"""Weak identification: how often default fits cover, miss and withhold, and what profiles cover."""

import warnings

import numpy as np

import diffgames as dg
from benchmarks.harness import cell, mean
from benchmarks.studies.sequential import tallied
from diffgames.experiments.designs.sequential import PAYOFFS

D = dg.designs
EPL, NPL = dg.EfficientPseudoLikelihood, dg.PseudoLikelihood


def shares(label, design, estimator, n, replications, names=None):
    """Of all replications, those that give no interval, cover and miss; and of those that give one,
    the coverage. A line is the mean over the names, and then comes each name's coverage."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dg.DiffgamesWarning)
        run = dg.monte_carlo(design, estimator, n_markets=n, replications=replications, key=0)
    names = list(names or run.names)
    places = [run.names.index(name) for name in names]
    gaps, errors = np.abs(run.estimates - run.truth)[:, places], run.std_errors[:, places]
    printed = run.converged[:, None] & np.isfinite(errors)
    covered = printed & (gaps <= 1.96 * errors)
    causes = zip(*np.unique(run.status[~run.converged], return_counts=True), strict=True)
    print(
        f"{label}, {replications} samples of {n}: withheld {mean((~printed).mean(1))}",
        f"covered {mean(covered.mean(1))}",
        f"missed {mean((printed & ~covered).mean(1))}",
        {dg.Status(code).name: int(count) for code, count in causes},
        sep=", ",
    )
    if printed.any(0).all():
        each = (f"{name} {mean(covered[printed[:, k], k])}" for k, name in enumerate(names))
        print("  printed intervals cover:", ", ".join(each), flush=True)


def of(label, design, n, replications, kind=None):
    estimator = design.estimator if kind is None else kind(design.estimator.game)
    shares(label, design, estimator, n, replications)


def incumbent(sizes=((230, 300), (1000, 150), (2000, 150), (5000, 150))):
    for n, replications in sizes:
        of("Incumbent", D.incumbent_entry(), n, replications)


def duopoly(replications=1000, equilibria=("i", "ii", "iii")):
    for kind in (EPL, NPL):
        for equilibrium in equilibria:
            label = f"Duopoly {equilibrium}, {kind.__name__}"
            of(label, D.dynamic_duopoly(equilibrium), 1000, replications, kind)


def profiles(replications=200):
    design = D.dynamic_duopoly("ii")
    study = dg.monte_carlo(
        design,
        n_markets=1000,
        replications=replications,
        key=0,
        intervals=lambda markets: dg.profile_intervals(design.estimator, markets),
    )
    for name in design.params:
        found = study.intervals["intervals"].statistics(name)
        print(f"Duopoly ii, profile of {name}:", *(f"{k} {cell(x)}" for k, x in found.items()))


def sequential(sizes=((500, 600), (1000, 300), (5000, 300)), kind=dg.SieveMinimumDistance):
    design = D.sequential_1()
    for n, replications in sizes:
        label, estimator = f"Sequential 1, {kind.__name__}", kind(design.estimator.game)
        shares(label, tallied(design), estimator, n, replications, PAYOFFS)


def ordinary():
    of("Two players", D.two_player_entry(), 400, 1000)
    of("Market effect", D.market_effect_entry(), 1000, 200)


def five_firms():
    for kind in (EPL, NPL):
        for rivals in (-1.0, -4.0):
            label = f"Five firms, rivals {rivals}, {kind.__name__}"
            of(label, D.dynamic_entry(rivals=rivals), 1600, 150, kind)


def accuracy(tiny):
    if tiny:
        return of("Two players", D.two_player_entry(), 400, 2)
    for study in (incumbent, duopoly, profiles, sequential, ordinary, five_firms):
        study()
