"""A digest of what some columns span, which can prove that one span does not hold another."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from diffgames.arrays import module_for
from diffgames.numerics import lapack

PROBES = 8
ROWS, MOST_COLUMNS = 1024, 128  # a span that lies in another on all rows does so on the first

_PROBES = np.random.RandomState(0).standard_normal((ROWS, PROBES))  # a frozen stream

Digest = Float[Array, "probes probes"]


def digest(
    values: Float[Array, "rows players terms"],
    used: tuple[tuple[bool, ...], ...],
    counted: Bool[Array, " rows"],
) -> Digest:
    """The products of fixed vectors' projections on the `used` columns; NaN if that is in doubt.

    Where one set of columns spans another, its digest less the other's is positive semidefinite.
    """
    xp = module_for(values, counted)
    if not 0 < np.sum(used) <= MOST_COLUMNS or jnp.finfo(values.dtype).bits < 64:
        return xp.full((PROBES, PROBES), np.nan, values.dtype)
    rows = xp.searchsorted(xp.cumsum(xp.asarray(counted)), 1 + np.arange(min(ROWS, len(values))))
    values = xp.asarray(values if xp is np else jax.lax.stop_gradient(values))
    first = values[xp.minimum(rows, len(values) - 1)][:, np.array(used)]
    columns = xp.where((rows < len(values))[:, None] & xp.isfinite(first), first, 0.0)
    probes = _PROBES[: len(columns)]
    columns = columns / xp.maximum(xp.sqrt(xp.sum(columns**2, axis=0)), 1e-300)[None]
    sizes, axes = (np.linalg.eigh if xp is np else lapack.eigh)(columns.T @ columns)
    along = (sizes >= 1e-8)[:, None] * (axes.T @ (columns.T @ probes))
    unclear = xp.any((sizes > 1e-13) & (sizes < 1e-8))  # rounding would decide what the span is
    return xp.where(unclear, np.nan, along.T @ (along / xp.maximum(sizes, 1e-8)[:, None]))


def lies_outside(inner: Digest, outer: Digest) -> bool:
    """Whether two digests prove that some column of the first is not spanned by the second's."""
    gap = np.asarray(outer, float) - np.asarray(inner, float)
    return bool(np.isfinite(gap).all() and np.linalg.eigvalsh(gap)[0] < -1e-3)
