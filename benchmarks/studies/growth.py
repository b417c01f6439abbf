"""Each estimator's time and memory, at its usual number of markets and at ten times that.

The last rows have ten times the terms.
"""

from benchmarks.harness import in_own_process

# One process fits both sizes, the smaller first, so each peak is that size's own.
FITS = """
import warnings
import diffgames as dg
from benchmarks.harness import peak_memory, seconds
warnings.simplefilter("ignore", dg.DiffgamesWarning)
design = dg.designs.{design}()
default = design.estimator
game = getattr(default, "game", None)
estimator = {estimator}
for n in ({n}, 10 * {n}):
    markets = design.draw(0, n)
    converged = bool(estimator.fit(markets, 0).converged)
    took = seconds(lambda: estimator.fit(markets, 0))
    took = seconds(lambda: estimator.fit(markets, 0), 3) if took < 2 else took
    print(took, peak_memory(), converged)
"""
# Each player has its own value of every term, and the coefficients are shared or not.
TERMS = """
import numpy as np
import diffgames as dg
from benchmarks.harness import peak_memory, seconds
random = np.random.default_rng(0)
for terms in ({terms}, 10 * {terms}):
    markets = dg.Markets.from_arrays(np.zeros(({n}, 2)), random.normal(size=({n}, 2, terms)))
    game = dg.BayesianGame(dg.LinearPayoff(markets, [*markets.terms * {shared}, "rivals"]))
    truth = game.with_vector(np.append(np.full(len(game.params) - 1, terms**-0.5), -1.0))
    markets, estimator = truth.simulate(markets, 0), dg.MaximumLikelihood(game)
    converged = bool(estimator.fit(markets).converged)
    print(seconds(lambda: estimator.fit(markets)), peak_memory(), converged)
"""
CASES = {
    "MaximumLikelihood": ("two_player_entry", "default", 100_000),
    "  with a FlexibleShock": ("skewed_entry", "default", 2000),
    "  with a market effect": ("market_effect_entry", "default", 1000),
    "PseudoLikelihood, two-step": ("two_player_entry", "dg.PseudoLikelihood(game, steps=1)", 2000),
    "PseudoLikelihood, iterated": ("two_player_entry", "dg.PseudoLikelihood(game)", 2000),
    "GMM": ("two_player_entry", "dg.GMM(game)", 2000),
    "  on an IncumbentGame": ("incumbent_entry", "default", 5000),
    "SieveMinimumDistance": ("sequential_smooth", "default", 2000),
    "PairwiseDifference": ("pairwise_1a", "default", 1200),
    "ExcludedRegressors": ("excluded_uniform", "default", 5000),
    "SimulatedMoments": ("complete_entry", "default", 2000),
    "SimulatedLikelihood": ("complete_entry", "dg.SimulatedLikelihood(game)", 1000),
    "QuasiBayes on likelihood": ("two_player_entry", "dg.QuasiBayes(default)", 1000),
    "Like firms": ("like_firms", "default", 4000),
    "Many firms, pure equilibria": ("many_firm_entry", "default", 500),
    "Product types": ("product_types", "default", 600),
    "Locations": ("locations", "default", 300),
    "Peers in villages": ("peer_network", "default", 40),
    "Dynamic entry": ("dynamic_entry", "default", 1600),
    "Dynamic stores": ("dynamic_stores", "default", 2000),
    "Dynamic like firms": ("dynamic_like_firms", "default", 2000),
    "Dynamic types": ("dynamic_types", "default", 500),
    "A random coefficient": ("random_coefficient", "default", 500),
    "CrossFitted": ("nonlinear_entry", "default", 2000),
}


def row(label, code, n):
    printed, _ = in_own_process(code)
    (small, low, first), (large, high, second) = map(str.split, printed.splitlines())
    print(
        f"{label:28} {n:8,} {float(small):9.3f} {float(large) / float(small):7.1f} "
        f"{float(low):6.2f} {float(high):6.2f}  {first}, {second}",
        flush=True,
    )


def speed(tiny):
    print(f"{'':28}  markets   seconds  x time     GB  x10 GB  converged")
    for label, (design, estimator, n) in list(CASES.items())[: 1 if tiny else None]:
        n = 100 if tiny else n
        row(label, FITS.format(design=design, estimator=estimator, n=n), n)
    for label, shared in () if tiny else (("shared", True), ("own", False)):
        row(
            f"Likelihood, 20 terms, {label}",
            TERMS.format(terms=20, n=100_000, shared=shared),
            100_000,
        )
