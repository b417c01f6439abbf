"""`where=`: the markets that an estimator or a test is to use."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from diffgames.data import checks
from diffgames.data.errors import DataError, is_concrete
from diffgames.data.markets import Markets

Where = str | ArrayLike | Callable[[Markets], ArrayLike] | None


class Subset(eqx.Module):
    """A 0/1 column's name, a mask, or a `function(markets)` that gives one. None means all."""

    mask: Float[Array, " markets"] | None
    # A name or a function is no array, so `jax.jit` could not take it as a leaf.
    rule: str | Callable[[Markets], ArrayLike] | None = eqx.field(static=True)

    def __init__(self, where: Where) -> None:
        if where is None or isinstance(where, str) or callable(where):
            self.mask, self.rule = None, where
        else:
            self.mask, self.rule = jnp.asarray(checks.floats("where", where)), None

    def of(self, markets: Markets) -> Float[Array, " markets"]:
        """1 in the markets that are picked, and 0 in the rest."""
        if self.mask is None and self.rule is None:
            return jnp.ones(markets.n_markets)
        given: ArrayLike | None = self.mask
        if self.rule is not None:
            given = self.rule(markets) if callable(self.rule) else markets.rows().column(self.rule)
        mask = checks.floats("where", given, (markets.n_markets,))
        if is_concrete(mask) and not (np.isin(mask, (0, 1)).all() and mask.any()):
            raise DataError("where must be true or false in each market, and true in some.")
        return (jnp.asarray(mask) != 0).astype(float)
