"""The size of the tests between fits."""

import jax
import numpy as np

import diffgames as dg
from benchmarks.harness import mean
from diffgames.numerics import compiled


def accuracy(tiny):
    if tiny:
        return print("The tests check these statistics.\nRun without --tiny for their size.")
    design = dg.designs.two_player_entry()
    game, keys = design.estimator.game, jax.random.split(jax.random.key(0), 1000)
    held = dg.MaximumLikelihood(game, fixed={"rivals": -1.5})
    # The firms are alike, so a game in which one ignores its cost is as wrong as its mirror image.
    alike = design.game.with_params({"B.Intercept": 0.8})
    apart = dg.BayesianGame(dg.LinearPayoff(design.draw(0, 10), ["size", "rivals"]))
    wrong = [dg.MaximumLikelihood(apart, fixed={f"{who}.cost": 0.0}) for who in "AB"]

    def p_values(key):
        markets = design.draw(key, 1000)
        ratio = dg.likelihood_ratio_test(held.fit(markets), design.estimator.fit(markets))
        markets = alike.simulate(markets, jax.random.fold_in(key, 1))
        return ratio.p_value, dg.vuong_test(*(e.fit(markets) for e in wrong), markets).p_value

    report(("Likelihood ratio", "Vuong"), p_values, keys)
    overlap(design, keys)
    boundary(design, keys[:400])


def overlap(design, keys):
    """Each game holds one firm's cost at its true value, so both are true."""
    apart = dg.BayesianGame(dg.LinearPayoff(design.draw(0, 10), ["size", "rivals"]))
    true = [dg.MaximumLikelihood(apart, fixed={f"{x}.cost": design.params["cost"]}) for x in "AB"]

    def p_values(key):
        markets = design.draw(key, 1000)
        return (dg.vuong_test(*(each.fit(markets) for each in true), markets).p_value,)

    report(["Vuong, both games true"], p_values, keys)


def boundary(design, keys):
    effect = dg.MaximumLikelihood(dg.BayesianGame(design.estimator.game.payoff, market_effect=True))

    def p_values(key):
        markets = design.draw(key, 300)
        fits = design.estimator.fit(markets), effect.fit(markets)
        return (dg.likelihood_ratio_test(*fits).p_value,)

    report(["No market effect"], p_values, keys)


def report(labels, p_values, keys):
    found = compiled(lambda keys: jax.lax.map(p_values, keys))(keys)
    for label, values in zip(labels, map(np.asarray, found), strict=True):
        failed = np.isnan(values)
        print(
            f"{label}: rejects {mean(values[~failed] < 0.05)}, with {failed.sum()} failed",
            flush=True,
        )
