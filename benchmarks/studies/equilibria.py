"""Fits where markets have several equilibria, and the test of correlated residuals."""

import warnings

import numpy as np

import diffgames as dg
from benchmarks import datasets
from benchmarks.harness import cell, constant, mean
from diffgames.estimators import unique


def fits(estimator, design, n_markets, replications):
    """Each replication's fit, and whether it warned."""
    for seed in range(replications):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", dg.DiffgamesWarning)
            fit = estimator.fit(design.draw(seed, n_markets))
        yield fit, bool(caught)


def report(label, estimator, design, replications):
    done, warned = zip(*fits(estimator, design, 2000, replications), strict=True)
    errors = np.array([fit["rivals"] for fit in done]) - design.params["rivals"]
    covers = np.abs(errors) < 1.96 * np.array([fit.std_error("rivals") for fit in done])
    aside = [fit.diagnostics["set_aside"] / 2000 for fit in done]
    print(
        f"  {label:24} bias {mean(errors)}, coverage {mean(covers)}, set aside {mean(aside)}, "
        f"warned {sum(warned)}, failed {sum(not fit.converged for fit in done)} of {replications}",
        flush=True,
    )


def coin(replications):
    print("The coin design, 2,000 markets: rivals")
    design, game = datasets.coin()
    report("default", dg.MaximumLikelihood(game), design, replications)
    report('where="unique"', dg.MaximumLikelihood(game, where="unique"), design, replications)
    report('GMM, where="unique"', dg.GMM(game, where="unique"), design, replications)


def margins(replications):
    print("The same with other margins")
    design, game = datasets.coin()
    for margin in (0.0, 0.05, 0.15):
        with constant(unique, "MARGINS", (margin,)):
            estimator = dg.MaximumLikelihood(game, where="unique")
            report(f"margin {margin}", estimator, design, replications)


def real_data():
    print("Real data, by default")
    for name in datasets.JUMPING:
        if found := datasets.jumping(name):
            markets, game = found
            with warnings.catch_warnings(action="ignore"):
                fit = dg.MaximumLikelihood(game).fit(markets)
            rivals = cell((fit["rivals"], fit.std_error("rivals")))
            print(
                f"  {name:9} {fit.message} rivals {rivals}, "
                f"{fit.diagnostics['set_aside']:.0f} of {markets.n_markets} set aside, margin "
                f"{fit.diagnostics['margin']}"
            )


def residual_test(replications):
    print("The residual test's rejections at 5% under the null, 1,000 markets")
    five, effect = dg.designs.five_player_entry(), dg.designs.market_effect_entry()
    two, sequential = dg.designs.two_player_entry(), dg.designs.sequential_wrong_order()
    ordered = dg.MaximumLikelihood(sequential.game, starts=1)
    cases = {
        "two players": (two.estimator, two),
        "two players, GMM": (dg.GMM(two.estimator.game), two),
        "five players": (five.estimator, five),
        "market effect": (effect.estimator, effect),
        "sequential": (ordered, sequential),
    }
    for label, (estimator, design) in list(cases.items())[: 1 if replications < 10 else None]:
        slow = label in ("market effect", "sequential")
        done = fits(estimator, design, 1000, 300 if slow else replications)
        p = np.array([fit.diagnostics["correlation_p_value"] for fit, _ in done])
        print(f"  {label:18} {mean(p < 0.05)}; no test in {np.isnan(p).sum()}", flush=True)


def accuracy(tiny):
    residual_test(2 if tiny else 1000)
    if not tiny:
        real_data()
        coin(300)
        margins(60)
