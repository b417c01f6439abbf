"""What a market's earlier periods say of a type that moves: the forward recursion.

Rows run one after another, market by market. They are cut into stretches that run side by side,
so the work follows the number of rows alone, however long any market is.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from diffgames.data.units import Units

ByType = Float[Array, "markets types"]


class _Row(NamedTuple):
    starts: Bool[Array, "1 stretches"]
    stay: Float[Array, "1 stretches"]
    first: Float[Array, "types stretches"]
    chances: Float[Array, "types stretches"]


def ahead(units: Units, first: ByType, logs: ByType, stay: Float[Array, " markets"]) -> ByType:
    """Each type's probability in each row, given the rows before it.

    Args:
        first: Those probabilities in a row that begins a unit.
        logs: Each row's log-likelihood under each type.
    """
    (n, size), length = logs.shape, math.isqrt(len(logs) - 1) + 1

    def laid(values: Float[Array, "markets columns"]) -> Float[Array, "length columns stretches"]:
        padded = jnp.pad(values[units.order], ((0, -n % length), (0, 0)), "edge")
        return padded.reshape(-1, length, values.shape[1]).transpose(1, 2, 0)

    def advance(law: Float[Array, "origins types stretches"], row: _Row) -> tuple[Array, Array]:
        total, other = law.sum(1, keepdims=True), (1 - row.stay) / (size - 1)
        moved = (row.stay - other)[None] * law + other[None] * total
        law = jnp.where(row.starts[None], row.first[None] * total, moved)
        joint = law * row.chances[None]
        return joint / joint.sum((0, 1), keepdims=True), law[0]

    def cross(law: Float[Array, " types"], matrix: Array) -> tuple[Array, Array]:
        return law @ matrix / jnp.sum(law @ matrix), law

    chances = jnp.exp(logs - jax.lax.stop_gradient(logs.max(1, keepdims=True)))
    rows = _Row(*map(laid, (units.is_first[:, None], stay[:, None], first, chances)))
    # Where each stretch leads from each type tells where the next begins.
    every = jnp.broadcast_to(jnp.eye(size)[..., None], (size, *rows.first.shape[1:]))
    matrices = jax.lax.scan(advance, every, rows)[0].transpose(2, 0, 1)
    begun = jax.lax.scan(cross, jnp.full(size, 1 / size), matrices)[1]
    laws = jax.lax.scan(advance, begun.T[None], rows)[1]
    return units.unsorted(laws.transpose(2, 0, 1).reshape(-1, size)[:n])
