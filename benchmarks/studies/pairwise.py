"""Pairwise differences in the designs of Aradillas-Lopez (2012)."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np

import diffgames as dg
from benchmarks.harness import in_own_process, seconds
from diffgames.experiments.designs.pairwise import pairwise_1a, pairwise_1b, pairwise_1c

# The design, the paper's bandwidth constants, and its RMSE of the slope and of rivals at n = 1200.
DESIGNS = {
    "1A": (pairwise_1a, (0.39, 2.37), (0.0873, 0.3721)),
    "1B": (pairwise_1b, (0.5, 2.35), (0.0645, 0.2498)),
    "1C": (pairwise_1c, (0.5, 3.0), (0.0733, 0.3840)),
}


def pooled(run, names):
    """Bias, RMSE and coverage over symmetric parameters, with errors over whole replications.

    A failed replication keeps its last estimate in the bias and RMSE, and never covers.
    """
    places = [run.names.index(name) for name in names]
    errors = run.estimates[:, places] - run.truth[places][None]
    covered = (np.abs(errors) <= 1.96 * run.std_errors[:, places]) & run.converged[:, None]
    (bias, bias_error), (square, square_error), (rate, rate_error) = (
        (each.mean(), each.mean(1).std(ddof=1) / np.sqrt(len(each)))
        for each in (errors, errors**2, covered)
    )
    rmse = np.sqrt(square)
    return (
        f"bias {bias:+.4f} ({bias_error:.4f})  RMSE {rmse:.4f} ({square_error / 2 / rmse:.4f})  "
        f"coverage {rate:.3f} ({rate_error:.3f})  failed {np.sum(~run.converged)}/{len(errors)}"
    )


def report(label, run, paper=None):
    for k, term in enumerate(("v", "rivals")):
        line = f"{label:14} {term:7} {pooled(run, [f'A.{term}', f'B.{term}'])}"
        print(line + (f"  paper's RMSE {paper[k]}" if paper else ""), flush=True)


def rejections(label, study):
    for name in study.p_values:
        rate, error = study.rejection_rate(name)
        failed = np.isnan(study.p_values[name]).sum()
        print(f"{label:14} {name} rejects {rate:.3f} ({error:.3f})  failed {failed}", flush=True)


def with_omitted_square(design, size):
    """The design with `size * (v^2 - 1)` added to each payoff, which the estimator is not told."""

    def sampler(key, n_markets):
        for_markets, for_actions = jax.random.split(key)
        markets = design.sampler(for_markets, n_markets)
        extra = size * (markets.rows()["v"] ** 2 - 1)
        played = design.game.simulate(markets.with_term("w", lambda w: w + extra), for_actions)
        return markets.with_actions(played.actions)

    return dg.designs.Design(sampler, params=design.params)


def both_tests():
    """The two calibrations of the specification test, by label."""

    def test(calibration, fits, markets, key):
        given = dict(key=key, calibration=calibration)
        return dg.specification_test(fits["default"], markets, **given)

    return {
        kind: lambda fits, markets, key, kind=kind: test(kind, fits, markets, key)
        for kind in ("bootstrap", "asymptotic")
    }


def calibrated(constants):
    """The choices that give the paper's tables: they are ours, and not in its text."""
    bandwidth = (constants[0] / 4, constants[1] * 1.06 / 0.9)
    return dg.PairwiseDifference("w", method="published", bandwidth=bandwidth, trim=0.01)


def in_design(name, n, replications):
    build, constants, paper = DESIGNS[name]
    cross = dict(method="published", bandwidth=("cv", constants[1] * 1.06 / 0.9), trim=0.01)
    estimators = {
        "default": build().estimator,
        "stated": dg.PairwiseDifference("w", method="published", bandwidth=constants),
        "calibrated": calibrated(constants),
    }
    if name == "1C":
        estimators["cv"] = dg.PairwiseDifference("w", **cross)
    options = dict(n_markets=n, replications=replications, key=1, test=both_tests())
    study = dg.monte_carlo(build(), estimators, **options)
    for label in estimators:
        report(f"{name} {label}", study[label], paper)
    rejections(name, study)


