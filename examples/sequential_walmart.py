"""Who moves first, Walmart or Kmart? Three sets of orders on Jia's (2008) data for 1997.

Yoon (2020, Table 5) fits the same models by minimum distance on a sieve that the paper does not
state. The terms that move only one chain are weak here, so the criterion matters, the likelihood
has several optima, and the estimates differ from that table. Name models as arguments to fit fewer.
"""

import os
import sys

import diffgames as dg

MODELS = {
    "simultaneous": (["WalMart = Kmart"], (-0.9934, -0.6866)),
    "sequential": (["WalMart > Kmart", "Kmart > WalMart"], (-1.8410, -1.4281)),
    "all": ("all", (-2.2053, -2.6667)),
}

folder = os.environ.get("DIFFGAMES_REFERENCE") or sys.exit("Set DIFFGAMES_REFERENCE first.")
terms = "population + SPC + urban + smallstores"
markets = dg.Markets.from_table(
    f"{folder}/data/jia2008_walmart_kmart/XMat_1997.csv",
    [f"WalMart ~ {terms} + dWMart", f"Kmart ~ {terms} + dKmart"],
    keep=["MidWest", "southern"],
)
regions = dg.sieves.Cells(markets, ["MidWest", "southern"])
for model in sys.argv[1:] or MODELS:
    orders, published = MODELS[model]
    game = dg.SequentialGame(
        dg.LinearPayoff(markets), orders, None if model == "simultaneous" else regions
    )
    fit = dg.MaximumLikelihood(game).fit(markets)
    print(fit, f"Table 5 has rivals of {published}.", sep="\n")
    shares = fit.game.order_probabilities(markets)
    midwest, south = markets.columns["MidWest"] == 1, markets.columns["southern"] == 1
    for region, inside in {"Midwest": midwest, "South": south, "Other": ~midwest & ~south}.items():
        print(f"Shares of {game.orders} in {region}:", shares[inside][0].round(3))
    print("When Kmart's probability of entry rises by 10 points, at the mean terms:")
    print(dg.rival_response(fit, markets, "Kmart", 0.1), end="\n\n")
