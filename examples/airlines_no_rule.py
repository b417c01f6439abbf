"""Ciliberto and Tamer's (2009) six airlines, with no rule for selecting among equilibria.

The data reject every value of this short specification, so it reports the values that fit best.
That takes a few minutes. The argument `quick` gives a rough answer from a tenth of the routes, with
the market effect's deviation fixed at 1 and rivals that lower profits.
"""

import os
import sys

import pandas as pd

import diffgames as dg

folder = os.environ.get("DIFFGAMES_REFERENCE") or sys.exit("Set DIFFGAMES_REFERENCE first.")
table = pd.read_stata(f"{folder}/data/ciliberto_tamer2009_airlines/CilibertoTamerEconometrica.dta")
nodes, options = 32, {}
if "quick" in sys.argv:
    table, nodes = table[::10], 6
    options = dict(fixed={"market_effect": 1.0}, bounds={"rivals": (None, 0.0)}, starts=1)
routes = dg.Markets.from_table(
    table,
    "airline{player} ~ marketsize + marketdistance + mindistancefromhub{player}",
    players=["AA", "DL", "UA", "AL", "LCC", "WN"],
)
payoff = dg.LinearPayoff(routes, shared=[*routes.terms[1:], "rivals"])
game = dg.CompleteInformationGame(payoff, "action", pure=True, market_effect=True, nodes=nodes)
print(dg.confidence_set(game, routes, ["rivals"], best_fit=True, **options))
