"""Good markets attract everyone, so ignoring them hides competition."""

import diffgames as dg

design = dg.designs.market_effect_entry()
markets = design.draw(0, 500)
payoff = dg.LinearPayoff(markets, shared=["Intercept", "size", "cost", "rivals"])
games = {
    "Ignored": dg.BayesianGame(payoff),
    "Modelled": dg.BayesianGame(payoff, market_effect=True),
}
print(dg.table({label: dg.MaximumLikelihood(game).fit(markets) for label, game in games.items()}))
print(f"Truth: {design.params}")
