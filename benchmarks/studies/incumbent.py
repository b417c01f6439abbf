"""The incumbent and its entrants: GMM, the test of a strategic incumbent, and rationalizability."""

import numpy as np
from scipy import linalg, optimize, special

import diffgames as dg
from benchmarks.harness import cell, seconds

EFFECTS = ("quality", "share.entrants", "incumbent_share", "rivals")


def published(game):
    moments = dg.incumbent.published_moments
    return dg.GMM(game, moments=moments, first_weight="identity", starts=1, max_steps=40)


def rationalizability(replications):
    wrong = dg.designs.incumbent_wrong_beliefs()
    truth = wrong.estimator.game.with_params(wrong.params)
    distant = truth.with_params({"Intercept": 0.0})
    tests = {
        "the truth": lambda markets: dg.incumbent.inequality_test(truth, markets),
        "Intercept = 0": lambda markets: dg.incumbent.inequality_test(distant, markets),
    }
    print("Wrong but rationalizable beliefs")
    print(dg.monte_carlo(wrong, n_markets=1000, replications=replications, key=0, test=tests))


def estimates(label, n, replications):
    design = dg.designs.incumbent_entry()
    estimator = design.estimator if label == "default" else published(design.estimator.game)
    study = dg.monte_carlo(design, estimator, n_markets=n, replications=replications, key=0)
    print(f"\n{label}, n = {n}: {(~study.converged).sum()} of {replications} failed")
    for name in EFFECTS:
        found = study.statistics(name)
        shown = (f"{s} {cell(found[s])}" for s in ("bias", "rmse", "median_error", "coverage"))
        print(f"  {name:16}", *shown, flush=True)


def strategic_incumbent(excess, replications):
    tests = {
        "with costs": dg.incumbent_test,
        "without": lambda fit, markets: dg.incumbent_test(fit, markets, variable_costs=False),
    }
    design = dg.designs.incumbent_boundary(excess)
    estimator = dg.GMM(design.estimator.game, max_steps=40)
    study = dg.monte_carlo(
        design, estimator, n_markets=2000, replications=replications, key=0, test=tests
    )
    print(f"\nIncumbent test, excess {excess}: {(~study.converged).sum()} of {replications} failed")
    for name in tests:
        print(f"  {name}: rejects {cell(study.rejection_rate(name))}", flush=True)


def accuracy(tiny):
    rationalizability(2 if tiny else 300)
    if not tiny:
        estimates("default", 5000, 300)
        strategic_incumbent(0.0, 200)
        strategic_incumbent(0.5, 40)
        estimates("published", 5000, 40)
        estimates("default", 230, 100)


def scipy_fit(markets, start):
    """The same two-step criterion, by BFGS with numerical gradients over a vectorised bisection."""
    x, entrants = np.asarray(markets.covariates[:, 0]), np.asarray(markets.actions[:, 0])
    size = np.asarray(markets.columns["potential"])[:, None]
    inverted, others, k = (
        special.logit(np.asarray(markets.columns["share"])),
        size - 1,
        np.arange(5),
    )
    ways, size = special.comb(others, k), size[:, 0]
    terms, scaled = ((v - v.mean(0)) / v.std(0) for v in (x[:, 1:], size))

    def moments(params):
        quality_effect, effect, share_effect, rivals = params[3:]
        quality = inverted - effect * entrants
        alone = x @ params[:3] + quality_effect * quality
        shares = ways * special.expit(quality[:, None] + effect * (k + 1))
        low, high = np.zeros(len(x)), np.ones(len(x))
        for _ in range(40):
            p = (low + high) / 2
            expected = np.sum(
                shares * p[:, None] ** k * (1 - p[:, None]) ** np.maximum(others - k, 0), 1
            )
            above = special.expit(alone + share_effect * expected + rivals * (size - 1) * p) > p
            low, high = np.where(above, p, low), np.where(above, high, p)
        surprise = entrants - size * p
        spread = surprise**2 - size * p * (1 - p) - (1 - 2 * p) * surprise
        first, middle = (special.expit(quality + effect * m) for m in (1, (1 + size) / 2))
        one = np.ones(len(x))
        moved = np.c_[one, scaled, terms, quality, middle] * p[:, None]
        return [
            (surprise, np.c_[one, terms, quality, scaled, first, middle, (size - 1) * p, moved]),
            (spread, np.c_[one, p, p**2, scaled]),
        ]

    def each(params):
        return np.hstack([residual[:, None] * columns for residual, columns in moments(params)])

    def minimise(weight, start):
        def criterion(params):
            total = each(params).sum(0)
            return total @ weight @ total

        return optimize.minimize(criterion, start, method="BFGS").x

    first = minimise(
        linalg.block_diag(*(np.linalg.pinv(z.T @ z) for _, z in moments(start))), start
    )
    return minimise(np.linalg.pinv(each(first).T @ each(first)), first)


def speed(tiny):
    design = dg.designs.incumbent_entry()
    markets = design.draw(0, 300 if tiny else 2000)
    start = np.asarray(design.game._starts(markets, {})[0])
    estimator = dg.GMM(design.estimator.game, starts=1)
    first, fit = seconds(lambda: estimator.fit(markets)), estimator.fit(markets)
    ours, results = seconds(lambda: estimator.fit(markets), 3), []
    theirs = seconds(lambda: results.append(scipy_fit(markets, start)))
    print(f"Largest gap between the estimates: {np.abs(results[0] - fit.estimates).max():.1e}")
    print(f"SciPy / ours: {theirs / ours:.0f} ({ours * 1e3:.0f} ms; first call {first:.1f} s)")
