"""The independent units of a sample: a market with all its periods or peers, or else each row."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from diffgames.data.markets import Markets


class Units(NamedTuple):
    """What belongs to a whole unit stands in its first row. A row with no mass is its own unit.

    Attributes:
        order: The rows, by unit and then by period.
        head: Each row's unit's first row.
    """

    order: Int[Array, " markets"]
    head: Int[Array, " markets"]

    @classmethod
    def of(cls, markets: Markets, unbroken: bool = False) -> Self:
        """The units of these markets. An `unbroken` one ends where a period is missing."""
        each = jnp.arange(markets.n_markets)
        if (joined := markets.joined) is None:
            return cls(each, each)
        market = jnp.where(markets.occurrences > 0, joined.market, -1 - each)
        period = jnp.asarray(each if markets.history is None else markets.history.period)
        order = jnp.lexsort((period, market))
        new = jnp.diff(market[order], prepend=market[order[:1]] - 1) != 0
        if unbroken:
            new |= jnp.diff(period[order], prepend=0) != 1
        return cls(order, each.at[order].set(order[jax.lax.cummax(jnp.where(new, each, 0))]))

    @property
    def is_first(self) -> Bool[Array, " markets"]:
        """Which rows begin a unit."""
        return self.head == jnp.arange(len(self.head))

    @property
    def before(self) -> Int[Array, " markets"]:
        """The row before each in its unit, unless it is the first."""
        return self.unsorted(jnp.roll(self.order, 1))

    def reversed(self) -> "Units":
        """The same units, with time running backwards."""
        places = self.unsorted(jnp.arange(len(self.head)))
        last = self.order[jax.ops.segment_max(places, self.head, len(self.head))[self.head]]
        return Units(self.order[::-1], last)

    def totals(self, values: Float[Array, "markets ..."]) -> Float[Array, "markets ..."]:
        """Each unit's sum in its first row, and 0 in the others."""
        return jax.ops.segment_sum(values, self.head, len(self.head))

    def earlier(self, values: Float[Array, "markets ..."]) -> Float[Array, "markets ..."]:
        """For each row, the sum over its unit's earlier periods."""
        before = self.unsorted(jnp.cumsum(values[self.order], axis=0) - values[self.order])
        return before - before[self.head]

    def unsorted(self, values: Float[Array, "markets ..."]) -> Float[Array, "markets ..."]:
        """Values that are in `order`, in the order of the rows."""
        return values[jnp.zeros_like(self.order).at[self.order].set(jnp.arange(len(self.order)))]
