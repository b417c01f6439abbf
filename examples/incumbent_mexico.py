"""América Móvil and three entrants in Mexican broadband, June 2019 (data: IFT, INEGI, CONAPO).

This is not the sample of Aradillas-Lopez (2022): it is a year earlier, with other covariates.
Like the paper, it keeps large markets. Shares of 0 or 1 cannot be inverted, and dropping them
selects on entry. The fit finds weak identification, and so gives no standard errors. The profile
that its message names needs no identification, and rejects the model.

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
estimator = dg.GMM(dg.IncumbentGame(markets, share="share", potential="potential"))
fit = estimator.fit(markets)
print(dg.Status(int(fit.status)).name, fit.message, sep=": ", end="\n\n")
print(dg.profile_intervals(estimator, markets, ["share.entrants"]))
