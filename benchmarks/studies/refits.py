"""A researcher's day on Walmart and Kmart: more terms, fewer rows, and a `jit` of one's own."""

import functools

import jax
import numpy as np
import pandas as pd

import diffgames as dg
from benchmarks import baselines, datasets
from benchmarks.harness import in_own_process, in_rotation, reference, seconds


def specified(table, more="", shared=()):
    """The markets and their estimator, with `more` added to both formulas."""
    markets = dg.Markets.from_table(table, [f + more for f in datasets.WALMART_FORMULAS])
    payoff = dg.LinearPayoff(markets, [*datasets.WALMART_SHARED, *shared])
    return markets, dg.MaximumLikelihood(dg.BayesianGame(payoff, dg.Normal()))


def with_dummies(table, n_groups):
    """Counties are dealt to the groups in turn, so that every group has entrants."""
    grouped = table.assign(group=table.index % n_groups)
    markets, estimator = specified(grouped, *((" + C(group)", ["group"]) if n_groups > 1 else ()))
    fit = estimator.fit(markets)
    problem = baselines.Problem.of(markets, fit.names, True)
    gap = abs((baselines.careful_fit(problem)[0] - fit.estimates) / fit.std_errors).max()
    ours, careful = in_rotation(
        lambda: estimator.fit(markets), lambda: baselines.careful_fit(problem)
    )
    print(
        f"{len(fit.names)} parameters: careful / ours {careful / ours:.1f} ({ours * 1e3:.1f} ms; "
        f"estimates within {gap:.0e} errors)",
        flush=True,
    )


def many_levels(table, n_markets=100_000, n_groups=400):
    """The counties are drawn again, and their actions come from the fit."""
    random, (markets, estimator) = np.random.default_rng(0), specified(table)
    large = table.sample(n_markets, replace=True, random_state=0, ignore_index=True)
    large["group"] = random.integers(n_groups, size=n_markets)
    actions = estimator.fit(markets).game.simulate(specified(large)[0], 0).actions
    large[list(markets.players)] = np.asarray(actions)
    cases = specified(large), specified(large, " + C(group)", ["group"])
    fits = [functools.partial(estimator.fit, markets) for markets, estimator in cases]
    converged = [bool(fit().converged) for fit in fits]
    without, among = in_rotation(*fits)
    print(
        f"{n_markets:,} markets: with {n_groups} levels / without {among / without:.1f} "
        f"({among:.2f} s; converged: {converged})",
        flush=True,
    )
    return fits[1]


def in_own_jit(table):
    markets, estimator = specified(table)
    jitted = jax.jit(estimator.fit)
    problem = baselines.Problem.of(markets, jitted(markets).names, True)
    ours, careful = in_rotation(lambda: jitted(markets), lambda: baselines.careful_fit(problem))
    print(f"Inside a user's jit: careful / ours {careful / ours:.1f} ({ours * 1e3:.1f} ms)")


def second_fits(path):
    """Run in a fresh process. Each time covers the table, the game and the fit."""

    def timed(*arguments):
        def fit():
            markets, estimator = specified(*arguments)
            return estimator.fit(markets)

        return seconds(fit)

    table = pd.read_csv(path)
    specified(table)  # the imports are no part of a fit
    first = timed(table)
    changes = {
        "5 rows fewer": (table.iloc[5:],),
        "a quarter of the rows fewer": (table.iloc[len(table) // 4 :],),
        "one more term each": (table, " + I(SPC**2)"),
        "three more terms each": (table, " + I(SPC**2) + I(urban**2) + SPC:urban"),
    }
    for label, arguments in changes.items():
        print(f"A second fit with {label} / the first call: {timed(*arguments) / first:.3f}")
    print(f"The first call takes {first:.1f} s")


def speed(tiny):
    if not (path := reference(datasets.WALMART_FILE)):
        return
    if tiny:
        return with_dummies(pd.read_csv(path), 1)
    code = f"from benchmarks.studies.refits import second_fits\nsecond_fits({str(path)!r})"
    print(in_own_process(code)[0], flush=True)
    table = pd.read_csv(path)
    in_own_jit(table)
    for n_groups in (1, 20, 100):
        with_dummies(table, n_groups)
    many_levels(table)
