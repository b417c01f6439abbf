"""How many people support each further tire dealer? The towns of Bresnahan and Reiss (1991)."""

import os
import sys

import diffgames as dg

folder = os.environ.get("DIFFGAMES_REFERENCE") or sys.exit("Set DIFFGAMES_REFERENCE first.")
path = f"{folder}/data/bresnahan_reiss1991_tires/tire_dealers.csv"

towns = dg.Markets.from_table(path, "TIRE ~ log(TPOP) + ELD + PINC")
fit = dg.MaximumLikelihood(dg.SymmetricEntryGame(towns, most=5)).fit(towns)
print(fit, "Thresholds, in thousands of people:", sep="\n\n")
print(dg.entry_thresholds(fit, towns, "TPOP"), end="\n\n")

size = ["TPOP", "OPOP", "NGRW", "PGRW", "OCTY"]
towns = dg.Markets.from_table(path, "TIRE ~ ELD + PINC + LNHDD + FFRAC", keep=[*size, "LANDV"])
game = dg.SymmetricEntryGame(towns, most=5, size=size, costs=["LANDV"])
fit = dg.MaximumLikelihood(game).fit(towns)
print(fit, "Thresholds of the whole size, in the paper's form:", sep="\n\n")
print(dg.entry_thresholds(fit, towns))
