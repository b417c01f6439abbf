"""The incumbent and its entrants: GMM, the test of a strategic incumbent, and rationalizability."""

import dataclasses
import functools

import jax
import numpy as np
from scipy import linalg, optimize, special

import diffgames as dg
from benchmarks.harness import cell, seconds

EFFECTS = ("quality", "share.entrants", "incumbent_share", "rivals")


def published(game, degree):
    moments = functools.partial(dg.incumbent.published_moments, degree=degree)
    return dg.GMM(game, moments=moments, first_weight="identity", starts=1, max_steps=60)


def local_errors(degree, n=5000, large=200_000):
    """The published moments' asymptotic errors at the truth, from one large sample."""
    design = dg.designs.incumbent_entry()
    markets = design.draw(0, large)

    def each(params):
        return dg.incumbent.published_moments(design.game.with_params(params), markets, degree)

    slopes = jax.jit(jax.jacfwd(lambda params: each(params).mean(0)))(design.params)
    jacobian = np.stack(list(slopes.values()), axis=1)
    information = jacobian.T @ np.linalg.solve(np.cov(jax.jit(each)(design.params).T), jacobian)
    errors = dict(zip(slopes, np.sqrt(np.diag(np.linalg.inv(information)) / n), strict=True))
    print("  asymptotic errors:", *(f"{name} {errors[name]:.2f}" for name in EFFECTS), flush=True)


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


def estimates(label, estimator, n, replications):
    tests = {"overidentification test rejects": dg.overidentification_test}
    options = dict(n_markets=n, replications=replications, key=0, test=tests)
    study = dg.monte_carlo(dg.designs.incumbent_entry(), estimator, **options)
    weak = study.status == dg.Status.WEAKLY_IDENTIFIED
    failed = (~study.converged & ~weak).sum()
    print(f"\n{label}, n = {n}: of {replications}, {failed} failed and {weak.sum()} were weak")
    # A weakly identified fit has its estimate, and with no standard errors it counts as a miss.
    run = dataclasses.replace(*study.estimators.values(), status=np.where(weak, 0, study.status))
    for name in EFFECTS:
        found, k = run.statistics(name), study.names.index(name)
        shown = (f"{s} {cell(found[s])}" for s in ("bias", "rmse", "median_error", "coverage"))
        of_all = np.sqrt(np.mean((study.estimates[:, k] - study.truth[k]) ** 2))
        print(f"  {name:16}", *shown, f"rmse with the failed {of_all:.3f}")
    print(*(f"  {name} {cell(study.rejection_rate(name))}" for name in tests), sep="\n", flush=True)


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
        default = dg.designs.incumbent_entry().estimator
        estimates("Default", default, 5000, 300)
        strategic_incumbent(0.0, 300)
        strategic_incumbent(0.5, 50)
        for label, degree, count in (("section 6.2", None, 20), ("quadratic", 2, 60)):
            estimates(f"Published, {label}", published(default.game, degree), 5000, count)
            local_errors(degree)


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
        for_mean = np.c_[one, terms, quality, scaled, first, middle, moved, middle * scaled]
        return [
            (surprise, orthonormal(for_mean), size * p * (1 - p)),
            (
                spread,
                orthonormal(np.c_[one, p, p**2, scaled]),
                2 * size * (size - 1) * (p - p**2) ** 2,
            ),
        ]

    def orthonormal(columns):
        basis, triangle = np.linalg.qr(columns)
        return basis * np.sign(np.diag(triangle))

    def minimise(weight, start):
        def criterion(params):
            total = np.concatenate([residual @ z for residual, z, _ in moments(params)])
            return total @ weight @ total

        return optimize.minimize(criterion, start, method="BFGS").x

    first = minimise(np.eye(sum(z.shape[1] for _, z, _ in moments(start))), start)
    blocks = (np.linalg.inv(z.T @ (variance[:, None] * z)) for _, z, variance in moments(first))
    return minimise(linalg.block_diag(*blocks), first)


def speed(tiny):
    design = dg.designs.incumbent_entry()
    markets = design.draw(0, 300 if tiny else 2000)
    start = np.asarray(design.game.starting_games(markets, {})[0].param_vector())
    estimator = dg.GMM(design.estimator.game, starts=1)
    first, fit = seconds(lambda: estimator.fit(markets)), estimator.fit(markets)
    ours, results = seconds(lambda: estimator.fit(markets), 3), []
    theirs = seconds(lambda: results.append(scipy_fit(markets, start)))
    print(f"Largest gap between the estimates: {np.abs(results[0] - fit.estimates).max():.1e}")
    print(f"SciPy / ours: {theirs / ours:.0f} ({ours * 1e3:.0f} ms; first call {first:.1f} s)")
