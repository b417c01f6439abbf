"""How far exact sums move an estimate, and what a search from fixed starts misses."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np

import diffgames as dg
from benchmarks.harness import in_errors
from diffgames.equilibria import search


def binning():
    design = dg.designs.excluded_biweight()
    plain = design.draw(0, 2500)
    size = 0.3 * np.exp(np.random.default_rng(0).normal(size=(2500, 1)))
    samples = {"as designed": plain, "lognormal": plain.with_term("size", lambda x: 0 * x + size)}
    print("method      size         reported  from exact sums (standard errors)")
    for method in ("orthogonal", "published"):
        for label, blank in samples.items():
            markets = design.game.simulate(blank, 9)
            fit, exact = (
                dg.ExcludedRegressors("cost", method=method, binning=binned).fit(markets)
                for binned in (True, False)
            )
            gap = in_errors(exact, fit)
            print(f"{method:11} {label:12} {fit.diagnostics['binning_error']:8.2f}  {gap:.2f}")


@jax.jit
def counts(game, markets):
    """In each market, how many equilibria the usual starts find, and how many with 600 more."""
    usual = search.starting_beliefs(markets.n_players, 2)
    more = np.vstack([usual, np.random.default_rng(1).beta(0.4, 0.4, (600, markets.n_players))])

    def in_market(market):
        problem = game.belief_problem(market)
        rest = (problem.follow(), problem.system)
        lists = (search.multistart(problem.best_reply, jnp.array(s), *rest) for s in (usual, more))
        return [found.sum() for _, found in lists]

    return jax.lax.map(in_market, markets.rows())


def missed(n_markets, effects):
    random = np.random.default_rng(0)
    print("players  rivals  several  taken for unique  short lists")
    for n_players, values in effects.items():
        x = random.normal(size=(n_markets, n_players))
        markets = dg.Markets.from_arrays(
            np.zeros(x.shape, int),
            np.stack([np.ones_like(x), x], axis=-1),
            players=list("ABCDEF")[:n_players],
            terms=["Intercept", "x"],
            n_actions=2,
        )
        game = dg.BayesianGame(dg.LinearPayoff(markets, [*markets.terms, "rivals"]), dg.Normal())
        for rivals in values:
            params = {"Intercept": -rivals * (n_players - 1) / 2.5, "x": 1.0, "rivals": rivals}
            usual, more = counts(game.with_params(params), markets)
            several, hidden = np.sum(more > 1), np.sum((usual == 1) & (more > 1))
            print(f"{n_players:7}  {rivals:6}  {several:7}  {hidden:16}  {np.sum(usual < more):11}")


def accuracy(tiny):
    if tiny:
        return missed(5, {3: (-6,)})
    with warnings.catch_warnings(action="ignore", category=dg.DiffgamesWarning):
        binning()
    missed(300, {3: (-3, -4, -6), 6: (-3, -6)})
