"""Intervals that invert a test: their coverage and width, the published ones, and their speed."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np

import diffgames as dg
from benchmarks import datasets
from benchmarks.harness import seconds

IDENTIFIED = -1.4109, 0.0  # an effect's identified set in Chen, Christensen and Tamer's simulation


def study(design, search, n_markets, replications, estimator=None, **options):
    options |= dict(n_markets=n_markets, replications=replications, key=0, intervals=search)
    found = dg.monte_carlo(design, estimator, **options)
    print(found, flush=True)
    return found


def _spans(sets):
    spans = np.fmax.reduce(sets.pieces[..., 1], axis=2) - sets.pieces[:, :, 0, 0]
    return np.nan_to_num(spans, posinf=np.inf)


def incumbent(n_markets, replications, **options):
    design = dg.designs.incumbent_entry()
    search = functools.partial(dg.profile_intervals, design.estimator)
    found = study(design, search, n_markets, replications, design.estimator, **options)
    ratios = (_spans(found.intervals["intervals"]) / (2 * 1.96 * found.std_errors))[found.converged]
    print(f"Width over Wald's: medians {np.median(ratios, 0).round(2)}, most {ratios.max():.2f}")
    print(f"  Simulation errors {(1.25 * ratios.std(0, ddof=1) / len(ratios) ** 0.5).round(2)}")


def on_their_scale(name):
    """Their shocks have a variance of 1 with the market effect, and ours without."""
    return lambda params: params[name] / jnp.sqrt(1 + params["market_effect"] ** 2)


def two_airlines():
    names = {player: on_their_scale(f"{player}.rivals") for player in ("OA", "LCC")}
    names["rho"] = lambda params: 1 - 1 / (1 + params["market_effect"] ** 2)
    for eight, covariance in itertools.product((False, True), ("hessian", "sandwich")):
        if found := datasets.two_airlines(eight):
            estimator = dg.MaximumLikelihood(found[1], covariance=covariance)
            print(dg.profile_intervals(estimator, found[0], names), flush=True)


def walmart():
    if found := datasets.walmart():
        estimator = dg.SieveMinimumDistance(found[1])
        print(dg.profile_intervals(estimator, found[0], "rivals"), flush=True)
        fit = estimator.fit(found[0])
        print(f"Wald's: {np.round(fit.conf_int('rivals'), 3)}. {fit.message}")


def _no_terms(key, n):
    names = dict(players=["A", "B"], terms=["Intercept"], common=["Intercept"])
    return dg.Markets.from_arrays(jnp.zeros((n, 2), int), jnp.ones((n, 2, 1)), **names)


def ridge(replications, **options):
    """Six parameters and three probabilities."""
    payoff, rule = dg.LinearPayoff(_no_terms(None, 2)), dg.LogitSelection(["favours[A]"])
    game = dg.CompleteInformationGame(payoff, "action", rule, pure=True, market_effect=True)
    truth = {
        f"{i}.{k}": x * 2**0.5 for i in "AB" for k, x in dict(Intercept=0.2, rivals=-0.5).items()
    }
    truth = game.with_params(truth | {"market_effect": 1.0})
    design = dg.designs.Design(_no_terms, truth, params={"effect": -0.5})
    estimator = dg.MaximumLikelihood(game, bounds={f"{i}.rivals": (None, 0.0) for i in "AB"})
    names = {"effect": on_their_scale("A.rivals")}
    search = functools.partial(dg.profile_intervals, estimator, names=names)
    found = study(design, search, 1000, replications, **options).intervals["intervals"]
    print(
        "Holds the identified set: {:.3f} ({:.3f})".format(*found.coverage("effect", *IDENTIFIED))
    )


def three_firms(rule, replications, **options):
    designs, game = datasets.three_firms()
    search = functools.partial(dg.confidence_set, game, names="rivals")
    study(designs[rule], {rule: search}, 5000, replications, **options)


TESTS = {}, {"statistic": "sum"}, {"select": False}


def widths(design, game, n_markets, replications, tests=TESTS):
    """Each test's width for `rivals` over the first test's, in the same samples."""
    search = functools.partial(dg.confidence_set, game, names="rivals")
    searches = {str(test): functools.partial(search, **test) for test in tests}
    found = study(design, searches, n_markets, replications).intervals
    first, *rest = (_spans(found[label])[:, 0] for label in searches)
    for test, own in zip(tests[1:], rest, strict=True):
        ratios = (own / first)[np.isfinite(own + first) & (own * first > 0)]
        error = ratios.std(ddof=1) / len(ratios) ** 0.5
        print(f"{test} over {tests[0]}: mean {ratios.mean():.3f} ({error:.3f}) in {len(ratios)}")


def six_firms():
    """Many more inequalities than three firms have. It has no market effect, to save time."""
    whole = dg.designs.many_firm_entry()
    game = dg.CompleteInformationGame(whole.game.payoff, "action", pure=True)
    return dg.designs.Design(whole.sampler, game), game


def sizes(replications):
    """How often each test rejects the whole true point, which is stricter than one name's set."""
    designs, game = datasets.three_firms()
    design = designs["least profitable"]
    held = {"rivals": (-1 - 1e-6, -1 + 1e-6)}
    fixed = {name: x for name, x in design.params.items() if name != "rivals"}
    search = functools.partial(dg.confidence_set, game, fixed=fixed, bounds=held, starts=1)
    study(
        design, {str(test): functools.partial(search, **test) for test in TESTS}, 1000, replications
    )


