"""Excluded regressors in the designs of Lewbel and Tang (2012), and in variations on them."""

import warnings
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np

import diffgames as dg
from benchmarks.harness import in_own_process, mean
from benchmarks.studies.pairwise import pooled, rejections
from diffgames.experiments.designs import excluded as designs
from diffgames.experiments.designs.design import unplayed
from diffgames.numerics.compilation import compiled

DESIGNS = {"uniform": designs.excluded_uniform, "biweight": designs.excluded_biweight}
# The paper's RMSE for the two players, from its Tables 1 and 2.
PAPER = {
    ("uniform", 5000): dict(rivals=(0.189, 0.193), Intercept=(0.101, 0.102), size=(0.120, 0.111)),
    ("uniform", 10_000): dict(rivals=(0.138, 0.143), Intercept=(0.071, 0.079), size=(0.087, 0.086)),
    ("biweight", 5000): dict(rivals=(0.105, 0.100), Intercept=(0.075, 0.071), size=(0.097, 0.085)),
    ("biweight", 10_000): dict(
        rivals=(0.063, 0.064), Intercept=(0.053, 0.055), size=(0.067, 0.065)
    ),
}


@compiled
def draw(design, key, n):
    return design.draw(key, n)


def replicate(design, estimator, n, replications, measure=None):
    """A plain loop, so that one compiled fit serves all designs and its details can be read."""
    rows, measured = [], []
    for key in jax.random.split(jax.random.key(1), replications):
        fit = estimator.fit(draw(design, key, n))
        rows.append((fit.estimates, fit.std_errors, fit.converged))
        measured += measure(fit) if measure else []
    estimates, std_errors, converged = map(np.array, zip(*rows, strict=True))
    truth = np.array([design.params[name] for name in fit.names])
    found = dict(estimates=estimates, std_errors=std_errors, converged=converged)
    return SimpleNamespace(names=fit.names, truth=truth, measured=np.array(measured), **found)


def report(label, run, paper=None):
    for term in dict.fromkeys(name.split(".")[1] for name in run.names):
        names = [name for name in run.names if name.endswith(f".{term}")]
        if term == "cost":
            signs = run.estimates[:, [run.names.index(name) for name in names]]
            print(f"{label:25} wrong signs {np.sum(signs != -1)}/{signs.size}")
            continue
        line = f"{label:25} {term:11} {pooled(run, names)}"
        if paper:
            places = [run.names.index(name) for name in names]
            each = np.sqrt(np.mean((run.estimates - run.truth[None])[:, places] ** 2, axis=0))
            line += f"  by player {each.round(3)}, paper's {paper[term]}"
        print(line, flush=True)
    if len(gaps := run.measured):
        print(
            f"{label:25} shock law's largest gap over its middle 80%: mean {gaps.mean():.4f}, "
            f"worst {gaps.max():.4f}, within 0.05 in {np.sum(gaps <= 0.05)}/{len(gaps)}",
            flush=True,
        )


def law_gaps(shock, spreads=None):
    """The largest gap of each player's fitted law; at each `size`, if the spread varies with it."""
    costs = np.linspace(-2, 2, 401)
    levels = np.asarray(shock.cdf(costs))
    middle = (levels >= 0.1) & (levels <= 0.9)

    def gap(law, spread):
        fitted = np.interp(spread * costs[middle], law.costs, law.probabilities, np.nan, np.nan)
        return np.abs(fitted - levels[middle]).max()

    def measure(fit):
        if spreads is None:
            return [gap(dg.shock_law(fit, player), 1.0) for player in fit.players]
        return [
            gap(dg.shock_law(fit, player, {"size": size}), size)
            for player in fit.players
            for size in spreads
        ]

    return measure


def bands(replications, n=5000):
    """How often the bands of the uniform design hold its shock law and its mean payoffs."""
    design, deciles, sizes = designs.excluded_uniform(), np.arange(1, 10) / 10, np.array([0.5, 1.0])

    def measure(fit):
        found = []
        for player in fit.players:
            law = dg.shock_law(fit, player)
            low, high = (np.interp(4 * deciles - 2, law.costs, end) for end in (law.low, law.high))
            payoffs = dg.mean_payoff_band(fit, player, {"size": sizes})
            true = design.params[f"{player}.Intercept"] + design.params[f"{player}.size"] * sizes
            near = np.abs(payoffs.estimates - true) < 1.96 * payoffs.std_errors
            found.append([*((low <= deciles) & (deciles <= high)), *near, np.mean(high - low)])
        return [np.mean(found, axis=0)]

    run = replicate(design, design.estimator, n, replications, measure)
    covered = run.measured * run.converged[:, None]
    print(f"Bands at n = {n}, failed {np.sum(~run.converged)}; at each decile:")
    print(" ", *map(mean, covered[:, :9].T), sep="  ")
    print("  mean payoffs", *map(mean, covered[:, 9:11].T), "; width", mean(covered[:, 11]))


def curved_effect(size):
    """The effect of rivals in `with_curved_effect`."""
    return -1.3 + 0.5 * jnp.cos(2 * jnp.pi * size)


