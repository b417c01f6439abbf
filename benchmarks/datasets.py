"""The reference data sets, each with its game."""

import diffgames as dg
from benchmarks.harness import reference

WALMART_FILE = "data/jia2008_walmart_kmart/jiadata2R.csv"
WALMART_FORMULAS = [
    "WalMart ~ population + SPC + urban + dBenton + southern",
    "Kmart ~ population + SPC + urban + MidWest",
]
WALMART_SHARED = ["population", "SPC", "urban", "rivals"]


def walmart():
    """Markets and game, or None without the data."""
    if path := reference(WALMART_FILE):
        markets = dg.Markets.from_table(path, WALMART_FORMULAS)
        return markets, dg.BayesianGame(dg.LinearPayoff(markets, WALMART_SHARED), dg.Normal())


def airlines():
    """Markets and game, or None without the data."""
    if path := reference("data/ciliberto_tamer2009_airlines/CilibertoTamerEconometrica.csv"):
        markets = dg.Markets.from_table(
            path,
            "airline{player} ~ marketsize + marketdistance + marketpresence{player}"
            " + mindistancefromhub{player}",
            players=["AA", "DL", "UA", "AL", "LCC", "WN"],
        )
        payoff = dg.LinearPayoff(markets, shared=[*markets.terms[1:], "rivals"])
        return markets, dg.BayesianGame(payoff, dg.Normal())
