"""An entry game whose shocks are skewed, fitted without knowing that."""

import diffgames as dg

design = dg.designs.skewed_entry()
markets = design.draw(0, 1500)
payoff = dg.LinearPayoff(markets, shared=["size", "cost", "rivals"])
game = dg.BayesianGame(payoff, shock=dg.FlexibleShock())
fit = dg.MaximumLikelihood(game, fixed={"cost": -1.0}).fit(markets)
print(fit, f"Truth: {design.params}", sep="\n")
law = dg.shock_law(fit)
for k in (50, 100, 150):
    row = (part[k] for part in (law.costs, law.probabilities, law.low, law.high))
    print("P(shock < {:.2f}) = {:.3f} [{:.3f}, {:.3f}]".format(*row))
