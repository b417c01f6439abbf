"""Do wholesale clubs keep each other out? The panel of Dearing and Blevins (2025)."""

import os
import sys

import pandas as pd

import diffgames as dg

folder = os.environ.get("DIFFGAMES_REFERENCE") or sys.exit("Set DIFFGAMES_REFERENCE first.")
folder += "/data/dearing_blevins2025_wholesale_clubs"

panel = dg.Markets.from_table(
    f"{folder}/clubstore_county.csv",
    "active{player} ~ pop",
    players=["1", "2", "3"],
    market="market",
    period="year",
    previous="lactive{player}",
)
moves = pd.read_csv(f"{folder}/size_transition_counts.csv", index_col=0)
states = dg.States(panel, moving=["pop"], transition=moves.div(moves.sum(axis=1), axis=0))
payoff = dg.LinearPayoff(panel, shared=["pop", "rivals"], rivals="log")
game = dg.DynamicGame(payoff, states, discount=0.95)

fit = dg.EfficientPseudoLikelihood(game).fit(panel)
print(dg.table({"EPL": fit, "NPL": dg.PseudoLikelihood(game).fit(panel)}))

print("\nWithout competition, from each county's state in 2010:")
alone = dg.counterfactual(fit, panel, params={"rivals": 0.0}, periods=12, start="first")
print(alone)
dg.plot.paths(alone).savefig("wholesale_clubs.png")
