"""Weak identification: how often default fits cover, miss and withhold, and what profiles cover."""

import warnings

import jax
import numpy as np

import diffgames as dg
from benchmarks.harness import cell, mean
from benchmarks.studies.sequential import tallied
from diffgames.experiments.designs.sequential import PAYOFFS
from diffgames.experiments.study import Replications
from diffgames.numerics.compilation import compiled

D = dg.designs
EPL, NPL = dg.EfficientPseudoLikelihood, dg.PseudoLikelihood


def shares(label, design, estimator, n, replications, names=None):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dg.DiffgamesWarning)
        run = dg.monte_carlo(design, estimator, n_markets=n, replications=replications, key=0)
    show(label, run, n, names)


def show(label, run, n, names=None):
    """Of all replications, the shares that withhold, cover and miss, as a mean over the names. Then
    each name's coverage among those that give an interval."""
    names = list(names or run.names)
    places = [run.names.index(name) for name in names]
    gaps, errors = np.abs(run.estimates - run.truth)[:, places], run.std_errors[:, places]
    printed = run.converged[:, None] & np.isfinite(errors)
    covered = printed & (gaps <= 1.96 * errors)
    causes = zip(*np.unique(run.status[~run.converged], return_counts=True), strict=True)
    print(
        f"{label}, {len(run.status)} samples of {n}: withheld {mean((~printed).mean(1))}",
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


def incumbent(sizes=((230, 200), (2000, 100), (5000, 60))):
    for n, replications in sizes:
        of("Incumbent", D.incumbent_entry(), n, replications)


def counted(design):
    """The duopoly as its 16 states and profiles with counts, so that all share one program."""
    sample = jax.device_get(design.draw(0, 8000))
    firsts = np.unique(np.c_[sample.previous, sample.actions], axis=0, return_index=True)[1]
    grid = jax.tree.map(lambda leaf: leaf[firsts] if np.ndim(leaf) else leaf, sample)
    chances = design.game.stationary_law(grid) * np.exp(design.game.log_likelihood(grid))
    return grid, np.array(chances / chances.sum())


def duopoly(replications=1000, kinds=(EPL, NPL)):
    cases = [("i", 1000), ("ii", 1000), ("iii", 1000), ("iii", 16000)]
    cases += [("ii", n) for n in (4000, 8000, 16000, 32000)]
    designs = {name: D.dynamic_duopoly(name) for name in ("i", "ii", "iii")}
    grids = {name: counted(design) for name, design in designs.items()}
    for kind in kinds:
        estimator = kind(designs["i"].estimator.game)
        for name, n in cases[: None if kind is EPL else 3]:
            (grid, chances), truth = grids[name], designs[name].params
            samples = np.random.default_rng(0).multinomial(n, chances, replications)
            found = jax.device_get(fitted(estimator, grid, 1.0 * samples))
            run = Replications(tuple(truth), np.array(list(truth.values())), *found)
            show(f"Duopoly {name}, {kind.__name__}", run, n)


@compiled
def fitted(estimator, grid, samples):
    def one(counts):
        fit = estimator.fit(grid.with_counts(counts))
        return fit.estimates, fit.std_errors, fit.status

    return jax.lax.map(one, samples)


def profiles(replications=150):
    design = D.dynamic_duopoly("ii")
    study = dg.monte_carlo(
        design,
        n_markets=1000,
        replications=replications,
        key=0,
        intervals=lambda markets: dg.profile_intervals(design.estimator, markets, "rivals"),
    )
    found = study.intervals["intervals"].statistics("rivals")
    print("Duopoly ii, profile of rivals:", *(f"{k} {cell(x)}" for k, x in found.items()))


def sequential(sizes=((500, 200), (5000, 100)), kind=dg.SieveMinimumDistance):
    design = D.sequential_1()
    for n, replications in sizes:
        label, estimator = f"Sequential 1, {kind.__name__}", kind(design.estimator.game)
        shares(label, tallied(design), estimator, n, replications, PAYOFFS)


def ordinary():
    of("Two players", D.two_player_entry(), 400, 1000)
    of("Market effect", D.market_effect_entry(), 1000, 100)


def five_firms():
    for kind in (EPL, NPL):
        for rivals in (-1.0, -4.0):
            label = f"Five firms, rivals {rivals}, {kind.__name__}"
            of(label, D.dynamic_entry(rivals=rivals), 1600, 100, kind)


def accuracy(tiny):
    if tiny:
        return of("Two players", D.two_player_entry(), 400, 2)
    for study in (incumbent, duopoly, profiles, sequential, ordinary, five_firms):
        study()
