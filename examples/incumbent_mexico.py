"""América Móvil and three entrants in Mexican broadband, June 2019 (data: IFT, INEGI, CONAPO).

This is not the sample of Aradillas-Lopez (2022): it is a year earlier, with other covariates.
Like the paper, it keeps large markets. Shares of 0 or 1 cannot be inverted, and dropping them
selects on entry. Read the overidentification and dispersion tests first: they reject the model, so
what follows them shows the calls and is no finding.

A firm is a potential entrant if it operates anywhere in the state. With all three counted
everywhere, only functional form identifies `rivals`, and the fit does not converge.
"""

import os
import sys

import pandas as pd

import diffgames as dg

folder = os.environ.get("DIFFGAMES_REFERENCE") or sys.exit("Set DIFFGAMES_REFERENCE first.")
table = pd.read_csv(f"{folder}/data/mexico_ift_isp_2019/municipalities.csv")
firms = ["televisa", "megacable", "totalplay"]
table["entrants"] = table[firms].sum(axis=1)
table["potential"] = table.groupby("state")[firms].transform("max").sum(axis=1)
table["share"] = table.america_movil_share
table = table.query("population > 100_000 and 0 < share < 1")

markets = dg.Markets.from_table(
    table, "entrants ~ log(population) + marginalization_index", keep=["share", "potential"]
)
fit = dg.GMM(dg.IncumbentGame(markets, share="share", potential="potential")).fit(markets)
print(fit, end="\n\n")
slopes = dict.fromkeys(markets.terms[1:], 0.0)
print("Do the share and entry depend on one index?", dg.wald(fit, slopes | {"quality": 1.0}))
print(dg.incumbent_test(fit, markets))
print(dg.incumbent_test(fit, markets, variable_costs=False))
print(
    "Entry, if the expected share were 5 points higher:",
    dg.incumbent.belief_shift(fit, markets, 0.05),
)
for outcome, change in dg.incumbent.quality_rise(fit, markets, 0.25, proportional=False).items():
    print(f"Change in {outcome}, if quality were 0.25 higher: {change}")
