"""Low-cost carriers and other airlines, as in Chen, Christensen and Tamer (2018).

The routes are Kline and Tamer's (2016). The argument `eight` lets the selection rule differ in each
of the eight cells, some of whose shares then lie at 0 or 1.
"""

import os
import sys

import jax.numpy as jnp
import pandas as pd

import diffgames as dg

folder = os.environ.get("DIFFGAMES_REFERENCE") or sys.exit("Set DIFFGAMES_REFERENCE first.")
table = pd.read_csv(f"{folder}/data/kline_tamer2016_airlines/airlines.csv")
terms = ["size", "presence_OA", "presence_LCC"]
table[terms] = 1 * (table[terms] > table[terms].median())
formula = "{player} ~ size + presence_{player}"
routes = dg.Markets.from_table(table, formula, players=["OA", "LCC"], keep=terms)
rule = dg.LogitSelection(
    ["favours[OA]"], dg.sieves.Cells(routes, terms) if "eight" in sys.argv else ()
)
game = dg.CompleteInformationGame(
    dg.LinearPayoff(routes), "action", rule, pure=True, market_effect=True
)

# The authors' shocks have a variance of 1 with the market effect, and a correlation of rho.
names = {
    "OA": lambda p: p["OA.rivals"] / jnp.hypot(1, p["market_effect"]),
    "LCC": lambda p: p["LCC.rivals"] / jnp.hypot(1, p["market_effect"]),
    "rho": lambda p: 1 - 1 / (1 + p["market_effect"] ** 2),
}
print(dg.profile_intervals(dg.MaximumLikelihood(game, covariance="hessian"), routes, names))
