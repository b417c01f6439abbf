"""Entry when firms know each other's shocks. Does it matter who wins a contested market?"""

import os
import sys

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

# With one shock per firm the likelihood is exact.
for firm in markets.players:
    game = dg.CompleteInformationGame(payoff, shock_per="action", selection=dg.BestFor(firm))
    fit = dg.MaximumLikelihood(game).fit(markets)
    print(f"{firm} first: log-likelihood {fit.log_likelihood:.4f}, rivals {fit['rivals']:.4f}")

print(f"\n{fit}")
