"""Markets with few distinct rows, restated as those rows with counts."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from diffgames.data.markets import Markets, taken
from diffgames.inputs import is_concrete

SIZES = (64, 512)  # padded to one of these, so that new samples seldom compile again


def merged(
    markets: Markets, sizes: tuple[int, ...] = SIZES
) -> tuple[Markets, Int[np.ndarray, " markets"]] | None:
    """The distinct markets and each old market's place among them, if that saves much work."""
    n = markets.n_markets
    apart = markets.clusters is None and markets.peers is None
    if n < 16 * sizes[0] or not apart or not is_concrete(markets):
        return None
    parts = (*jax.tree.leaves(markets.rows()), markets.weights)
    rows = np.ascontiguousarray(
        np.hstack([np.asarray(part, float).reshape(n, -1) for part in parts])
    )
    as_bytes = rows.view(f"V{rows[0].nbytes}").ravel()
    _, firsts, places = np.unique(as_bytes, return_index=True, return_inverse=True)
    size = next((size for size in sizes if len(firsts) <= size <= n / 4), None)
    if size is None:
        return None
    few = taken(markets, np.resize(firsts, size))
    counts = np.bincount(places, np.asarray(markets.counts), size)
    return few._replace(counts=jnp.asarray(counts)), places