def coin(replications, **options):
    design, game = datasets.coin()
    search = functools.partial(dg.confidence_set, game, names="rivals")
    study(design, search, 2000, replications, **options)


def accuracy(tiny):
    if tiny:
        design = dg.designs.two_player_entry()
        search = functools.partial(dg.profile_intervals, design.estimator, names="rivals")
        return study(design, search, 400, 2)
    two_airlines()
    walmart()
    incumbent(230, 200)
    incumbent(5000, 8)
    ridge(300)
    for rule in datasets.three_firms()[0]:
        three_firms(rule, 200)
    designs, game = datasets.three_firms()
    widths(designs["least profitable"], game, 5000, 20)
    widths(*six_firms(), 2000, 6, TESTS[:2])
    sizes(400)
    coin(19)


def simulated_bounds(markets, params, draws=100):
    """One evaluation of Ciliberto and Tamer's criterion, as a researcher writes it."""
    terms, (n, size) = np.asarray(markets.covariates)[:, :, 1:], markets.actions.shape
    random = np.random.default_rng(0)
    own, common = random.normal(size=(n, draws, size)), random.normal(size=(n, draws, 1))
    profiles = np.array(list(itertools.product([False, True], repeat=size)))
    seen = np.all(np.asarray(markets.actions)[:, None] == profiles[None], axis=2)

    def objective():
        alone = (params[:size] + terms @ params[size:-2])[:, None] + own + params[-1] * common
        # Each firm's best reply to each number of rivals, worked out once for all profiles.
        wants = [[alone[..., i] + params[-2] * k > 0 for k in range(size)] for i in range(size)]
        holds = np.ones((len(profiles), n, draws), bool)
        for held, acts in zip(holds, profiles, strict=True):
            for i, acting in enumerate(acts):
                held &= wants[i][acts.sum() - acting] == acting
        upper, lower = holds.mean(2).T, (holds & (holds.sum(0) == 1)).mean(2).T
        return np.sum(np.minimum(seen - lower, 0) ** 2 + np.maximum(seen - upper, 0) ** 2)

    return objective


def speed(tiny):
    if tiny:
        markets = dg.designs.many_firm_entry(n_firms=2).draw(0, 20)
        return print(f"A simulator's criterion: {simulated_bounds(markets, np.ones(6))():.1f}")
    if not (found := datasets.pure_airlines()):
        return
    markets, game = found
    ours = seconds(lambda: print(dg.confidence_set(game, markets, "rivals", best_fit=True)))
    estimator = dg.MaximumLikelihood(game)
    fit = jax.block_until_ready(estimator.fit(markets))
    one = seconds(lambda: estimator.fit(markets), 3)
    theirs = 10_000 * seconds(simulated_bounds(markets, np.asarray(fit.estimates)), 5)
    print(
        f"Airlines: {ours:.0f} s with compilation; {ours / one:.0f} likelihood fits; "
        f"10,000 simulations / ours {theirs / ours:.0f} ({theirs / 10:.0f} ms each)"
    )
