"""How far a finer grid, or more draws, moves each result."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np

import diffgames as dg
from benchmarks import datasets
from benchmarks.harness import constant, in_errors
from benchmarks.studies import auctions
from diffgames.auctions import profits
from diffgames.estimators.semiparametric import details
from diffgames.games.incumbent import moments
from diffgames.games.incumbent.entry import Entry
from diffgames.parameters import replaced
from diffgames.smoothing import local


def with_and_without(module, name, value, measure):
    """`measure()` as it is, and with a constant changed."""
    usual = measure()
    with constant(module, name, value):
        return usual, measure()


def hard_cases(term="size", n=2000):
    """The biweight design, with a term whose tails stretch a grid."""
    design, random = dg.designs.excluded_biweight(), np.random.default_rng(0)
    plain, shape = design.draw(0, n), (n, 1 if term == "size" else 2)
    centre, spread = (0.75, 0.3) if term == "size" else (2.5, 1.0)
    tails = {
        "lognormal": random.lognormal(size=shape) - 1,
        "t with 2": random.standard_t(2, shape),
        "t with 3": random.standard_t(3, shape),
        "outlier": np.where(np.arange(n)[:, None] == 0, 100.0, random.normal(size=shape)),
    }
    return {
        label: design.game.simulate(
            plain.with_term(term, lambda x, tail=tail: 0 * x + centre + spread * tail), 9
        )
        for label, tail in tails.items()
    }


def kernel_sums():
    # Pairwise differences need a term whose coefficient is positive.
    cases = [markets.with_term("cost", jnp.negative) for markets in hard_cases().values()]

    def measure():
        fits, narrow = (
            [dg.PairwiseDifference("cost", smoothing=smoothing).fit(each) for each in cases]
            for smoothing in (1.0, 0.3)
        )
        roots = [dg.multiplicity_test(each).statistic ** 0.5 for each in cases]
        tests = [dg.specification_test(*pair, key=0) for pair in zip(fits, cases, strict=True)]
        return fits, narrow, np.array(roots), np.array([test.p_value for test in tests])

    usual, exact = with_and_without(local, "NODES", {}, measure)
    for k, label in enumerate(("PairwiseDifference", "  with smoothing=0.3")):
        print(label, np.round(list(map(in_errors, usual[k], exact[k])), 3), "standard errors")
    print(f"multiplicity_test: {np.abs(usual[2] - exact[2]).round(3)} in the statistic's root")
    print(f"specification_test: p-values {usual[3].round(3)}, exactly {exact[3].round(3)}")

    def laws():
        return [dg.shock_law(fit, "A") for fit in usual[0]]

    coarse, fine = with_and_without(details, "COSTS", 3201, laws)
    gaps = [
        np.abs(np.interp(b.costs, a.costs, a.probabilities) - b.probabilities).max()
        for a, b in zip(coarse, fine, strict=True)
    ]
    print(f"shock_law: {np.round(gaps, 4)} in a probability", flush=True)


def excluded_regressors():
    for term, smoothing in ("size", 1.0), ("cost", 0.3):
        for label, markets in hard_cases(term).items():
            fit, exact = (
                dg.ExcludedRegressors("cost", smoothing=smoothing, binning=binned).fit(markets)
                for binned in (True, False)
            )
            ratios = np.linalg.norm(fit.influence, axis=0) / exact.std_errors
            print(
                f"ExcludedRegressors, {term} {label}, smoothing {smoothing}: "
                f"{in_errors(exact, fit):.2f} standard errors, which are {np.nanmin(ratios):.2f} "
                f"to {np.nanmax(ratios):.2f} of the exact; "
                f"reported {fit.diagnostics['binning_error']:.2f}",
                flush=True,
            )


def auction_profits():
    table = dg.designs.procurement_bids(0, auctions.AUCTIONS)
    bids = dg.auctions.fit_bids(table, auctions.FORMULA, **auctions.COLUMNS)

    def measure():
        return np.asarray(bids.markets(auctions.FIRMS).covariates)

    usual, finer = with_and_without(profits, "NODES", 768, measure)
    print(f"Expected profits: {np.abs(usual - finer).sum() / np.abs(finer).sum():.3%} on average")


def one_wrong_bid(factors):
    for factor in factors:
        table = auctions.uniform_bids(auctions.AUCTIONS)
        table["bid"][0] *= factor
        bids, finer = (
            dg.auctions.fit_bids(table, "bid ~ 1", **auctions.COLUMNS, grid=grid)
            for grid in (None, 2**17)
        )
        error = np.abs(bids.costs - finer.costs).sum() / (table["bid"] - finer.costs).sum()
        print(f"One bid times {factor}: {error:.1%} of margins, on {len(bids.law.grid)} points")


def incumbent_grids():
    design = dg.designs.incumbent_entry()
    markets = design.draw(0, 1000)

    @jax.jit
    def uniqueness(game):
        grid = jnp.linspace(0, 1, 1025)
        gaps = grid[:, None] - jax.vmap(Entry(game, markets.rows()).problem().reply)(grid)
        return moments.uniqueness(game, markets), jnp.minimum(jnp.diff(gaps, axis=0), 0).sum(0)

    for rivals in (1.5, 2.0, 3.0):
        usual, finer = uniqueness(design.game.with_params({"rivals": rivals}))
        print(f"Uniqueness measure at rivals of {rivals}: {usual:.5f}, finer {finer.mean():.5f}")

    def peaks():
        peak = jax.jit(lambda markets: moments._hump(design.game, markets)[1].max())
        return np.array([peak(design.draw(seed, 1000)) for seed in range(20)])

    usual, finer = with_and_without(moments, "EFFECTS_TRIED", np.linspace(-4, 4, 257), peaks)
    print(f"The excess variance peaks higher by {min(finer - usual):.2f}", end=" ")
    print(f"to {max(finer - usual):.2f} standard errors", flush=True)


def incumbent_sets():
    design = dg.designs.incumbent_entry()
    markets, two = design.draw(0, 1000), {"Intercept": (-5.0, 7.0), "x1": (-5.5, 6.5)}
    for region in two, two | {"x2": (-6.5, 5.5), "rivals": (-7.0, 5.0)}:
        for points in (512, 2048, 8192):
            with warnings.catch_warnings(record=True, action="always") as said:
                found = dg.incumbent.confidence_set(
                    design.game, markets, region, key=0, rounds=6, points=points
                )
            widths = np.ptp(found.points[found.accepted], axis=0).round(3)
            growing = any("still growing" in str(each.message) for each in said)
            print(f"{points} points: widths {widths}, warns of growth {growing}", flush=True)


def drawn_probabilities(n=200):
    design = dg.designs.complete_entry()
    markets, game = design.draw(0, n), design.game
    usual, finer = (
        dg.CompleteInformationGame(game.payoff, selection=game.selection, **draws).probabilities(
            markets
        )
        for draws in ({}, {"draws": 16_384})
    )
    print(f"probabilities: {np.abs(usual - finer).max():.4f} in a market,", end=" ")
    print(f"{np.abs((usual - finer).mean(0)).max():.4f} in the mean", flush=True)


def simulated_estimators():
    design = dg.designs.complete_entry()
    cases = [("B.2", dg.SimulatedMoments, design.draw(0, 2000), design.estimator.game)]
    if found := datasets.walmart():
        game = dg.CompleteInformationGame(found[1].payoff)
        kinds = dg.SimulatedMoments, dg.SimulatedLikelihood
        cases += [("Walmart", kind, found[0], game) for kind in kinds]
    for label, kind, markets, game in cases:
        fit, finer = (kind(game, draws).fit(markets, 0) for draws in (kind(game).draws, 1024))
        errors = np.linalg.norm(fit.influence, axis=0)  # which a coarse fit withholds
        moved = np.max(np.abs(fit.estimates - finer.estimates) / errors)
        print(f"{kind.__name__}, {label}: {moved:.2f} standard errors", end="; ")
        print(f"log-likelihoods {fit.log_likelihood}, {finer.log_likelihood}", end="; ")
        print(f"converged {fit.converged}, {finer.converged}", flush=True)


def market_effect():
    design = dg.designs.market_effect_entry()

    def game(quadrature="adaptive", **rule):
        found = dg.BayesianGame(design.game.payoff, dg.Normal(), market_effect=True, **rule)
        return replaced(found, quadrature=quadrature)

    @jax.jit
    def log_likelihood(game, markets):
        return game.log_likelihood(markets).sum()

    print("deviation  error of 31 adapted nodes  of 31 Gauss-Hermite nodes")
    for deviation in (1.0, 3.0, 6.0, 15.0):
        fine, *rules = (
            game(**rule).with_params({"market_effect": deviation})
            for rule in ({"nodes": 301}, {}, {"quadrature": "hermite"})
        )
        markets = fine.simulate(design.draw(0, 1000), 1)
        exact = log_likelihood(fine, markets)
        errors = (abs(log_likelihood(rule, markets) - exact) for rule in rules)
        print(f"{deviation:9}", *(f"{error:26.2g}" for error in errors), flush=True)


def accuracy(tiny):
    with warnings.catch_warnings(action="ignore", category=dg.DiffgamesWarning):
        one_wrong_bid((10, 100))
        if tiny:
            return
        auction_profits()
        kernel_sums()
        excluded_regressors()
        incumbent_grids()
        incumbent_sets()
        drawn_probabilities()
        simulated_estimators()
        market_effect()
