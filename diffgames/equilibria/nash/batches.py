"""What the solvers share. Their arrays keep games on the last axis, where a CPU is fastest."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, Float, Int, PyTree

from diffgames.numerics import blank_result, device
from diffgames.numerics.blocks import at_once


class Listed(NamedTuple):
    """Points, which of them are equilibria, and the games whose list may not be whole."""

    points: Float[Array, "slots unknowns games"]
    found: Bool[Array, "slots games"]
    doubt: Bool[Array, " games"]


def tie(like: Array) -> float:
    """The share of a player's largest gain below which two payoffs count as equal."""
    return 1e-10 if like.dtype == jnp.float64 else 1e-5


def fold(combine: Callable[[Array, Array], Array], values: Array) -> Array:
    """Reduce the first axis. A short one is written out, so that it fuses with its neighbours."""
    if len(values) <= 16:
        return functools.reduce(combine, list(values))
    reductions: dict[object, Callable[..., Array]] = {
        jnp.add: functools.partial(jnp.sum, dtype=values.dtype),
        jnp.minimum: jnp.min,
        jnp.maximum: jnp.max,
        jnp.logical_and: jnp.all,
        jnp.logical_or: jnp.any,
    }
    return reductions[combine](values, axis=0)


every = functools.partial(fold, jnp.logical_and)
some = functools.partial(fold, jnp.logical_or)
total = functools.partial(fold, jnp.add)
least = functools.partial(fold, jnp.minimum)
most = functools.partial(fold, jnp.maximum)


def stored(compute: Callable[[Array], PyTree], values: Array) -> PyTree:
    """`compute(values)` in a branch that is always taken. XLA must then store the input and
    the result, which it would compute afresh, without vector instructions, inside each use."""
    compute = jax.jit(compute)
    blank = blank_result(compute, values)
    never = (values.ravel()[0] < 0) & (values.ravel()[0] > 1)
    return jax.lax.cond(never, lambda _: blank, compute, values)


def without_repeats(listed: Listed) -> Listed:
    """The list with only the first of any equilibria that coincide."""
    points = jnp.moveaxis(listed.points, 1, 0)
    reach = 1e-7 if points.dtype == jnp.float64 else 1e-3
    close = every(jnp.abs(points[:, :, None] - points[:, None]) < reach)
    earlier = np.triu(np.ones((len(listed.found),) * 2, bool), 1)[:, :, None]
    return listed._replace(found=listed.found & ~some(close & earlier & listed.found[:, None]))


def first_found(found: Bool[Array, "rows games"], slots: int) -> Int[Array, "slots games"]:
    """The rows of the first, second, ... marks; past the last row once they run out."""
    ranks = np.arange(slots, dtype=np.int32)[:, None]

    def locate(counts: Array) -> tuple[Any, Any]:
        """How many whole groups come before each mark, and how many marks those hold."""
        before = [seen[None] <= ranks for seen in itertools.accumulate(counts)]
        held = sum(jnp.where(past, n[None], 0) for past, n in zip(before, counts, strict=True))
        return sum(past.astype(jnp.int32) for past in before), held

    if len(found) <= 16:
        return locate(found.astype(jnp.int32))[0]
    # Marks are packed 32 to a word. The right word is found first, and then its bit by halving.
    bits = jnp.pad(found, ((0, -len(found) % 32), (0, 0))).reshape(-1, 32, found.shape[1])
    words = sum(bits[:, k].astype(jnp.uint32) << k for k in range(32))
    place, held = locate(jax.lax.population_count(words).astype(jnp.int32))
    word = jnp.take_along_axis(words, place, axis=0, mode="clip")
    bit = jnp.zeros_like(word)
    for half in (16, 8, 4, 2, 1):
        below = jax.lax.population_count(word << (32 - half - bit)).astype(jnp.int32)
        bit = jnp.where(below <= ranks - held, bit + half, bit)
    return 32 * place + bit.astype(jnp.int32)


def packed(listed: Listed, slots: int) -> Listed:
    """The equilibria at the front of `slots`. Any that do not fit leave doubt."""
    rows = first_found(listed.found, slots + 1)
    found = rows < len(listed.found)
    if len(listed.found) <= 16:  # written out, this vectorises, which a gather does not
        places = rows[:slots, None]
        points: Any = sum(jnp.where(places == k, p[None], 0.0) for k, p in enumerate(listed.points))
    else:
        points = jnp.take_along_axis(listed.points, rows[:slots, None], axis=0, mode="clip")
    return Listed(points, found[:slots], listed.doubt | found[slots])


def tidied(listed: Listed) -> Listed:
    """A packed list without repeats. Only a degenerate game has any, so most blocks skip this."""

    def tidied() -> Listed:
        return packed(without_repeats(listed), len(listed.found))

    return jax.lax.cond(listed.doubt.any(), tidied, lambda: listed)


def in_blocks(solve: Callable[[Array], PyTree], size: int) -> Callable[[Array], PyTree]:
    """`solve` for games on the first axis, a block at a time, whatever `vmap`s surround it.

    So memory does not grow with the batch, and the games of a block can share their work.
    """

    @custom_vmap
    def over_games(games: Array) -> PyTree:
        count = len(games)
        with device.shared_by(1):  # these are the games of all replications
            blocks = -(-count // at_once(solve, games, size))
        if blocks <= 1:
            return solve(games)
        width = -(-count // blocks)

        def fill(block: Array, results: PyTree) -> PyTree:
            start = jnp.minimum(block * width, count - width)  # the last block overlaps
            solved = solve(jax.lax.dynamic_slice_in_dim(games, start, width))
            put = functools.partial(jax.lax.dynamic_update_slice_in_dim, start_index=start, axis=0)
            return jax.tree.map(put, results, solved)

        shapes = jax.eval_shape(solve, games[:width])
        blank = jax.tree.map(lambda leaf: jnp.zeros((count, *leaf.shape[1:]), leaf.dtype), shapes)
        return jax.lax.fori_loop(0, blocks, fill, blank)

    @over_games.def_vmap
    def _(outer: int, batched: PyTree, games: Array) -> tuple[PyTree, PyTree]:
        solved = over_games(games.reshape(outer * games.shape[1], *games.shape[2:]))
        split = jax.tree.map(lambda leaf: leaf.reshape(games.shape[:2] + leaf.shape[1:]), solved)
        return split, jax.tree.map(lambda _: True, split)

    return over_games
