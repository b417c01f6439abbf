"""Where the headline cases spend their time, beside the arithmetic that any search of them needs.

That floor is the criterion and its gradient, once for each step that was taken. For a dynamic
game it is LAPACK's solution for the values, once for each round. For moment inequalities it is
the statistic alone, as its gradient in reverse mode costs more than a whole step of ours.
"""

import functools
import time
from unittest import mock

import jax
import numpy as np
import pandas as pd

import diffgames as dg
from benchmarks import datasets, dynamic_scripts
from benchmarks.harness import reference, seconds
from benchmarks.studies import dynamic, refits, sequential
from diffgames.inference.intervals import inverting
from diffgames.inference.intervals.inequalities import Inequalities
from diffgames.numerics import cores, driver
from diffgames.numerics.compilation import compiler_options

TIMES = 20


def report(label, total, steps, one, part):
    floor = steps * one
    print(
        f"{label}: {1e3 * total:,.1f} ms, {part}; {steps:,.0f} steps of {1e3 * one:.3f} ms are "
        f"{1e3 * floor:,.1f} ms; total / floor {total / floor:.1f}",
        flush=True,
    )


def one_step(criterion, params):
    work = jax.jit(jax.value_and_grad(criterion), compiler_options=compiler_options())
    return seconds(functools.partial(work, params), TIMES)


def in_kernels(work):
    """The shortest time, and what part of it was spent in compiled code."""
    spent, runs, called = [], [], driver._called

    def timed(*arguments):
        begin, found = time.perf_counter(), called(*arguments)
        spent.append(time.perf_counter() - begin)
        return found

    with mock.patch.object(driver, "_called", timed):
        for _ in range(TIMES):
            spent.clear()
            runs.append((seconds(work), sum(spent), len(spent)))
    total, inside, calls = min(runs)
    return total, f"{inside / total:.0%} in {calls} calls of compiled code"


def with_compilation(work):
    first, later = seconds(work), seconds(work)
    return first, f"{1 - later / first:.0%} tracing and compiling"


def plain_call(label, estimator, markets, one=None):
    fit = estimator.fit(markets)
    one = one or one_step(estimator.criterion(markets, fit), fit.estimates)
    total, part = in_kernels(lambda: estimator.fit(markets))
    report(label, total, int(fit.diagnostics["steps"]), one, part)
    return fit, one


def walmart(table):
    markets, estimator = refits.specified(table)
    fit, one = plain_call("Walmart and Kmart", estimator, markets)
    whole = seconds(functools.partial(jax.jit(estimator.fit), markets), TIMES)
    report("  inside jit", whole, int(fit.diagnostics["steps"]), one, "all compiled")
    # A category needs no more arithmetic than one term.
    grouped = refits.specified(table.assign(group=table.index % 100), " + C(group)", ["group"])
    plain_call("  with 108 parameters", *grouped[::-1], one)


def sieve():
    design = dg.designs.sequential_1()
    markets, game, cells = sequential.continuous(design, design.draw(0, 5000))
    plain_call("The sieve", sequential.from_one_start(game, cells), markets)


def one_round(firms, game):
    model = dynamic_scripts.Model(firms, np.asarray(game.states.transition[0]))
    with cores.without_blas_threads():  # which is faster at this size
        return seconds(functools.partial(model.gains, np.full(model.last.shape, 0.4)), TIMES)


def over_time():
    design = dg.designs.dynamic_entry()
    markets, game = design.draw(0, 1600), design.estimator.game
    for label in ("EPL", "NPL"):
        estimator = dynamic.ESTIMATORS[label](game)
        rounds = int(estimator.fit(markets).diagnostics["rounds"])
        alone = seconds(functools.partial(dynamic.estimates_alone, estimator, markets), TIMES)
        report(f"{label}, estimates alone", alone, rounds, one_round(5, game), "all compiled")


def study(replications):
    design = dg.designs.two_player_entry()
    run = functools.partial(dg.monte_carlo, design, n_markets=1000, replications=replications)
    total, part = with_compilation(lambda: run(key=0).estimates)
    fit = design.estimator.fit(markets := design.draw(0, 1000))
    one = one_step(design.estimator.criterion(markets, fit), fit.estimates)
    report("A study", total, replications * int(fit.diagnostics["steps"]), one, part)


def clubs(markets, game):
    estimator = dg.EfficientPseudoLikelihood(game)
    run = functools.partial(dg.bootstrap, estimator, markets, key=0, replications=250)
    total, part = with_compilation(lambda: run().draws)
    rounds = int(estimator.fit(markets).diagnostics["rounds"])
    report("The clubs' bootstrap", total, 250 * rounds, one_round(3, game), part)


def airlines(markets, game):
    steps, testable = [], Inequalities.testable

    def counted(self, *data):
        def objective(params):
            jax.debug.callback(lambda x: steps.append(x), params)
            return test.objective(params)

        return (test := testable(self, *data))._replace(objective=objective)

    with (
        mock.patch.object(Inequalities, "testable", counted),
        mock.patch.object(inverting, "invert", wraps=inverting.invert) as invert,
    ):
        total = seconds(lambda: print(dg.confidence_set(game, markets, "rivals", best_fit=True)))
    test = invert.call_args.args[0].owner
    one = seconds(functools.partial(test.criterion, markets, steps[0]), TIMES)
    report("The airlines' set", total, len(steps), one, "with compilation")


def speed(tiny):
    if tiny:
        design = dg.designs.two_player_entry()
        return plain_call("Two players", design.estimator, design.draw(0, 200))
    study(1000)
    if found := datasets.clubs():
        clubs(*found)
    if path := reference(datasets.WALMART_FILE):
        walmart(pd.read_csv(path))
    sieve()
    over_time()
    if found := datasets.pure_airlines():
        airlines(*found)
