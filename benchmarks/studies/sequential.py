"""The experiments of Yoon (2020), beside its Tables 1 to 3, and the speed of a fit."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, special

import diffgames as dg
from benchmarks.harness import cell, seconds
from diffgames.experiments.designs.sequential import PAYOFFS, smooth_share
from diffgames.experiments.study import Replications

BOUND = (0.172, 0.158, 0.325, 0.358)  # Cramér-Rao, experiment 1 at n = 5000
PAPER_SPREAD = {
    ("experiment 1", 500): (1.024, 1.645, 1.992, 3.342),
    ("experiment 1", 1000): (0.682, 0.928, 1.307, 1.862),
    ("experiment 1", 5000): (0.285, 0.273, 0.541, 0.530),
    ("experiment 2", 500): (1.797, 1.655, 3.814, 3.519),
    ("experiment 2", 1000): (1.153, 1.022, 2.482, 2.241),
    ("experiment 2", 5000): (0.501, 0.357, 1.098, 0.782),
}
# At the smaller sizes, and at n = 5000. A fit of experiment 2 takes ten times as long.
REPLICATIONS = {"experiment 1": (100, 500), "experiment 2": (15, 60)}
PAPER_MEAN = {
    ("A = B", "A > B"): (2.005, 0.855, -3.069, -0.919),
    ("A > B", "A = B"): (1.770, 0.993, -0.985, -1.622),
}


def grid_of(design):
    """One market for each cell of the design's covariates and each profile."""
    sample = design.sampler(jax.random.key(0), 2000)
    cells = np.unique(np.asarray(sample.covariates), axis=0)
    actions = np.tile(list(itertools.product((0, 1), repeat=2)), (len(cells), 1))
    return dg.Markets.from_arrays(actions, cells.repeat(4, 0), players=["A", "B"], terms=["x"])


def tallied(design):
    """The same design as 64 markets with counts, which gives the same estimates sooner."""
    grid = grid_of(design)
    chances = np.exp(design.game.log_likelihood(grid))

    def sampler(key, n):
        drawn = jax.random.choice(key, grid.n_markets, (n,), p=chances / chances.sum())
        return grid.with_counts(jnp.bincount(drawn, length=grid.n_markets))

    return dg.designs.Design(sampler, params=design.params)


def show(title, run, columns, **references):
    print(f"\n{title}; failed: {(~run.converged).sum()} of {len(run.status)}")
    for k, name in enumerate(PAYOFFS if columns != ("coverage",) else run.names):
        found = run.statistics(name)
        figures = [f"{column} {cell(found[column])}" for column in columns]
        print(
            f"  {name:9}",
            *figures,
            *(f"{label} {values[k]}" for label, values in references.items()),
            sep="  ",
            flush=True,
        )


def shares_of(run, cells):
    """The probability that A leads in these cells, with delta-method errors."""
    places = [run.names.index(f"order[A > B].cell[{each}]") for each in cells]
    shares = special.expit(run.estimates[:, places])
    errors = shares * (1 - shares) * run.std_errors[:, places]
    return Replications(cells, special.expit(run.truth[places]), shares, errors, run.status)


def accuracy(tiny):
    experiments = {
        "experiment 1": dg.designs.sequential_1(),
        "experiment 2": dg.designs.sequential_2(),
    }
    for label, design in list(experiments.items())[: 1 if tiny else 2]:
        for n in (5000,) if tiny else (5000, 1000, 500):
            estimators = {"default": design.estimator}
            if (label, n) == ("experiment 1", 5000) and not tiny:
                estimators["published"] = dg.SieveMinimumDistance(design.estimator.game, "identity")
            count = 2 if tiny else REPLICATIONS[label][n == 5000]
            study = dg.monte_carlo(
                tallied(design), estimators, n_markets=n, replications=count, key=0
            )
            references = {"paper's spread": PAPER_SPREAD[label, n]}
            references |= {"bound": BOUND} if (label, n) == ("experiment 1", 5000) else {}
            for name, run in study.estimators.items():
                show(
                    f"{label}, n = {n}, {name}",
                    run,
                    ("bias", "spread", "rmse", "coverage"),
                    **references,
                )
            if "bound" in references:
                show(
                    "Shares",
                    shares_of(study["default"], ("1,1", "2,2", "1,2", "2,1")),
                    ("coverage",),
                )
    if tiny:
        return
    for orders, means in PAPER_MEAN.items():
        design = dg.designs.sequential_wrong_order(*orders)
        study = dg.monte_carlo(
            tallied(design), design.estimator, n_markets=5000, replications=100, key=0
        )
        bias = np.round(np.subtract(means, list(PAYOFFS.values())), 3)
        show(
            "True {}, assumed {}, n = 5000".format(*orders),
            study,
            ("bias", "spread"),
            **{"paper's bias": bias},
        )

    design, z = dg.designs.sequential_smooth(), np.linspace(0.05, 0.95, 10)
    points = design.draw(0, len(z)).with_column("z", z)
    fits = [design.estimator.fit(design.draw(key, 10_000)) for key in range(6)]
    errors = np.array(
        [fit.game.order_probabilities(points)[:, 0] - smooth_share(z) for fit in fits]
    )
    print(f"\nSmooth share, 6 samples of 10,000: {sum(not fit.converged for fit in fits)} failed")
    each = np.abs(errors).mean(1)
    print(f"  mean absolute error {cell((each.mean(), each.std(ddof=1) / len(each) ** 0.5))}")
    print(f"  a constant would have {np.abs(smooth_share(z) - smooth_share(z).mean()).mean():.3f}")