def with_generated_income():
    """One agent who acts on `w` and on the mean of a noisy `income` given `z`."""

    def sampler(key, n_markets):
        w, z, noise, shock = jax.random.normal(key, (4, n_markets, 1))
        expected = z + jnp.tanh(z)
        covariates = jnp.stack([w, expected + 6 * noise], axis=-1)
        names = dict(players=["A"], terms=["w", "income"], columns={"z": z[:, 0]})
        return dg.Markets.from_arrays((w + 0.8 * expected > shock).astype(int), covariates, **names)

    estimator = dg.PairwiseDifference("w", generated={"income": "z"})
    return dg.designs.Design(sampler, params={"A.income": 0.8}, estimator=estimator)


def first_stages(replications):
    test = both_tests()
    design = with_generated_income()
    options = dict(n_markets=1200, replications=replications, key=1, test=test)
    rejections("generated", dg.monte_carlo(design, {"default": design.estimator}, **options))


def power():
    wrong = with_omitted_square(pairwise_1b(), 0.4)
    options = dict(n_markets=1200, replications=100, key=1, test=both_tests())
    study = dg.monte_carlo(wrong, {"default": dg.PairwiseDifference("w")}, **options)
    rejections("1B + 0.4 v^2", study)


def accuracy(tiny):
    warnings.simplefilter("ignore", dg.DiffgamesWarning)  # the tables count the failures
    if tiny:
        study = dg.monte_carlo(
            pairwise_1a(), calibrated((0.39, 2.37)), n_markets=300, replications=3, key=1
        )
        return report("1A calibrated", next(iter(study.estimators.values())))
    print("n = 1200, both players pooled, simulation errors in brackets")
    for name in DESIGNS:
        in_design(name, 1200, 300)
    power()
    first_stages(300)


def numpy_estimate(actions, w, v, constants=(0.5, 2.35), trim=0.025, kept=None):
    """Equations 3 and 5 on whole n-by-n arrays, without standard errors."""
    n, state = len(w), np.concatenate([w, v], axis=1)

    def quantiles(x, share):
        return np.quantile(x, [share, 1 - share], axis=0, method="inverted_cdf")

    def kernel(x, constant):
        spread = np.minimum(x.std(0), np.diff(quantiles(x, 0.25), axis=0)[0] / 1.34)
        scaled = x / (constant * 0.9 * spread * n**-0.2)
        return np.exp(-sum((column[:, None] - column[None]) ** 2 for column in scaled.T) / 2)

    weights = kernel(state, constants[1])
    beliefs = weights @ actions / weights.sum(1, keepdims=True)
    lower, upper = quantiles(state, trim)
    if kept is None:
        kept = np.all((state >= lower) & (state <= upper), axis=1).astype(float)
    estimates = []
    for own in range(2):
        columns = np.stack([w[:, own], v[:, own], beliefs[:, 1 - own]], axis=1)
        weights = kernel(beliefs[:, own, None], constants[0])
        pulls = (weights @ kept)[:, None] * columns - weights @ (kept[:, None] * columns)
        squares = (kept[:, None] * columns).T @ pulls
        estimates += [1.0, *-np.linalg.solve(squares[1:, 1:], squares[1:, 0])]
    return np.array(estimates)


def speed(tiny):
    n = 300 if tiny else 5000
    markets = pairwise_1a().draw(0, n)
    arrays = [
        np.asarray(x, float)
        for x in (markets.actions, *jnp.unstack(markets.covariates, axis=2)[1:])
    ]
    estimator = dg.PairwiseDifference("w", method="published")
    versions = {"NumPy, estimates only": lambda: numpy_estimate(*arrays)}
    versions["diffgames, with errors"] = lambda: estimator.fit(markets).estimates
    if not tiny:
        only = jax.jit(lambda markets: estimator.fit(markets).estimates)
        versions["diffgames, estimates only"] = lambda: only(markets)
    print(f"The published estimator at n = {n}")
    expected, times = numpy_estimate(*arrays), {}
    for label, version in versions.items():
        np.testing.assert_allclose(version(), expected, atol=1e-8)
        times[label] = seconds(version, 3)
        ratio = times["NumPy, estimates only"] / times[label]
        print(f"{label:26} {times[label]:.3f} s, {ratio:.1f} times as fast as NumPy", flush=True)
    if not tiny:
        printed, peak = in_own_process(
            "from diffgames.experiments.designs.pairwise import pairwise_1a\n"
            "design = pairwise_1a()\n"
            "print(design.estimator.fit(design.draw(0, 20_000)).message)"
        )
        print(f"The default at n = 20,000, with errors: peak {peak:.2f} GB. {printed}")
