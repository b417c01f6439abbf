"""A first fit in a fresh process, which compiles, and the fits after it."""

import functools
import warnings

import jax

import diffgames as dg
from benchmarks import baselines, datasets
from benchmarks.harness import in_own_process, reference, seconds

D, LIKELIHOOD = dg.designs, dg.MaximumLikelihood
TWO_STEP = functools.partial(dg.PseudoLikelihood, steps=1)
# Each is a design, or None for Walmart and Kmart; its markets; and an estimator, or its own.
CASES = {
    "Walmart and Kmart, likelihood": (None, 0, LIKELIHOOD),
    "Walmart and Kmart, GMM": (None, 0, dg.GMM),
    "Walmart and Kmart, NPL": (None, 0, dg.PseudoLikelihood),
    "Walmart and Kmart, two-step": (None, 0, TWO_STEP),
    "Five players": (D.five_player_entry, 1000, LIKELIHOOD),
    "A market effect": (D.market_effect_entry, 1000, LIKELIHOOD),
    "Like firms": (D.like_firms, 1000, LIKELIHOOD),
    "Sequential, minimum distance": (D.sequential_1, 2000, None),
    "Complete information, simulated": (D.complete_entry, 400, None),
    "Dynamic, EPL": (D.dynamic_entry, 1600, None),
    "Pairwise differences": (D.pairwise_1a, 1200, None),
    "Gradient": (None, 0, LIKELIHOOD),
}


def timed(label):
    """Run in a fresh process. The data and the imports are no part of a fit."""
    build, n, kind = CASES[label]
    if build is None:
        markets, game = datasets.walmart()
    else:
        markets, estimator = (design := build()).draw(0, n), design.estimator
        game = getattr(estimator, "game", None)
    estimator, key = estimator if kind is None else kind(game), jax.random.key(0)

    def fit(weights=None):
        return estimator.fit(markets if weights is None else markets.with_weights(weights), key)

    work = fit
    if label == "Gradient":
        work = functools.partial(jax.grad(lambda x: fit(x).estimates[-1]), markets.weights)
    jax.block_until_ready(markets)
    with warnings.catch_warnings(action="ignore", category=dg.DiffgamesWarning):
        print(f"{label}: {seconds(work):.2f} s, and later {1e3 * seconds(work, 5):.0f} ms")
    if build is None and kind is LIKELIHOOD and work is fit:
        problem = baselines.Problem.of(markets, game.param_names(), True)
        print(f"The plain script: {seconds(lambda: baselines.plain_fit(problem), 3):.2f} s")


def speed(tiny):
    if tiny:
        return timed("Like firms")
    for label, (build, *_) in CASES.items():
        if build is not None or reference(datasets.WALMART_FILE):
            code = f"from benchmarks.studies.first import timed\ntimed({label!r})"
            print(in_own_process(code)[0], flush=True)