def scipy_fit(markets, start):
    """Equation 10 on cell dummies, by BFGS with numerical gradients."""
    x = np.asarray(markets.covariates[:, :, 0])
    levels = np.column_stack([*markets.columns.values()]) if markets.columns else x
    cells = np.unique(levels, axis=0, return_inverse=True)[1].ravel()
    basis = np.eye(16)[cells]
    weight = np.linalg.inv(basis.T @ basis)
    happened = np.eye(4)[np.asarray(markets.actions) @ [2, 1]][:, 1:]

    def paths(leader, follower, lead_effect, follow_effect):
        after_in, after_out = special.expit(follower + follow_effect), special.expit(follower)
        leads = special.expit(leader + lead_effect * after_in)
        return (1 - leads) * after_out, leads * (1 - after_in), leads * after_in

    def criterion(params):
        a, b, share = params[0] * x[:, 0], params[2] * x[:, 1], special.expit(params[4:])[cells]
        first, second = paths(a, b, params[1], params[3]), paths(b, a, params[3], params[1])
        chances = [share * first[i] + (1 - share) * second[j] for i, j in ((0, 1), (1, 0), (2, 2))]
        totals = basis.T @ (happened - np.stack(chances, axis=1))
        return np.sum(totals * (weight @ totals))

    return optimize.minimize(criterion, start, method="BFGS", options={"maxiter": 500})


def continuous(design, markets):
    """Experiment 1 with each x spread evenly about its level, on which the order still depends."""
    levels = markets.covariates[:, :, 0]
    noise = np.random.default_rng(0).uniform(-0.25, 0.25, levels.shape)
    markets = markets.with_column("a", levels[:, 0]).with_column("b", levels[:, 1])
    markets, cells = (
        markets.with_term("x", lambda x: x + noise),
        dg.sieves.Cells(markets, ["a", "b"]),
    )
    game = dg.SequentialGame(dg.LinearPayoff(markets), design.game.orders, cells)
    return game.with_vector(design.game.param_vector()).simulate(markets, 0), game, cells


def against_scipy(label, markets, game, sieve):
    start = {name: {"x": 1.0, "rivals": -1.0}.get(name.split(".")[-1], 0.0) for name in game.params}
    estimator = dg.SieveMinimumDistance(game, "identity", sieve=sieve, starts=1, start=start)
    first, fit = seconds(lambda: estimator.fit(markets)), estimator.fit(markets)
    ours, results = seconds(lambda: estimator.fit(markets), 5), []
    theirs = seconds(lambda: results.append(scipy_fit(markets, list(start.values()))), 2)
    print(
        f"{label}: SciPy / ours {theirs / ours:.1f} ({ours * 1e3:.0f} ms; first call {first:.1f} s;"
        f" criterion {float(fit.objective):.6f}, SciPy's {results[0].fun:.6f}; {fit.message})"
    )


def speed(tiny):
    design = dg.designs.sequential_1()
    markets = design.draw(0, 300 if tiny else 5000)
    against_scipy("Terms on a grid", markets, design.estimator.game, None)
    if not tiny:
        against_scipy("Continuous terms", *continuous(design, markets))
