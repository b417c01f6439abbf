"""The entry game that comes before the bidding (Bajari, Hong and Ryan, section 5.0.2)."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from diffgames.data import Market, Markets
from diffgames.equilibria import profiles
from diffgames.inputs import DataError
from diffgames.payoffs import AbstractPayoff, Cdf

NUMBER = "auction_number"  # the kept column with a market's place in `Bids.auctions`


def _terms(firms: Sequence[str]) -> list[str]:
    """The term that holds the profits at each profile but the first, such as `profit[A+C]`."""
    entrants = (itertools.compress(firms, row) for row in profiles.all_profiles(len(firms), 2)[1:])
    return [f"profit[{'+'.join(sorted(names))}]" for names in entrants]


def entry_markets(
    firms: Sequence[str],
    actions: Int[ArrayLike, "auctions firms"],
    profits: Float[Array, "auctions profiles firms"],
    **options: Any,
) -> Markets:
    """Markets whose terms are the expected profits."""
    terms, enters = _terms(firms), profiles.all_profiles(len(firms), 2)[1:]
    uses = {firm: list(itertools.compress(terms, enters[:, i])) for i, firm in enumerate(firms)}
    covariates = jnp.swapaxes(profits[:, 1:], 1, 2)
    return Markets.from_arrays(
        actions, covariates, players=firms, terms=terms, uses=uses, n_actions=2, **options
    )


def scaled(markets: Markets, factors: Float[Array, "auctions profiles firms"]) -> Markets:
    """The same auctions with their expected profits multiplied by these."""
    places = np.array([markets.terms.index(term) for term in _terms(markets.players)])
    each = jnp.ones(markets.covariates.shape).at[:, :, places].set(factors[:, 1:].swapaxes(1, 2))
    return markets._replace(covariates=markets.covariates * each)


class EntryPayoff(AbstractPayoff, plain=True):
    """A bidder earns `profit_scale` times its expected profit, less its own `firm.bid_cost`.

    Both are in units of a shock, so `bid_cost / profit_scale` is in the money of the bids.

    >>> auctions = dg.designs.procurement_entry().sampler(jax.random.key(0), 5)
    >>> list(dg.auctions.EntryPayoff(auctions).params)
    ['profit_scale', 'A.bid_cost', 'B.bid_cost', 'C.bid_cost', 'D.bid_cost']
    """

    profit_scale: Float[Array, ""]
    bid_costs: Float[Array, " firms"]
    players: tuple[str, ...] = eqx.field(static=True)

    def __init__(self, markets: Markets) -> None:
        self.players = getattr(markets, "players", ())
        self.check_markets(markets)
        self.profit_scale = jnp.asarray(np.float64(0.0))
        self.bid_costs = jnp.asarray(np.zeros(len(self.players)))

    def realised(self, market: Market, actions: Int[Array, " players"]) -> Float[Array, " players"]:
        columns = np.array([0, *(market.terms.index(term) for term in _terms(self.players))])
        profile = actions @ 2 ** np.arange(len(self.players))[::-1]
        profits = market.covariates[:, jnp.asarray(columns)[profile]]
        return actions * (self.profit_scale * profits - self.bid_costs)

    def param_names(self) -> tuple[str, ...]:
        return ("profit_scale", *(f"{firm}.bid_cost" for firm in self.players))

    def check_markets(self, markets: Markets) -> None:
        alike = isinstance(markets, Markets) and markets.players == self.players
        if not (alike and markets.n_actions == 2 and {*_terms(self.players)} <= {*markets.terms}):
            raise DataError(
                "EntryPayoff needs markets that hold its firms' expected profits. Build them with "
                "dg.auctions.fit_bids(...).markets(firms), and the payoff from those."
            )

    def with_start(self, markets: Markets, cdf: Cdf, given: Mapping[str, Array]) -> Self:
        return self.with_params({name: 0.0 for name in self.param_names() if name not in given})
