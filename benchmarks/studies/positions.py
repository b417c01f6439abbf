"""Dynamic games beyond in and out: coverage, the test of misfit, hard starts and like firms."""

import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import diffgames as dg
from benchmarks import datasets
from benchmarks.harness import in_own_process, mean, seconds
from benchmarks.studies.weak import shares
from diffgames.experiments.designs.dynamic import _in_the_long_run, unentered
from diffgames.numerics.compilation import compiled

D, EPL = dg.designs, dg.EfficientPseudoLikelihood


def foreseen():
    """Two firms see a `signal` of tomorrow's size that pays nothing, which tells their discount."""
    like = unentered(2, Intercept=1.0, size=np.arange(4) // 2, signal=np.arange(4) % 2)
    moves = np.kron(np.tile([[0.9, 0.1], [0.1, 0.9]], (2, 1)), [[0.5, 0.5]])
    states = dg.States(like, ["size", "signal"], moves)
    payoff = dg.LinearPayoff(like, ["size", "signal", "rivals"])
    blank = dg.DynamicGame(payoff, states, 0.5, estimate=["discount"])
    game = blank.with_vector(np.array([-1.0, -0.5, 2.5, 0.0, -1.0, -3.0, 0.8]))
    return D.Design(_in_the_long_run(game, like), game, estimator=EPL(blank, fixed={"signal": 0.0}))


def coverage(replications):
    stores, patient = D.dynamic_stores(), foreseen()
    shares("Three positions, EPL", stores, stores.estimator, 3000, replications)
    free = [name for name in patient.params if name != "signal"]
    shares("A free discount, EPL", patient, patient.estimator, 5000, replications, free)


@compiled
def tested(design, games, estimator, keys, n_markets, periods):
    """The p-value and `rivals` in panels whose markets are shared equally among the `games`."""

    def one(key):
        def panel(game, key):
            first, rest = jax.random.split(key)
            rows = design.sampler(first, n_markets)
            return game.simulate_panel(rows, rest, periods, stationary=len(games) > 1)

        def picked(*leaves):
            own = np.arange(n_markets * periods) // periods % len(games)
            return jnp.stack(leaves)[own, np.arange(len(own))] if leaves[0].ndim else leaves[0]

        fit = estimator.fit(
            jax.tree.map(picked, *map(panel, games, jax.random.split(key, len(games))))
        )
        return fit.diagnostics["misfit_p_value"], fit["rivals"]

    return jax.lax.map(one, keys)


def misfit(replications):
    two, stores = D.dynamic_entry(firms=2), D.dynamic_stores()
    rare = D.dynamic_entry(entry=-6.0, firms=2)
    true = two.game.with_params({"rivals": -1.5})
    types = [
        true.with_params({name: true.params[name] + x for name in ("1.Intercept", "2.Intercept")})
        for x in (-1, 1)
    ]
    cases = {
        "Two firms": (two, [two.game], 400, 6),
        "Two firms that seldom move": (two, [rare.game], 400, 6),
        "Two firms that hardly move": (two, [D.dynamic_entry(-9.0, firms=2).game], 400, 6),
        "Three positions": (stores, [stores.game], 400, 6),
        "Two hidden types": (two, types, 400, 6),
    }
    for label, (design, games, *sizes) in cases.items():
        keys = jax.random.split(jax.random.key(0), replications)
        p, rivals = map(np.asarray, tested(design, games, EPL(design.estimator.game), keys, *sizes))
        print(
            f"{label}, {replications} panels of {sizes}: rejects {mean(p < 0.05)},",
            f"no test in {np.isnan(p).sum()}; rivals {mean(rivals)}",
            flush=True,
        )


def audience_costs():
    if not (found := datasets.audience_costs()):
        return
    panel, game, published, chances = found
    given = game.with_params(published).with_probabilities(game.every_state(panel, None), chances)
    for label, estimator in {
        "published": EPL(given, start=published),
        "default": EPL(game),
    }.items():
        began, fit = time.perf_counter(), estimator.fit(panel)
        took, status = time.perf_counter() - began, dg.Status(int(fit.status)).name
        print(f"Audience costs, {label} start: {status} at {fit.log_likelihood:.3f}, {took:.0f} s")


def accuracy(tiny):
    with warnings.catch_warnings(action="ignore", category=dg.DiffgamesWarning):
        if tiny:
            return print(foreseen().params, "Run without --tiny for the studies.", sep="\n")
        coverage(1000)
        misfit(1000)
        audience_costs()


def like_firms(firms):
    design = D.dynamic_like_firms(firms)
    markets, fits = design.draw(0, 3000), []
    first, later = (seconds(lambda: fits.append(design.estimator.fit(markets))) for _ in range(2))
    print(
        f"{design.game.states.n_states} states, {fits[0].message} {first:.0f} s, then {later:.2f} s"
    )


def speed(tiny):
    if tiny:
        return print("The tests fit like firms.\nRun without --tiny for the timings.")
    for firms in (6, 30):
        code = f"from benchmarks.studies.positions import like_firms; like_firms({firms})"
        print("{} like firms: {}, {:.2f} GB".format(firms, *in_own_process(code)), flush=True)
