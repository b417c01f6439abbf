"""Fits where markets have several equilibria, and the test of correlated residuals."""

import warnings

import numpy as np

import diffgames as dg
from benchmarks import datasets
from benchmarks.harness import cell, constant, mean
from diffgames.estimators import unique


def fits(estimator, design, n_markets, replications):
    return (estimator.fit(design.draw(seed, n_markets)) for seed in range(replications))


def shares(intervals, truths):
    """How often an interval covers, misses and is withheld."""
    low, high = np.transpose(intervals)
    covers, withheld = (low <= truths) & (truths <= high), np.isnan(low + high)
    return f"covered {mean(covers)}, missed {mean(~covers & ~withheld)}, withheld {mean(withheld)}"


def report(label, estimator, design, replications, n_markets=2000):
    done, truth = list(fits(estimator, design, n_markets, replications)), design.params["rivals"]
    errors = [fit["rivals"] - truth for fit in done]
    aside = [fit.diagnostics["set_aside"] / n_markets for fit in done]
    covered = shares([fit.conf_int("rivals") for fit in done], truth)
    print(f"  {label:24} bias {mean(errors)}, {covered}, set aside {mean(aside)}", flush=True)
    return done


def coin(replications):
    print(f"The coin design, 2,000 markets, {replications} replications: rivals")
    design, game = datasets.coin()
    done = report("likelihood", dg.MaximumLikelihood(game), design, replications)
    report("GMM", dg.GMM(game), design, replications)
    path = dg.BayesianGame(game.payoff, selection=dg.BestReplyPath())
    report("BestReplyPath", dg.MaximumLikelihood(path), design, replications)
    ranges(design, game, done)


def ranges(design, game, done):
    print("B's gain from A's absence, and the marginal effect of A's x on A")
    exact = dict(fixed={name: design.params[name] for name in game.param_names()})
    found = {"gain": [], "effect": []}
    for seed, fit in enumerate(done):
        markets = design.draw(seed, 2000)
        played = dg.MaximumLikelihood(design.game, fixed=design.params).fit(markets)
        unnamed = dg.MaximumLikelihood(game, **exact).fit(markets)
        for each in (fit, played, unnamed):
            gain = dg.counterfactual(each, markets, markets.without("A"))
            effect = dg.marginal_effects(each, markets, ["x"])
            for label, result, name in (("gain", gain, "B"), ("effect", effect, "A.x")):
                found[label].append(result.conf_int(name) if each is fit else result.range(name))
    for label, values in found.items():
        intervals, truths, whole = np.moveaxis(np.reshape(values, (-1, 3, 2)), 1, 0)
        contains = (intervals[:, 0] <= whole[:, 0]) & (whole[:, 1] <= intervals[:, 1])
        print(
            f"  {label:7} {shares(intervals, truths[:, 0])}; holds the true range in "
            f"{mean(contains)}; widths {mean(np.ptp(intervals, 1))} and {mean(np.ptp(whole, 1))}"
        )


def near_the_edge(replications):
    print("The coin design with weaker rivals, where multiplicity begins at -4")
    for rivals in (-3.7, -4.2):
        design, game = datasets.coin(rivals)
        report(f"rivals {rivals}", dg.MaximumLikelihood(game), design, replications)


def margins(replications):
    print("The coin design with other margins")
    design, game = datasets.coin()
    for margin in (0.0, 0.05, 0.15):
        with constant(unique, "MARGINS", (margin,)):
            report(f"margin {margin}", dg.MaximumLikelihood(game), design, replications)


def real_data():
    print("Real data, by default")
    for name in datasets.JUMPING:
        if found := datasets.jumping(name):
            markets, game = found
            fit = dg.MaximumLikelihood(game).fit(markets)
            two_step = dg.PseudoLikelihood(game, steps=1).fit(markets)
            rivals, other = (cell((x["rivals"], x.std_error("rivals"))) for x in (fit, two_step))
            print(
                f"  {name:9} rivals {rivals}, by two steps {other}, "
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
        p = np.array([fit.diagnostics["correlation_p_value"] for fit in done])
        print(f"  {label:18} {mean(p < 0.05)}; no test in {np.isnan(p).sum()}", flush=True)


def accuracy(tiny):
    warnings.simplefilter("ignore", dg.DiffgamesWarning)  # the failures are counted
    residual_test(2 if tiny else 1000)
    if not tiny:
        real_data()
        coin(300)
        near_the_edge(300)
        margins(60)
