"""From a Stata file to a LaTeX table of three estimators. Data: Ciliberto and Tamer (2009)."""

import os
import sys

import diffgames as dg

folder = os.environ.get("DIFFGAMES_REFERENCE") or sys.exit("Set DIFFGAMES_REFERENCE first.")
path = f"{folder}/data/ciliberto_tamer2009_airlines/CilibertoTamerEconometrica.dta"

formula = "airline{player} ~ marketsize + marketpresence{player}"
markets = dg.Markets.from_table(path, formula, players=["AA", "DL", "UA"])
game = dg.BayesianGame(dg.LinearPayoff(markets, shared=["marketsize", "marketpresence", "rivals"]))
estimators = [dg.MaximumLikelihood(game), dg.PseudoLikelihood(game), dg.GMM(game)]
print(dg.table([each.fit(markets) for each in estimators], stars=True).to_latex())
