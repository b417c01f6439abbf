"""What a row of a panel knows of its market's past."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int


class History(NamedTuple):
    """The terms one period earlier, or NaN where that is not seen, and the row's place."""

    covariates: Float[Array, "markets players terms"]
    market: Int[Array, " markets"]
    period: Int[Array, " markets"]

    def earlier_sums(self, values: Float[Array, " markets"]) -> Float[Array, " markets"]:
        """For each row, the sum of the values in its market's earlier periods."""
        order = jnp.lexsort((self.period, self.market))
        before, market = jnp.cumsum(values[order]) - values[order], self.market[order]
        return values.at[order].set(before - before[jnp.searchsorted(market, market)])

    def moved(self, old: Array, new: Array, earlier: Array | float) -> "History":
        """After the terms changed from `old` to `new`. Those that had just moved are `earlier`."""
        same, unseen = self.covariates == old, jnp.isnan(self.covariates)
        return self._replace(covariates=jnp.where(unseen, jnp.nan, jnp.where(same, new, earlier)))
