"""An entry game whose shocks are skewed, fitted without knowing that."""

import diffgames as dg

design = dg.designs.skewed_entry()
markets = design.draw(0, 1500)
payoff = dg.LinearPayoff(markets, shared=["size", "cost", "rivals"])
game = dg.BayesianGame(payoff, shock=dg.FlexibleShock())
fit = dg.MaximumLikelihood(game, fixed={"cost": -1.0}).fit(markets)
print(fit, f"Truth: {design.params}", sep="\n")
for row in zip(*dg.shock_law(fit, [-1.0, 0.5, 2.0]), strict=True):
    print("P(shock < {:.1f}) = {:.3f} [{:.3f}, {:.3f}]".format(*row))
