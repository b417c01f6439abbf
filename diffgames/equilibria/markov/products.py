"""Expectations over the profiles of players who act independently, in every state.

A profile's probability is a product over the players. With many, it is applied as two halves, to a
block of states at a time, so no array over both last period's profiles and today's is built.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

Acting = Float[Array, "*states players acting"]
ByProfile = Float[Array, "points #last profiles columns"]
ByState = Float[Array, "points last columns"]

FEW = 64  # profiles, up to which their probabilities are listed
BLOCK = 256  # states


def with_zero(acting: Acting) -> Float[Array, "*states players actions"]:
    """The probabilities of all actions."""
    return jnp.concatenate([1 - acting.sum(-1, keepdims=True), acting], axis=-1)


def weighted(joint: Float[Array, "points last profiles"], values: ByProfile) -> ByState:
    """The mean of the values under these probabilities."""
    if values.shape[1] > 1:
        return jnp.einsum("kla,klac->klc", joint, values)
    return joint @ values[:, 0]


def mean(acting: Float[Array, "points last players acting"]) -> Callable[[ByProfile], ByState]:
    """The linear map from values at each profile to their expectation."""

    def of(values: ByProfile) -> ByState:
        # Values that differ by last profile are as large as the list themselves.
        if values.shape[2] <= FEW or values.shape[1] > 1:
            return weighted(_joint(acting), values)
        return _by_halves(acting, values[:, 0])

    return of


def _joint(acting: Acting) -> Float[Array, "*states profiles"]:
    chances, joint = with_zero(acting), jnp.ones((*acting.shape[:-2], 1), acting.dtype)
    for player in reversed(range(acting.shape[-2])):
        own = jnp.unstack(chances[..., player, :, None], axis=-2)
        joint = jnp.concatenate([chance * joint for chance in own], axis=-1)
    return joint


def _in_blocks(function: Callable[[Array, Array], Array], acting: Acting, values: Array) -> Array:
    """`function(block, values)` for blocks of the states at each point."""
    size, function = acting.shape[1], jax.checkpoint(function, prevent_cse=False)
    while size > BLOCK and size % (acting.shape[3] + 1) == 0:
        size //= acting.shape[3] + 1

    def at_point(given: tuple[Array, Array]) -> Array:
        blocks = given[0].reshape(-1, size, *acting.shape[2:])
        return jax.lax.collapse(jax.lax.map(lambda x: function(x, given[1]), blocks), 0, 2)

    return jax.lax.map(at_point, (acting, values))


def _given(others: Acting, values: Float[Array, "theirs own columns"]) -> Array:
    """The mean over the others' profiles, at each profile of the rest."""
    return jnp.tensordot(_joint(others), values, axes=1)


def _of_block(acting: Acting, values: Float[Array, "profiles columns"]) -> Array:
    first, second = jnp.split(acting, [2 * acting.shape[1] // 3], axis=1)
    joint = _joint(second)
    given = _given(first, values.reshape(-1, joint.shape[1], values.shape[1]))
    return jnp.sum(joint[:, :, None] * given, axis=1)


def _slopes(acting: Acting, values: Array) -> Float[Array, "states players acting columns"]:
    first, second = jnp.split(acting, [acting.shape[1] // 2], axis=1)
    values = values.reshape((acting.shape[2] + 1) ** first.shape[1], -1, values.shape[1])
    halves = (first, _given(second, values.swapaxes(0, 1))), (second, _given(first, values))
    each = (jnp.einsum("spia,spc->siac", jax.vmap(jax.jacfwd(_joint))(x), y) for x, y in halves)
    return jnp.concatenate(list(each), axis=1)


@jax.custom_jvp
def _by_halves(acting: Acting, values: Float[Array, "points profiles columns"]) -> ByState:
    return _in_blocks(_of_block, acting, values)


def _by_halves_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[ByState, ByState]:
    """The slopes in the probabilities are few, so they are worked out once for all directions."""
    moved = jnp.zeros_like(found := _by_halves(*primals))
    if not isinstance(tangents[0], SymbolicZero):
        moved += jnp.sum(tangents[0][..., None] * _in_blocks(_slopes, *primals), axis=(2, 3))
    if not isinstance(tangents[1], SymbolicZero):
        linear = functools.partial(_in_blocks, _of_block, primals[0])
        moved += jax.jvp(linear, primals[1:], tangents[1:])[1]
    return found, moved


_by_halves.defjvp(_by_halves_jvp, symbolic_zeros=True)
