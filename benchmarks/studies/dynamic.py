"""Dynamic games: published estimates, simulated accuracy, and the scripts that they replace."""

import time

import numpy as np

import diffgames as dg
from benchmarks import datasets, dynamic_scripts
from benchmarks.harness import in_own_process, in_rotation, mean, seconds
from diffgames.experiments.designs.dynamic import unentered
from diffgames.numerics.compilation import compiled

ESTIMATORS = {
    "ML": dg.MaximumLikelihood,
    "NPL": dg.PseudoLikelihood,
    "EPL": dg.EfficientPseudoLikelihood,
}


def study(design, n_markets, replications, labels=tuple(ESTIMATORS)):
    """Prints the study, and the mean squared error of `rivals` with every replication in it."""
    estimators = {label: ESTIMATORS[label](design.estimator.game) for label in labels}
    found = dg.monte_carlo(
        design, estimators, n_markets=n_markets, replications=replications, key=0
    )
    print(found)
    for label, run in found.estimators.items():
        errors = run.estimates[:, run.names.index("rivals")] - design.params["rivals"]
        codes, counts = np.unique(run.status, return_counts=True)
        print(
            f"{label}: `rivals` has bias {mean(errors)} and mean squared error {mean(errors**2)};",
            {dg.Status(code).name: int(count) for code, count in zip(codes, counts, strict=True)},
            flush=True,
        )


def buses():
    if found := datasets.buses():
        for kind in ESTIMATORS.values():
            print(kind(found[1], fixed={"entry": 0.0}).fit(found[0]), flush=True)


def accuracy(tiny):
    if tiny:
        return print("The tests fit these designs.\nRun without --tiny for the studies.")
    buses()
    for rivals in (-1.0, -4.0):
        study(dg.designs.dynamic_entry(rivals=rivals), 1600, 300)
    for equilibrium in ("i", "ii", "iii"):
        study(dg.designs.dynamic_duopoly(equilibrium), 1000, 1000, ("NPL", "EPL"))


@compiled
def estimates_alone(estimator, markets):
    """The scripts give no errors."""
    return estimator.fit(markets).estimates


def against_scripts():
    design = dg.designs.dynamic_entry()
    markets, game = design.draw(0, 1600), design.estimator.game
    model = dynamic_scripts.Model(5, np.asarray(game.states.transition[0]))
    scripts = dynamic_scripts.nested_fixed_point, dynamic_scripts.npl, dynamic_scripts.epl
    for (label, kind), script in zip(ESTIMATORS.items(), scripts, strict=True):
        estimator = kind(game)
        first = seconds(lambda estimator=estimator: estimator.fit(markets))
        gap = np.abs(script(model, markets) - estimates_alone(estimator, markets)).max()
        theirs, alone, whole = in_rotation(
            lambda script=script: script(model, markets),
            lambda estimator=estimator: estimates_alone(estimator, markets),
            lambda estimator=estimator: estimator.fit(markets),
        )
        print(
            f"{label}: script / ours {theirs / alone:.1f}, or {theirs / whole:.1f} with our errors "
            f"({whole * 1e3:.0f} ms, first call {first:.0f} s; estimates differ by {gap:.0e})",
            flush=True,
        )


def clubs():
    if found := datasets.clubs():
        results, estimator = [], dg.EfficientPseudoLikelihood(found[1])

        def run():
            results.append(dg.bootstrap(estimator, found[0], key=0, replications=250))

        first, again = seconds(run), seconds(run)
        print(results[0], f"{first:.0f} s with compilation, and {again:.1f} s without", sep="\n")


def large_game(firms):
    """EPL, and 1,600 markets for it."""
    design = dg.designs.dynamic_entry(firms=firms)
    like = unentered(firms, Intercept=1.0, size=np.full(1600, 3.0))
    # Newton's steps from even odds solve a large game far sooner than damped replies do.
    even = np.zeros((1, design.game.states.n_states, firms, 1))
    truth = compiled(lambda game: game.anchored(game.pools(like.rows()), even))(design.game)
    markets = truth.simulate_panel(like, 0, 1, stationary=True)
    return dg.EfficientPseudoLikelihood(design.estimator.game), markets


def one_size(firms, again=True):
    estimator, markets = large_game(firms)
    times = []
    for _ in range(1 + again):
        begin = time.process_time()
        message = estimator.fit(markets).message
        times.append(f"{time.process_time() - begin:.2f}")
    print(f"{estimator.game.states.n_states} states, {message} {', then '.join(times)} s of a core")


def by_firms(sizes=(5, 8, 10, 12)):
    """EPL with its errors. The memory includes JAX itself, compilation and drawing the sample."""
    for firms in sizes:
        code = f"from benchmarks.studies.dynamic import one_size; one_size({firms}, {firms < 12})"
        print("{} firms: {}, {:.2f} GB".format(firms, *in_own_process(code)), flush=True)


def speed(tiny):
    if tiny:
        return print("The tests run these scripts.\nRun without --tiny for the timings.")
    against_scripts()
    clubs()
    by_firms()
