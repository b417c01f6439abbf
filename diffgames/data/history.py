"""What a row of a panel knows of its market's past."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int


class History(NamedTuple):
    """The terms one period earlier, or NaN where that is not seen, and the row's place."""

    covariates: Float[Array, "markets players terms"]
    market: Int[Array, " markets"]
    period: Int[Array, " markets"]

    @classmethod
    def of(cls, covariates: Array, market: ArrayLike, period: ArrayLike) -> "History":
        """That of rows with these terms."""
        own = cls(covariates, jnp.asarray(market), jnp.asarray(period))
        return own._replace(covariates=own.lagged(covariates, jnp.nan))

    def lagged(self, values: Array, otherwise: Array | float) -> Array:
        """Each row's value one period earlier in its market, where there is such a row."""
        order = jnp.lexsort((self.period, self.market))
        before = order.at[order].set(jnp.roll(order, 1))
        follows = (self.market[before] == self.market) & (self.period[before] == self.period - 1)
        return jnp.where(follows.reshape(-1, *[1] * (values.ndim - 1)), values[before], otherwise)

    def moved(self, old: Array, new: Array, earlier: Array | float) -> "History":
        """After the terms changed from `old` to `new`. Those that had just moved are `earlier`."""
        same, unseen = self.covariates == old, jnp.isnan(self.covariates)
        return self._replace(covariates=jnp.where(unseen, jnp.nan, jnp.where(same, new, earlier)))
