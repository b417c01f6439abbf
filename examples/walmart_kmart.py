"""Where would Kmart be without Walmart? The data are Jia's (2008), for 2,065 US counties."""

import os
import sys

import jax

import diffgames as dg

folder = os.environ.get("DIFFGAMES_REFERENCE") or sys.exit("Set DIFFGAMES_REFERENCE first.")
markets = dg.Markets.from_table(
    f"{folder}/data/jia2008_walmart_kmart/jiadata2R.csv",
    [
        "WalMart ~ population + SPC + urban + dBenton + southern",
        "Kmart ~ population + SPC + urban + MidWest",
    ],
)
payoff = dg.LinearPayoff(markets, shared=["population", "SPC", "urban", "rivals"])
estimator = dg.MaximumLikelihood(dg.BayesianGame(payoff, shock=dg.Normal()))
fit = estimator.fit(markets)
print(fit, end="\n\n")

alone = dg.counterfactual(fit, markets, markets.without("WalMart"))
low, high = (markets.n_markets * end for end in alone.conf_int("Kmart"))
print(alone)
print(f"Kmart would be in {markets.n_markets * alone['Kmart']:.0f} more counties", end=" ")
print(f"(95% interval: {low:.0f} to {high:.0f}).\n")

print(dg.marginal_effects(fit, markets, ["population", "dBenton"]), end="\n\n")


def in_log_population(params):
    """How much larger a county must be to make up for a rival."""
    return -params["rivals"] / params["population"]


print(dg.delta_method(fit, in_log_population))
print(
    "Projection interval: {:.3f} to {:.3f}".format(*dg.projection_interval(fit, in_log_population))
)
print(dg.wald(fit, {"rivals": 0.0}), end="\n\n")
print(dg.bootstrap(estimator, markets, key=jax.random.key(0), replications=50))
