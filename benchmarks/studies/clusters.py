"""Coverage and size with few clusters, and the size of the likelihood ratio with weights."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri

import diffgames as dg
from benchmarks.harness import cell

SHARED = 0.2  # of the variance of each shock
PROBIT = {"Intercept": 0.2, "x1": 0.5, "x2": 0.0, "x3": 0.0, "x4": 0.0}


def correlated(key, clusters, width, share):
    """Standard normals, with this share of their variance common to a cluster in each way."""
    own, *common = jax.random.normal(key, (3, len(clusters), width))
    ways = clusters.reshape(len(clusters), -1).T
    shared = sum(each[way] for each, way in zip(common, ways, strict=False)) / len(ways) ** 0.5
    return (1 - share) ** 0.5 * own + share**0.5 * shared


def labels(n, numbers):
    """Clusters of equal size, in one way or in two that cross."""
    first = jnp.arange(n) * numbers[0] // n
    return first if len(numbers) == 1 else jnp.stack([first, jnp.arange(n) % numbers[1]], axis=1)


def probit(*numbers):
    """x1 and x2 are the same throughout a cluster, and half of x3's variance is common to it.

    With no `numbers` of clusters, markets are independent and have lognormal weights.
    """

    def sampler(key, n):
        keys, clusters = jax.random.split(key, 5), labels(n, numbers or (n,))
        parts = zip(keys, (2, 1, 1, 1), (1.0, 0.5, 0.0, SHARED), strict=False)
        *terms, shocks = (correlated(own, clusters, width, share) for own, width, share in parts)
        terms = jnp.concatenate([jnp.ones((n, 1)), *terms], axis=1)
        actions = shocks < (terms @ np.array([*PROBIT.values()]))[:, None]
        weights = jnp.exp(0.75 * jax.random.normal(keys[4], (n,)))
        design = dict(clusters=clusters) if numbers else dict(weights=weights)
        return dg.Markets.from_arrays(
            actions, terms[:, None], players=["y"], terms=list(PROBIT), **design
        )

    design = dg.designs.Design(sampler, params={f"y.{name}": x for name, x in PROBIT.items()})
    return design, dg.BayesianGame(dg.LinearPayoff(design.draw(0, 600)), dg.Normal())


def entry(number):
    """The game of two entrants, in clusters that share their size and part of each shock."""
    base = dg.designs.two_player_entry()

    def sampler(key, n):
        keys, clusters = jax.random.split(key, 3), labels(n, (number,))
        sizes = correlated(keys[0], clusters, 1, 1.0)
        markets = base.sampler(keys[1], n).with_term("size", lambda _: sizes)
        acting = base.game.choice_probabilities(markets)[:, :, 1]
        actions = correlated(keys[2], clusters, 2, SHARED) < ndtri(acting)
        return dataclasses.replace(markets.with_actions(actions), clusters=clusters)

    return dg.designs.Design(sampler, params=base.params), base.estimator.game


def dynamic(number):
    """Two firms of a dynamic game, in clusters of like size that share part of each shock."""
    base = dg.designs.dynamic_entry(firms=2)

    def sampler(key, n):
        keys, clusters = jax.random.split(key), labels(n, (number,))
        markets = base.sampler(keys[0], n)
        order = jnp.argsort(markets.covariates[:, 0, 1])
        markets = jax.tree.map(lambda leaf: leaf[order] if leaf.ndim else leaf, markets)
        acting = base.game.choice_probabilities(markets)[:, :, 1]
        actions = correlated(keys[1], clusters, 2, SHARED) < ndtri(acting)
        return dataclasses.replace(markets.with_actions(actions), clusters=clusters)

    game = base.estimator.game
    estimators = {"likelihood": dg.MaximumLikelihood(game), "NPL": dg.PseudoLikelihood(game)}
    return dg.designs.Design(sampler, params=base.params), estimators


def report(label, study):
    print(label)
    for name, run in study.estimators.items():
        if not run.fixed:
            each = [run.statistics(own)["coverage"] for own in run.names]
            lacking = np.isnan(run.std_errors).any(axis=1).sum()
            print(f"  {name}: covers {cell(min(each))} to {cell(max(each))}; none in {lacking}")
    for name, values in study.p_values.items():
        rate, lacking = cell(study.rejection_rate(name)), np.isnan(values).sum()
        print(f"  {name}: rejects {rate}; none in {lacking}", flush=True)


def probits(numbers, size, tiny):
    design, game = probit(*numbers)
    slopes = {name: x for name, x in design.params.items() if name != "y.Intercept"}
    estimators = {"likelihood": dg.MaximumLikelihood(game)}
    tests = {"Wald, 4": lambda fits: dg.wald(fits["likelihood"], slopes)}
    if not tiny:
        estimators["GMM"] = dg.GMM(game)
        estimators["two-step"] = dg.PseudoLikelihood(game, steps=1)
        tests["Wald, 4, GMM"] = lambda fits: dg.wald(fits["GMM"], slopes)
        for held in (["y.x2"], ["y.x2", "y.x3", "y.x4"]):
            name = f"likelihood ratio, {len(held)}"
            estimators[name] = dg.MaximumLikelihood(game, fixed=dict.fromkeys(held, 0.0))
            tests[name] = lambda fits, name=name: dg.likelihood_ratio_test(
                fits[name], fits["likelihood"]
            )
    label = f"{' by '.join(map(str, numbers))} clusters" if numbers else "weights"
    report(f"Probit, {label}", dg.monte_carlo(design, estimators, test=tests, **size))


def entries(number, size):
    design, game = entry(number)
    estimators = {
        "likelihood": dg.MaximumLikelihood(game),
        "GMM": dg.GMM(game),
        "two-step": dg.PseudoLikelihood(game, steps=1),
        "NPL": dg.PseudoLikelihood(game),
        "EPL": dg.EfficientPseudoLikelihood(game),
        "minimum distance": dg.SieveMinimumDistance(game),
    }
    report(f"Entry game, {number} clusters", dg.monte_carlo(design, estimators, **size))


def accuracy(tiny):
    size = dict(n_markets=600, replications=2 if tiny else 2000, key=0)
    if tiny:
        return probits((10,), size, tiny)
    for numbers in ((10,), (30,), (10, 30), ()):
        probits(numbers, size, tiny)
    size["replications"] = 1000
    entries(10, size)
    report("Dynamic game, 10 clusters", dg.monte_carlo(*dynamic(10), **size))
