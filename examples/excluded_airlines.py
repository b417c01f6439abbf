"""American and Delta on 2,742 routes, with each one's presence at the airports as its own shifter.

The data are Ciliberto and Tamer's (2009).
"""

import os
import sys

import diffgames as dg

folder = os.environ.get("DIFFGAMES_REFERENCE") or sys.exit("Set DIFFGAMES_REFERENCE first.")
markets = dg.Markets.from_table(
    f"{folder}/data/ciliberto_tamer2009_airlines/CilibertoTamerEconometrica.csv",
    "airline{player} ~ marketdistance + marketpresence{player}",
    players=["AA", "DL"],
)
# Every coefficient is in units of presence.
print(dg.ExcludedRegressors(excluded="marketpresence").fit(markets))
