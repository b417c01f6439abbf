"""Work on rows a block at a time, so that memory and cache misses do not grow with the data.

Callers give the size that suits a CPU's cache. An accelerator takes what its memory holds.
"""

import operator
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from diffgames.arrays import in_numpy
from diffgames.numerics import device

BLOCK = 4096
MOST_JOINED = 512  # a CPU's blocks: they fill a GPU, and leave room for a caller's derivatives


def need_compiling(n_rows: int, scatters: bool = False) -> bool:
    """Whether Python drives, and so many rows are past the one block that NumPy should take.

    NumPy takes all the blocks of work that `scatters`, as XLA's sums by group are slow on a CPU.
    """
    return in_numpy() and n_rows > BLOCK and not scatters


def at_once(function: Callable[[PyTree], PyTree], rows: PyTree, size: int) -> int:
    """How many rows this device should give `function` at once, where a CPU gives it `size`."""
    if not device.is_accelerator():
        return size
    own, n = device.current(), len(jax.tree.leaves(rows)[0])
    if n * own.sharers <= size:
        return size

    def per_row() -> float:
        block = jax.tree.map(lambda x: jax.ShapeDtypeStruct((most, *x.shape[1:]), x.dtype), rows)
        # Half of a replication's share is left for what it holds outside the block.
        return 2 * device.working_bytes(function, block) / most

    most = min(n, size * MOST_JOINED)
    return own.side_by_side(per_row, most)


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


def map_rows(function: Callable[[PyTree], PyTree], rows: PyTree, size: int = BLOCK) -> PyTree:
    """`jax.vmap(function)(rows)`. Unlike `lax.map`, it compiles no second copy for a remainder."""
    return map_blocks(jax.vmap(function), rows, size)


def map_blocks(function: Callable[[PyTree], PyTree], rows: PyTree, size: int = BLOCK) -> PyTree:
    """`function(rows)`, for a function whose results each depend on their own row alone."""
    if len(jax.tree.leaves(rows)[0]) <= (size := at_once(function, rows, size)):
        return function(rows)
    blocks, n = _split(rows, size)
    return _join(jax.lax.map(function, blocks), n)


def map_tasks(function: Callable[[PyTree], PyTree], tasks: PyTree) -> PyTree:
    """`jax.lax.map`, for starts, folds and the like. An accelerator takes them side by side."""
    function = jax.jit(function) if device.current().is_accelerator else function  # traced once
    if (width := at_once(jax.vmap(function), tasks, 1)) == 1:
        return jax.lax.map(function, tasks)
    blocks, n = _split(tasks, width)
    return _join(jax.lax.map(jax.vmap(function), blocks), n)


def sum_blocks(
    function: Callable[[PyTree, Float[Array, " block"]], tuple[PyTree, PyTree]],
    rows: PyTree,
    mass: Float[Array, " rows"],
    size: int | None = BLOCK,
) -> tuple[PyTree, PyTree]:
    """Apply `function(rows, mass) -> (totals, per_row)` by blocks, or with no `size` to all rows
    at once. Padding gets a mass of 0."""
    if size is None or len(mass) <= (size := at_once(lambda x: function(*x), (rows, mass), size)):
        return function(rows, mass)
    if in_numpy():
        return _summed_in_python(function, (rows, mass), size)
    (blocks, masses), n = _split((rows, mass), size)
    masses = jnp.where(jnp.arange(masses.size).reshape(masses.shape) < n, masses, 0.0)
    totals, per_row = jax.lax.map(lambda block: function(*block), (blocks, masses))
    return jax.tree.map(lambda leaf: leaf.sum(0), totals), _join(per_row, n)


def _summed_in_python(
    function: Callable[..., tuple[PyTree, PyTree]], data: tuple[PyTree, Array], size: int
) -> tuple[PyTree, PyTree]:
    # Samples are padded to a multiple of a high power of 2, so these blocks have one shape.
    n = len(data[1])
    size = -(-n // 2 ** ((n - 1) // size).bit_length())
    cuts = (operator.itemgetter(slice(at, at + size)) for at in range(0, n, size))
    totals, per_row = zip(*(function(*jax.tree.map(cut, data)) for cut in cuts), strict=True)
    joined = jax.tree.map(lambda *each: np.concatenate(each), *per_row)
    return jax.tree.map(lambda *each: sum(each), *totals), joined
