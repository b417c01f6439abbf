"""Many firms under complete information: coverage, real data, and the script that it replaces."""

import jax
import numpy as np
from scipy import optimize

import diffgames as dg
from benchmarks import datasets
from benchmarks.harness import in_rotation, mean, seconds


def coverage(rivals, replications):
    design = dg.designs.many_firm_entry(rivals)
    print(dg.monte_carlo(design, n_markets=2000, replications=replications, key=0), flush=True)


def proportional(replications):
    """The test of proportional thresholds, which they are at an income of 0."""
    design = dg.designs.like_firms()

    def test(fit, markets):
        return dg.entry_thresholds(fit, markets.with_term("income", lambda _: 0.0), "people").test

    options = dict(n_markets=400, replications=replications, key=0, test=test)
    print(dg.monte_carlo(design, design.estimator, **options))


def accuracy(tiny):
    proportional(4 if tiny else 1000)
    if tiny:
        return
    for more in ("", " + marketpresence{player}"):
        if found := datasets.pure_airlines(more):
            print(dg.MaximumLikelihood(found[1]).fit(found[0]), flush=True)
    coverage(-0.5, 200)
    coverage(0.3, 200)


def frequency_simulator(markets, seed, draws=100):
    """Minus the log-likelihood as a researcher writes it, for a priority in the players' order."""
    terms, actions = np.asarray(markets.covariates)[:, :, 1:], np.asarray(markets.actions) > 0
    (n, size), random = actions.shape, np.random.default_rng(seed)
    own, common = random.normal(size=(n, draws, size)), random.normal(size=(n, draws, 1))

    def objective(params):
        rivals = -abs(params[-2])  # a clip at 0 would leave a flat half, in which the search ends
        alone = (params[:size] + terms @ params[size:-2])[:, None] + own + params[-1] * common
        # Berry's count: at least k enter if at least k firms profit among k.
        number = sum((alone + rivals * k > 0).sum(2) > k for k in range(size))[..., None]
        sure = alone + rivals * number > 0
        marginal = (alone + rivals * (number - 1) > 0) & ~sure
        room = number - sure.sum(2, keepdims=True)
        played = sure | (marginal & (marginal.cumsum(2) <= room))
        hits = (played == actions[:, None]).all(2).sum(1)
        return -np.log(np.maximum(hits, 0.5) / draws).sum()

    return objective


def against_script():
    if not (found := datasets.pure_airlines()):
        return
    markets, game = found
    estimator = dg.MaximumLikelihood(game)
    first, fit = seconds(lambda: estimator.fit(markets)), estimator.fit(markets)
    objective, estimates = frequency_simulator(markets, 0), np.asarray(fit.estimates)
    (start,) = game.starting_games(markets, {})
    start = start.with_params({"rivals": -0.5, "market_effect": 1.0}).param_vector()
    result = optimize.minimize(objective, start, method="Nelder-Mead")
    ours, one = in_rotation(lambda: estimator.fit(markets), lambda: objective(estimates))
    print(
        f"Airlines: script / ours {result.nfev * one / ours:.0f} ({ours:.2f} s, first call "
        f"{first:.0f} s; {result.nfev} evaluations of {one * 1e3:.0f} ms)"
    )
    result.x[-2:] = -abs(result.x[-2]), abs(result.x[-1])
    gaps = np.abs(result.x - estimates) / fit.std_errors
    print(
        f"  {result.message} `rivals` {result.x[-2]:.3f}; up to {gaps.max():.1f} errors from ours"
    )
    errors = [-frequency_simulator(markets, k)(estimates) - fit.log_likelihood for k in range(20)]
    print(f"  Its log-likelihood is off by {mean(errors)}, with a spread of {np.std(errors):.1f}")


def by_firms(sizes, n_markets):
    """The likelihood and its gradient, where rivals lower profits."""
    times = []
    for size in sizes:
        design = dg.designs.many_firm_entry(-0.5, size)
        markets, truth = design.draw(0, n_markets), design.game.param_vector()

        def total(vector, markets, game=design.game):
            return game.with_vector(vector).block_log_likelihoods(markets.rows()).sum()

        run = jax.jit(jax.value_and_grad(total))
        times.append(seconds(lambda given=(run, truth, markets): given[0](*given[1:]), 5))
        print(
            f"{size} firms: {times[-1] / times[0]:.1f} times ({times[-1] * 1e3:.0f} ms)", flush=True
        )


def speed(tiny):
    if tiny:
        return by_firms((2,), 20)
    against_script()
    by_firms((5, 10, 20), 2000)
