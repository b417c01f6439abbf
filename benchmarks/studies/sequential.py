"""The experiments of Yoon (2020), beside its Tables 1 to 3, and the speed of a fit."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, special

import diffgames as dg
from benchmarks.harness import cell, mean, reference, seconds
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
SIZES = {5000: 300, 1000: 200, 500: 200}  # and their replications
# Table 3's means at those sizes, by the true order and the assumed one.
PAPER_MEAN = {
    ("A = B", "A = B"): (
        (3.127, 2.151, -5.994, -3.988),
        (3.416, 2.384, -5.447, -3.588),
        (3.611, 2.473, -5.953, -4.355),
    ),
    ("A = B", "A > B"): (
        (2.005, 0.855, -3.069, -0.919),
        (1.971, 0.935, -2.990, -1.146),
        (1.921, 1.112, -2.836, -1.565),
    ),
    ("A > B", "A > B"): (
        (3.026, 2.006, -6.052, -4.011),
        (3.190, 2.044, -6.398, -4.079),
        (3.422, 2.124, -6.855, -4.237),
    ),
    ("A > B", "A = B"): (
        (1.770, 0.993, -0.985, -1.622),
        (1.880, 1.088, -1.099, -1.725),
        (2.117, 1.213, -1.199, -1.924),
    ),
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
    return dg.designs.Design(counting(grid, chances), params=design.params)


def counting(grid, chances):
    """A sampler that counts how often each row of the grid is drawn."""

    def sampler(key, n):
        drawn = jax.random.choice(key, grid.n_markets, (n,), p=chances / chances.sum())
        return grid.with_counts(jnp.bincount(drawn, length=grid.n_markets))

    return sampler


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


def experiment(label, design, n, replications, published=False):
    estimators = {"default": design.estimator}
    if published:
        estimators["published"] = dg.SieveMinimumDistance(design.estimator.game, "identity")
    study = dg.monte_carlo(
        tallied(design), estimators, n_markets=n, replications=replications, key=0
    )
    references = {"paper's spread": PAPER_SPREAD[label, n]} | (
        {"bound": BOUND} if published else {}
    )
    for name, run in study.estimators.items():
        columns = ("bias", "spread", "rmse", "coverage")
        show(f"{label}, n = {n}, {name}", run, columns, **references)
        places = [run.names.index(each) for each in PAYOFFS]
        gaps = np.abs(run.estimates - run.truth[None])[:, places]
        covered = (gaps < 1.96 * run.std_errors[:, places]) & run.converged[:, None]
        print(f"  all four payoffs cover {mean(covered.mean(1))}", flush=True)
    if published:
        show("Shares", shares_of(study["default"], ("1,1", "2,2", "1,2", "2,1")), ("coverage",))


def tables_1_and_2():
    for n, replications in SIZES.items():
        experiment("experiment 1", dg.designs.sequential_1(), n, replications, n == 5000)
        experiment("experiment 2", dg.designs.sequential_2(), n, replications)


def table_3():
    for orders, means in PAPER_MEAN.items():
        design = dg.designs.sequential_wrong_order(*orders)
        for (n, replications), paper in zip(SIZES.items(), means, strict=True):
            options = dict(n_markets=n, replications=replications, key=0)
            study = dg.monte_carlo(tallied(design), design.estimator, **options)
            bias = {"paper's bias": np.round(np.subtract(paper, list(PAYOFFS.values())), 3)}
            title = "True {}, assumed {}".format(*orders) + f", n = {n}"
            show(title, study, ("bias", "spread"), **bias)


def table_5():
    """The paper's three models of Walmart and Kmart. One start means effects of -1."""
    if not (path := reference("data/jia2008_walmart_kmart/XMat_1997.csv")):
        return
    terms = "population + SPC + urban + smallstores"
    formulas = [f"WalMart ~ {terms} + dWMart", f"Kmart ~ {terms} + dKmart"]
    markets = dg.Markets.from_table(path, formulas, keep=["MidWest", "southern"])
    regions = dg.sieves.Cells(markets, ["MidWest", "southern"])
    either = ["WalMart > Kmart", "Kmart > WalMart"]
    for orders, by in ((["WalMart = Kmart"], None), (either, regions), ("all", regions)):
        game = dg.SequentialGame(dg.LinearPayoff(markets), orders, by)
        published = dg.SieveMinimumDistance(game, "identity", starts=1)
        for estimator in (
            published,
            dg.SieveMinimumDistance(game),
            dg.MaximumLikelihood(game, starts=1),
        ):
            fit = estimator.fit(markets)
            names = ("WalMart.rivals", "Kmart.rivals", "WalMart.population", "Kmart.population")
            print(f"{orders}, {fit.title}: {fit.message[:40]}")
            print(" ", *(cell((fit[name], fit.std_error(name))) for name in names), end="")
            response = dg.rival_response(fit, markets, "Kmart")
            relative = response["WalMart.relative"], response.std_error("WalMart.relative")
            print(f"; Walmart's response {cell(relative)}", flush=True)


