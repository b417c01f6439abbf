"""Each estimator's time and memory, at its usual number of markets and at ten times that."""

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
    "CrossFitted": ("nonlinear_entry", "default", 2000),
}


def row(label, design, estimator, n):
    printed, _ = in_own_process(FITS.format(design=design, estimator=estimator, n=n))
    (small, low, first), (large, high, second) = map(str.split, printed.splitlines())
    print(
        f"{label:28} {n:8,} {float(small):9.3f} {float(large) / float(small):7.1f} "
        f"{float(low):6.2f} {float(high):6.2f}  {first}, {second}",
        flush=True,
    )


def speed(tiny):
    print(f"{'':28}  markets   seconds  x time     GB  x10 GB  converged")
    for label, (design, estimator, n) in list(CASES.items())[: 1 if tiny else None]:
        row(label, design, estimator, 100 if tiny else n)
