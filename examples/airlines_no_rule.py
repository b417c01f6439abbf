"""Ciliberto and Tamer's (2009) six airlines, with no rule for selecting among equilibria.

The data reject every value of this short specification, so it reports the values that fit best.
That takes some minutes. The argument `quick` uses every twentieth route.
"""

import os
import sys

import pandas as pd

import diffgames as dg

folder = os.environ.get("DIFFGAMES_REFERENCE") or sys.exit("Set DIFFGAMES_REFERENCE first.")
table = pd.read_stata(f"{folder}/data/ciliberto_tamer2009_airlines/CilibertoTamerEconometrica.dta")
routes = dg.Markets.from_table(
    table[:: 20 if "quick" in sys.argv else 1],
    "airline{player} ~ marketsize + marketdistance + mindistancefromhub{player}",
    players=["AA", "DL", "UA", "AL", "LCC", "WN"],
)
payoff = dg.LinearPayoff(routes, shared=[*routes.terms[1:], "rivals"])
game = dg.CompleteInformationGame(payoff, "action", pure=True, market_effect=True)
print(dg.confidence_set(game, routes, ["rivals"], best_fit=True))
