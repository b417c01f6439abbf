"""From simulated highway bids to markups, and on to what it costs to prepare a bid.

It follows Tables 5 to 8 of Bajari, Hong and Ryan (2010). The entry game of four firms takes about a
minute, so it runs only with the argument `entry`.
"""

import sys

import jax
import jax.numpy as jnp
import pandas as pd

import diffgames as dg

firms = ["A", "B", "C", "D"]
table = pd.DataFrame(dg.designs.procurement_bids(jax.random.key(0), 414))

print("Table 5: bids over the engineer's estimate")
formulas = {"distance": "bid ~ distance", "and firms": "bid ~ distance + C(large)"}
columns = dict(auction="auction", firm="firm")
stages = {label: dg.auctions.fit_bids(table, each, **columns) for label, each in formulas.items()}
print(dg.table({label: each.regression for label, each in stages.items()}))
print("R-squared:", *(f"{each.r_squared:.3f}" for each in stages.values()))

print("\nTable 6: a logit of whether a large firm bids")
large = table[table.firm.isin(firms)].assign(entered=lambda rows: rows.bid.notna())
logits = {}
for label, terms in {"I": "distance", "II": "distance + C(firm)"}.items():
    choices = dg.Markets.from_table(large, f"entered ~ {terms}", cluster="auction")
    logits[label] = dg.MaximumLikelihood(dg.BayesianGame(dg.LinearPayoff(choices))).fit(choices)


class GivenTheNumber(dg.AbstractGame):
    """A conditional logit: given how many bid, the auction's own effect drops out."""

    payoff: dg.LinearPayoff

    def play(self, market):
        alike = jnp.indices((2,) * len(firms)).sum(0) == market.actions.sum()
        return jax.nn.softmax(self.payoff.table(market).sum(-1), axis=None, where=alike)


by_auction = dg.Markets.from_table(large, "entered ~ distance", market="auction", player="firm")
within = GivenTheNumber(dg.LinearPayoff(by_auction, shared=["distance", "rivals"]))
absorbed = {"A.Intercept": 0.0, "rivals": 0.0}
logits["Auctions' effects"] = dg.MaximumLikelihood(within, fixed=absorbed).fit(by_auction)
print(dg.table(logits))

print("\nTable 7: margins")
bids = stages["and firms"]
print(pd.Series(bids.markups).describe().round(4).to_string())
profits = bids.expected_profits(firms).mean(0)
print(f"A expects {profits[1, 0, 0, 0, 0]:.1f} against the small firms alone,", end=" ")
print(f"and {profits[1, 1, 1, 1, 0]:.1f} against everyone, in tens of thousands of dollars.")

if sys.argv[1:] == ["entry"]:
    markets = bids.markets(firms)
    game = dg.CompleteInformationGame(dg.auctions.EntryPayoff(markets))
    both = dg.auctions.TwoStage(dg.SimulatedMoments(game, draws=64), bids)
    fit = both.fit(markets, jax.random.key(1))
    print(f"\nTable 8\n{fit}\n")
    print(dg.delta_method(fit, lambda params: params["B.bid_cost"] / params["profit_scale"]))
