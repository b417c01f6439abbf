"""Profit levels off in market size. A linear payoff mistakes that bend for an effect of rivals."""

import jax

import diffgames as dg

design = dg.designs.nonlinear_entry()
markets = design.draw(0, 1500)
linear = dg.BayesianGame(dg.LinearPayoff(markets, shared=["size", "cost", "rivals"]))
neural = dg.BayesianGame(dg.NeuralPayoff(markets, shared=["rivals"]))
fits = [
    dg.MaximumLikelihood(linear).fit(markets),
    dg.CrossFitted(neural).fit(markets, jax.random.key(0)),
]
print(dg.table(fits, names=["rivals"]))
print(f"Truth: {design.params}")