def favouring(z):
    """The probability of the equilibrium that favours A, in `varying_selection`."""
    return 0.5 + 0.35 * np.sin(5 * z)


def varying_selection():
    """Two firms move together, with payoffs `3.5 + x + 0.2 z - 7 rival`, x of -0.2 or 0.2, and z
    on a grid from 0 to 1. Every market has three equilibria. The two that do not favour A are
    played equally often."""
    states = itertools.product((-0.2, 0.2), (-0.2, 0.2), np.linspace(0, 1, 9), (0, 1), (0, 1))
    a, b, z, *actions = np.array(list(states)).T
    covariates = np.stack([np.c_[1 + 0 * z, 1 + 0 * z], np.c_[a, b], np.c_[z, z]], axis=-1)
    names = dict(players=["A", "B"], terms=["Intercept", "x", "z"], common=["Intercept", "z"])
    grid = dg.Markets.from_arrays(np.transpose(actions), covariates, **names)
    truth = {"Intercept": 3.5, "x": 1.0, "z": 0.2, "rivals": -7.0}
    payoff = dg.LinearPayoff(grid, shared=list(truth))

    def game(by):
        return dg.SequentialGame(payoff, ["A = B"], selection=dg.LogitSelection("favours[A]", by))

    true = game(["odds"]).with_params(truth | {"selection.favours[A]:odds": 1.0})
    odds = np.log(2) + special.logit(favouring(z))
    chances = np.exp(true.log_likelihood(grid.with_column("odds", odds)))
    estimator = dg.SieveMinimumDistance(game(dg.sieves.Spline(grid, ["z"], size=5)))
    return dg.designs.Design(counting(grid, chances), params=truth, estimator=estimator)


def selection(replications, n=10_000):
    design, z = varying_selection(), np.linspace(0.1, 0.9, 5)
    options = dict(n_markets=n, replications=replications, key=0)
    run = dg.monte_carlo(design, {"spline": design.estimator}, **options)["spline"]
    basis = np.asarray(jax.vmap(design.estimator.game.selection.sieve.at)(z[:, None]))
    shares = special.expit(run.estimates[run.converged, -basis.shape[1] :] @ basis.T - np.log(2))
    print(f"\nSelection that varies, n = {n}; failed: {np.sum(~run.converged)} of {replications}")
    for at, each in zip(z, shares.T, strict=True):
        print(
            f"  z = {at:.1f}: true {favouring(at):.3f}, mean {mean(each)}, spread {each.std():.3f}"
        )
    print("  rivals:", *(f"{k} {cell(x)}" for k, x in run.statistics("rivals").items()), flush=True)


def accuracy(tiny):
    if tiny:
        return experiment("experiment 1", dg.designs.sequential_1(), 5000, 2)
    tables_1_and_2()
    table_3()
    selection(300)
    table_5()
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


def plain_start(game):
    return {name: {"x": 1.0, "rivals": -1.0}.get(name.split(".")[-1], 0.0) for name in game.params}


def from_one_start(game, sieve):
    return dg.SieveMinimumDistance(game, "identity", sieve=sieve, starts=1, start=plain_start(game))


def against_scipy(label, markets, game, sieve):
    estimator, start = from_one_start(game, sieve), plain_start(game)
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
