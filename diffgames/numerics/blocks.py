"""Work on rows a block at a time, so that memory and cache misses do not grow with the data."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

BLOCK = 4096


def _split(rows: PyTree, size: int) -> tuple[PyTree, int]:
    """Rows in blocks of one shape, padded with the last row, and how many rows are real."""
    n = jax.tree.leaves(rows)[0].shape[0]
    blocks = -(-n // size)
    size = -(-n // blocks)

    def cut(leaf: Array) -> Array:
        padding = [(0, blocks * size - n)] + [(0, 0)] * (leaf.ndim - 1)
        return jnp.pad(leaf, padding, mode="edge").reshape(blocks, size, *leaf.shape[1:])

    return jax.tree.map(cut, rows), n


def _join(blocks: PyTree, n: int) -> PyTree:
    def merge(leaf: Array) -> Array:
        return leaf.reshape(leaf.shape[0] * leaf.shape[1], *leaf.shape[2:])[:n]

    return jax.tree.map(merge, blocks)


def map_rows(function: Callable[[Any], Any], rows: PyTree, size: int = BLOCK) -> PyTree:
    """`jax.vmap(function)(rows)`. Unlike `lax.map`, it compiles no second copy for a remainder."""
    return map_blocks(jax.vmap(function), rows, size)


def map_blocks(function: Callable[[Any], Any], rows: PyTree, size: int = BLOCK) -> PyTree:
    """`function(rows)`, for a function whose results each depend on their own row alone."""
    if jax.tree.leaves(rows)[0].shape[0] <= size:
        return function(rows)
    blocks, n = _split(rows, size)
    return _join(jax.lax.map(function, blocks), n)


def sum_blocks(
    function: Callable[[Any, Float[Array, " block"]], tuple[PyTree, PyTree]],
    rows: PyTree,
    mass: Float[Array, " rows"],
    size: int = BLOCK,
) -> tuple[PyTree, PyTree]:
    """Apply `function(rows, mass) -> (totals, per_row)` by blocks. Padding gets a mass of 0."""
    if len(mass) <= size:
        return function(rows, mass)
    (blocks, masses), n = _split((rows, mass), size)
    masses = jnp.where(jnp.arange(masses.size).reshape(masses.shape) < n, masses, 0.0)
    totals, per_row = jax.lax.map(lambda block: function(*block), (blocks, masses))
    return jax.tree.map(lambda leaf: leaf.sum(0), totals), _join(per_row, n)