def with_curved_effect():
    """The uniform design with `size` uniform on [0, 1], on which the effect of rivals depends."""
    own = {k: x for k, x in designs.excluded_uniform().params.items() if "rivals" not in k}

    def sampler(key, n_markets):
        for_terms, for_actions = jax.random.split(key)
        draws = jax.random.uniform(for_terms, (n_markets, 3))
        terms = dict(Intercept=1.0, size=draws[:, :1], cost=5 * draws[:, 1:])
        seen = unplayed(designs.PAIR, ("Intercept", "size"), **terms)
        whole = unplayed(designs.PAIR, **terms, effect=curved_effect(terms["size"]))
        payoff = dg.LinearPayoff(whole, ["rivals"], rivals_by=["effect"])
        game = dg.BayesianGame(payoff, designs.Uniform()).with_params(own | {"rivals:effect": 1.0})
        return seen.with_actions(game.simulate(whole, for_actions).actions)

    grid = unplayed(designs.PAIR, size=np.linspace(0, 1, 101)[:, None].repeat(2, 1))
    estimator = dg.ExcludedRegressors("cost", rivals_by=dg.sieves.Spline(grid, ["size"], size=5))
    return dg.designs.Design(sampler, params={}, estimator=estimator)


def curved(replications, n=5000):
    design, sizes = with_curved_effect(), np.linspace(0.1, 0.9, 5)
    rows, failed, true = [], 0, np.asarray(curved_effect(sizes))
    for key in jax.random.split(jax.random.key(1), replications):
        fit = design.estimator.fit(draw(design, key, n))
        effects = [dg.rival_effect(fit, player, {"size": sizes}) for player in fit.players]
        rows.append([(each.estimates, each.std_errors) for each in effects])
        failed += not fit.converged
    estimates, errors = np.moveaxis(np.array(rows), 2, 0)
    print(f"A curved effect of rivals, n = {n}; failed {failed} of {replications}")
    for k, size in enumerate(sizes):
        gaps = estimates[..., k] - true[k]
        print(
            f"  size {size:.1f}: true {true[k]:.3f}, mean {mean(estimates[..., k].mean(1))},",
            f"spread {gaps.std():.3f},",
            f"coverage {mean(np.mean(np.abs(gaps) < 1.96 * errors[..., k], 1))}",
        )


def ratios_of_sums(replications):
    estimator = dg.ExcludedRegressors("cost", method="published", ratio="sums")
    for name, build in DESIGNS.items():
        run = replicate(build(), estimator, 5000, replications)
        report(f"{name} 5000 sums", run, PAPER[name, 5000])


def multiplicity(label, design, n, replications):
    study = dg.monte_carlo(
        design,
        n_markets=n,
        replications=replications,
        key=1,
        test={
            "default": lambda markets: dg.multiplicity_test(markets),
            "equation 25": lambda markets: dg.multiplicity_test(markets, method="published"),
        },
    )
    rejections(f"multiplicity, {label}, n = {n}:", study)


def accuracy(tiny):
    warnings.simplefilter("ignore", dg.DiffgamesWarning)  # the tables count the failures
    default = dg.ExcludedRegressors("cost")
    published = dg.ExcludedRegressors("cost", method="published")
    print("Players pooled, simulation errors in brackets")
    if tiny:
        return report("uniform published", replicate(designs.excluded_uniform(), published, 500, 3))
    for (name, n), paper in PAPER.items():
        design = DESIGNS[name]()
        measure = law_gaps(design.game.shock) if n == 10_000 else None
        report(f"{name} {n} default", replicate(design, default, n, 300, measure), paper)
    for name, build in DESIGNS.items():
        multiplicity(name, build(), 5000, 300)
    multiplicity("two equilibria mixed", designs.excluded_two_equilibria(), 5000, 300)
    multiplicity("only one of the two", designs.excluded_two_equilibria(1.0), 5000, 300)
    # Here the equilibrium that favours A ends inside the data, so the probabilities jump.
    jumping = designs._mixture({"Intercept": 3.0, "rivals": -3.0}, designs.Biweight().cdf, 1.0)
    multiplicity("one equilibrium that jumps", jumping, 5000, 300)
    measure = law_gaps(designs.Uniform(), (0.5, 1.0))
    spread = replicate(designs.excluded_heteroskedastic(), default, 10_000, 40, measure)
    report("heteroskedastic 10000", spread)
    for label, design in {
        "varying effect 5000": designs.excluded_varying_effect(),
        "three players 5000": designs.excluded_three_players(),
    }.items():
        report(label, replicate(design, design.estimator, 5000, 40))
    for (name, n), paper in PAPER.items():
        report(f"{name} {n} published", replicate(DESIGNS[name](), published, n, 60), paper)
    ratios_of_sums(300)
    bands(300)
    curved(300)


def speed(tiny):
    n = 500 if tiny else 20_000
    for method in ("published",) if tiny else ("orthogonal", "published"):
        printed, peak = in_own_process(
            "import diffgames as dg\n"
            "from diffgames.experiments.designs.excluded import excluded_uniform\n"
            f"markets = excluded_uniform().draw(0, {n})\n"
            f"print(dg.ExcludedRegressors('cost', method={method!r}).fit(markets).message)"
        )
        print(f"{method} at n = {n}, with errors: peak {peak:.2f} GB. {printed}")
