"""Products with a sparse square matrix.

XLA adds scattered values slowly, and gathers fast. So each row's entries are summed in bundles
before anything is scattered, and the transpose is stored as a matrix of its own.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

Places = Int[np.ndarray, " entries"]

BUNDLE = 4


class Bundles(NamedTuple):
    """Entries of one row side by side. A spare place has the column after the last."""

    rows: Int[Array, " bundles"]
    columns: Int[Array, "entries bundles"]
    weights: Float[Array, "entries bundles"] | None

    @classmethod
    def of(cls, n: int, rows: Places, columns: Places, weights: np.ndarray | None) -> Self:
        """Those of entries whose rows are in rising order."""
        sizes = np.bincount(rows, minlength=n)
        numbers = -(-sizes // BUNDLE)
        spare = BUNDLE * numbers - sizes
        places = np.arange(len(rows)) + (np.cumsum(spare) - spare)[rows]

        def laid(values: np.ndarray, filler: float) -> Array:
            flat = np.full(BUNDLE * numbers.sum(), filler, values.dtype)
            flat[places] = values
            return jnp.asarray(flat.reshape(-1, BUNDLE).T)

        own = jnp.asarray(np.arange(n, dtype=np.int32).repeat(numbers))
        return cls(own, laid(columns, n), None if weights is None else laid(weights, 0.0))

    def times(self, values: Float[Array, "n ..."]) -> Float[Array, "n ..."]:
        """The product."""
        padded = jnp.concatenate([values, jnp.zeros_like(values[:1])])
        seen = padded.at[self.columns].get(mode="promise_in_bounds", wrap_negative_indices=False)
        if self.weights is not None:
            seen *= self.weights.reshape(*self.weights.shape, *[1] * (values.ndim - 1))
        sums = sum(jnp.unstack(seen), jnp.zeros((), seen.dtype))
        return jax.ops.segment_sum(sums, self.rows, len(values), True, mode="promise_in_bounds")


class Sparse(NamedTuple):
    """A matrix, and its transpose unless it is symmetric. Its entries have no derivatives."""

    own: Bundles
    transposed: Bundles | None

    @classmethod
    def of(cls, n: int, rows: Places, columns: Places, weights: np.ndarray | None) -> Self:
        """That of entries in the order of their rows, and then of their columns."""
        order, given = np.argsort(columns, kind="stable"), (rows, columns, weights)
        swapped = jax.tree.map(lambda each: each[order], (columns, rows, weights))
        symmetric = jax.tree.all(jax.tree.map(np.array_equal, given, swapped))
        return cls(Bundles.of(n, *given), None if symmetric else Bundles.of(n, *swapped))

    def times(self, values: Float[Array, "n ..."]) -> Float[Array, "n ..."]:
        """The product."""
        # This is JAX's one way to state a linear map's transpose that also works under `vmap`.
        maps = (
            lambda _, x, own=own: own.times(x) for own in (self.own, self.transposed or self.own)
        )
        return jax.lax.custom_linear_solve(lambda x: x, jnp.asarray(values), *maps)

    def entries(self, n: int) -> tuple[Places, Places]:
        """The row and the column of each."""
        columns = np.asarray(self.own.columns).T
        return np.asarray(self.own.rows).repeat(np.sum(columns < n, axis=1)), columns[columns < n]
