"""Maximum likelihood, two-step, NPL and GMM: coverage, and speed against scripts."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri

import diffgames as dg
from benchmarks import baselines, datasets
from benchmarks.harness import cell, in_rotation, seconds

DESIGNS = {"two players": dg.designs.two_player_entry, "five players": dg.designs.five_player_entry}


def clustered_design():
    """Clusters of 10 markets, with half the variance of sizes and of shocks in common."""
    base = dg.designs.two_player_entry()

    def correlated(key, n, width):
        own, shared = (jax.random.normal(each, (n, width)) for each in jax.random.split(key))
        return (own + shared[jnp.arange(n) // 10]) / 2**0.5

    def sampler(key, n):
        for_markets, for_sizes, for_shocks = jax.random.split(key, 3)
        markets = base.sampler(for_markets, n).with_term(
            "size", lambda _: correlated(for_sizes, n, 1)
        )
        acting = base.game.choice_probabilities(markets)[:, :, 1]
        actions = correlated(for_shocks, n, 2) < ndtri(acting)
        return dg.Markets.from_arrays(
            actions,
            markets.covariates,
            players=markets.players,
            terms=markets.terms,
            clusters=jnp.arange(n) // 10,
        )

    return dg.designs.Design(sampler, params=base.params), base.estimator.game


def coverage(study):
    for label, run in study.estimators.items():
        each = [run.statistics(name)["coverage"] for name in run.names]
        rivals = run.statistics("rivals")
        print(
            f"  {label:10} coverage {cell(min(each))} to {cell(max(each))}; rivals: bias "
            f"{cell(rivals['bias'])}, RMSE {cell(rivals['rmse'])}; failed {(~run.converged).sum()}",
            flush=True,
        )


def accuracy(tiny):
    size = dict(n_markets=1000, replications=2 if tiny else 1000, key=0)
    design, game = clustered_design()
    print("Clusters of 10 markets")
    plain = dg.MaximumLikelihood(game, covariance="hessian")
    coverage(
        dg.monte_carlo(design, {"clustered": dg.MaximumLikelihood(game), "plain": plain}, **size)
    )
    if tiny:
        return
    for label, build in DESIGNS.items():
        design = build()
        game = design.estimator.game
        estimators = {
            "likelihood": dg.MaximumLikelihood(game),
            "two-step": dg.PseudoLikelihood(game, steps=1),
            "NPL": dg.PseudoLikelihood(game),
            "GMM": dg.GMM(game),
        }
        tests = {
            "Wald, all parameters": lambda fits, truth=design.params: dg.wald(
                fits["likelihood"], truth
            ),
            "overidentification": lambda fits: dg.overidentification_test(fits["GMM"]),
        }
        print(label)
        study = dg.monte_carlo(design, estimators, test=tests, **size)
        coverage(study)
        print(*(f"  {name} rejects {cell(study.rejection_rate(name))}" for name in tests), sep="\n")
    if loaded := datasets.walmart():
        result = dg.bootstrap(dg.MaximumLikelihood(loaded[1]), loaded[0], key=0, replications=1000)
        ratios = result.std_errors / result.fit.std_errors
        print(
            f"Walmart, bootstrap / sandwich errors: {ratios.min():.3f} to {ratios.max():.3f}",
            end="",
        )
        print(f" ({1 / 2000**0.5:.3f}); failed {(~result.converged).sum()}")


def one_fit(label, markets, game):
    estimator = dg.MaximumLikelihood(game)
    first, fit = seconds(lambda: estimator.fit(markets)), estimator.fit(markets)
    problem = baselines.Problem.of(markets, fit.names, isinstance(game.shock, dg.Normal))
    found = [baselines.careful_fit(problem)[0]]
    ours, careful, plain = in_rotation(
        lambda: estimator.fit(markets),
        lambda: baselines.careful_fit(problem),
        lambda: found.append(baselines.plain_fit(problem)),
        rounds=3 if markets.n_players == 2 else 1,
    )
    gap = np.max(np.abs(np.array(found) - np.asarray(fit.estimates)) / np.asarray(fit.std_errors))
    print(
        f"{label}: plain / ours {plain / ours:.0f}, careful / ours {careful / ours:.1f} "
        f"({ours * 1e3:.1f} ms; first call {first:.1f} s; estimates within {gap:.0e} errors)",
        flush=True,
    )


def one_study(label, design, replications, sample):
    ours = seconds(
        lambda: dg.monte_carlo(design, n_markets=1000, replications=replications, key=0).estimates
    )
    problems = [
        baselines.Problem.of(design.draw(k, 1000), list(design.params), False)
        for k in range(sample)
    ]
    loop = seconds(lambda: [baselines.plain_fit(problem) for problem in problems]) / sample
    print(
        f"Study, {label}: plain loop / ours {replications * loop / ours:.1f} ({ours:.1f} s in all)",
        flush=True,
    )


def speed(tiny):
    if tiny:
        design = dg.designs.two_player_entry()
        one_fit("Simulated", design.draw(0, 200), design.estimator.game)
        return
    for label, load in (("Walmart and Kmart", datasets.walmart), ("Airlines", datasets.airlines)):
        if loaded := load():
            one_fit(label, *loaded)
    for (label, build), sample in zip(DESIGNS.items(), (30, 8), strict=True):
        one_study(label, build(), 1000, sample)
