"""Walmart and Kmart with no assumption on the law of their shocks. The data are Jia's (2008)."""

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
# Every coefficient is in units of log population.
payoff = dg.LinearPayoff(markets, shared=["population", "SPC", "urban", "rivals"])
fit = dg.PairwiseDifference(unit="population", payoff=payoff).fit(markets)
print(fit, end="\n\n")
print(dg.specification_test(fit, markets, key=jax.random.key(0)))
