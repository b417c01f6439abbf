"""Six airlines that see each other's shocks, on Ciliberto and Tamer's (2009) routes.

The argument `presence` adds each airline's presence at the route's ends, which turns the effect of
rivals positive. The argument `count` uses only the number of airlines, as Berry (1992) does.
"""

import os
import sys

import diffgames as dg

folder = os.environ.get("DIFFGAMES_REFERENCE") or sys.exit("Set DIFFGAMES_REFERENCE first.")
airlines = ["AA", "DL", "UA", "AL", "LCC", "WN"]
formula = "airline{player} ~ marketsize + marketdistance + mindistancefromhub{player}"
formula += " + marketpresence{player}" * ("presence" in sys.argv)
routes = dg.Markets.from_table(
    f"{folder}/data/ciliberto_tamer2009_airlines/CilibertoTamerEconometrica.dta",
    formula,
    players=airlines,
)
counting = "count" in sys.argv
# A count says little about who is who, so that fit shares the intercept too.
payoff = dg.LinearPayoff(routes, shared=[*routes.terms[not counting :], "rivals"])
game = dg.CompleteInformationGame(
    payoff, "action", dg.Priority(airlines), pure=True, market_effect=True
)
fit = dg.MaximumLikelihood(game, outcome="count" if counting else "profile").fit(routes)
print(fit)
print("\nWithout American:", dg.counterfactual(fit, routes, routes.without("AA")), sep="\n")
