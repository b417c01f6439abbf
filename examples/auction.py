"""From simulated highway bids to markups, and on to what it costs to prepare a bid.

The entry game of four firms takes about a minute, so it runs only with the argument `entry`.
"""

import sys

import jax

import diffgames as dg

with_entry = sys.argv[1:] == ["entry"]
table = dg.designs.procurement_bids(jax.random.key(0), 414, entry=with_entry)
bids = dg.auctions.fit_bids(table, "bid ~ distance + C(large)", auction="auction", firm="firm")
print(bids)

firms = ["A", "B", "C", "D"]
profits = bids.expected_profits(firms).mean(0)
print(f"\nA expects {profits[1, 0, 0, 0, 0]:.1f} against the small firms alone,", end=" ")
print(f"and {profits[1, 1, 1, 1, 0]:.1f} against everyone, in tens of thousands of dollars.")

if with_entry:
    markets = bids.markets(firms)
    game = dg.CompleteInformationGame(dg.auctions.EntryPayoff(markets))
    fit = dg.SimulatedMoments(game, draws=64).fit(markets, jax.random.key(1))
    print(f"\n{fit}\n")
    print(dg.delta_method(fit, lambda params: params["B.bid_cost"] / params["profit_scale"]))
