"""What a market's periods say of a type that moves: the forward and backward recursions.

Rows run one after another, market by market. They are cut into stretches that run side by side,
so the work follows the number of rows alone, however long any market is.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from diffgames.data.units import Units

Each = Float[Array, " markets"]
ByType = Float[Array, "markets types"]


class _Row(NamedTuple):
    starts: Bool[Array, "1 stretches"]
    first: Float[Array, "types stretches"]
    chances: Float[Array, "types stretches"]


def ahead(units: Units, first: ByType, logs: ByType, stay: Float[Array, ""]) -> ByType:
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
        total, other = law.sum(1, keepdims=True), (1 - stay) / (size - 1)
        moved = (stay - other) * law + other * total
        law = jnp.where(row.starts[None], row.first[None] * total, moved)
        joint = law * row.chances[None]
        return joint / joint.sum((0, 1), keepdims=True), law[0]

    def cross(law: Float[Array, " types"], matrix: Array) -> tuple[Array, Array]:
        return law @ matrix / jnp.sum(law @ matrix), law

    rows = _Row(*map(laid, (units.is_first[:, None], first, _chances(logs)[0])))
    # Where each stretch leads from each type tells where the next begins.
    every = jnp.broadcast_to(jnp.eye(size)[..., None], (size, *rows.first.shape[1:]))
    # Reverse mode would otherwise keep several matrices for each row.
    crossed = jax.checkpoint(lambda law, row: (advance(law, row)[0], None))
    matrices = jax.lax.scan(crossed, every, rows)[0].transpose(2, 0, 1)
    begun = jax.lax.scan(cross, jnp.full(size, 1 / size), matrices)[1]
    laws = jax.lax.scan(advance, begun.T[None], rows)[1]
    return units.unsorted(laws.transpose(2, 0, 1).reshape(-1, size)[:n])


def _chances(logs: ByType) -> tuple[ByType, Each]:
    """Each row's likelihoods over its greatest, and the log of that."""
    most = jax.lax.stop_gradient(logs.max(1))
    return jnp.exp(logs - most[:, None]), most


class Smoothed(NamedTuple):
    """Given all of a unit's periods: each type's probability, and that it is the last period's."""

    posterior: ByType
    stayed: Each
    logs: Each  # each row's log-likelihood, given those before it


def smoothed(units: Units, first: ByType, logs: ByType, stay: Float[Array, ""]) -> Smoothed:
    """The chain is the same backwards, so the same recursion says what later periods show."""
    both = jax.tree.map(
        lambda *x: jnp.stack(x), (units, first), (units.reversed(), jnp.ones_like(first))
    )
    before, after = jax.lax.map(lambda own: ahead(own[0], own[1], logs, stay), both)
    chances, most = _chances(logs)
    totals, whole = (jnp.sum(before * chances * x, axis=1) for x in (1.0, after))
    last = (before * chances / totals[:, None])[units.before]
    stayed = stay * jnp.sum(last * chances * after, axis=1) / whole
    return Smoothed(before * chances * after / whole[:, None], stayed, jnp.log(totals) + most)


@jax.custom_jvp
def log_likelihoods(units: Units, first: ByType, logs: ByType, stay: Float[Array, ""]) -> Each:
    """Each unit's, in its first row."""
    return units.totals(smoothed(units, first, logs, stay).logs)


@log_likelihoods.defjvp
def _log_likelihoods_jvp(primals: tuple[PyTree, ...], tangents: tuple[PyTree, ...]) -> PyTree:
    """By Fisher's identity, it moves as the likelihood with the types seen does, on average over
    the posterior. That spares each direction the recursions."""
    units, known = primals[0], smoothed(*primals)

    def complete(first: ByType, logs: ByType, stay: Array) -> Each:
        begun = jnp.sum(known.posterior * jnp.log(first), axis=1)
        moved = known.stayed * jnp.log(stay) + (1 - known.stayed) * jnp.log1p(-stay)
        seen = jnp.sum(known.posterior * logs, axis=1)
        return units.totals(seen + jnp.where(units.is_first, begun, moved))

    return units.totals(known.logs), jax.jvp(complete, primals[1:], tangents[1:])[1]
