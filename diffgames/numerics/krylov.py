"""Linear maps that are known only by their products.

JAX's own GMRES calls LAPACK, which a `vmap` would batch; see `lapack`.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from diffgames.numerics.branches import for_any_member, in_turn

Vector = Float[Array, " size"]
Linear = Callable[[Array], Array]

MEMORY = 32  # directions that are kept
MOST_NUMBERS = 2**23  # in them, past which fewer are kept: clearing more costs more than it saves
SMALL, CHUNK = 200, 4  # past so many unknowns, only those in use are read, so many at a time
MOST_PRODUCTS = 2000
LARGE = 500  # unknowns, from which a batch of systems is solved one by one, and so stays in cache
MOST_KEPT = 60  # by `compressed`
EXACT = {64: 1e-11, 32: 1e-5}  # the residual that counts as none, beside the right side


def solve(
    apply: Linear, vector: Array, nearly: Linear = lambda x: x, memory: int = MEMORY
) -> Array:
    """The solution of `apply(x) = vector`, with derivatives; NaN if it was not found.

    A map that `nearly` inverts `apply` saves products.
    """

    def solver(nearly: Linear, apply: Linear, vector: Array) -> Array:
        return nearly(least_residual(lambda x: apply(nearly(x)), vector, 0.0, memory))

    def transposed(cotangent: Array) -> Array:
        return jax.linear_transpose(nearly, cotangent)(cotangent)[0]

    solvers = (functools.partial(solver, each) for each in (nearly, transposed))
    return jax.lax.custom_linear_solve(apply, vector, *solvers)


class _Search(NamedTuple):
    solution: Vector
    residual: Vector
    following: Vector  # the next direction to try
    directions: Float[Array, "memory size"]
    images: Float[Array, "memory size"]  # theirs, which are orthonormal
    products: Int[Array, ""]


def least_residual(apply: Linear, vector: Array, tolerance: float, memory: int = MEMORY) -> Array:
    """`solve` without derivatives, to a residual of this share of the right side.

    A system that fits in the `memory` is solved exactly, which costs it few more products.
    """
    memory = min(memory, CHUNK * max(2, MOST_NUMBERS // (CHUNK * max(vector.size, 1))))
    tolerance = max(tolerance * (vector.size > memory), EXACT[jnp.finfo(vector.dtype).bits])
    work = functools.partial(_least_residual, apply, vector, tolerance, min(memory, vector.size))
    return in_turn(work) if vector.size >= LARGE else work()


def _least_residual(apply: Linear, vector: Array, tolerance: float, memory: int) -> Array:
    """Adaptive simpler GMRES (Jiranek and Rozloznik, 2010)."""
    scale = jnp.abs(vector).max()
    target = (vector / jnp.where(scale > 0, scale, 1.0)).ravel()
    enough = tolerance**2 * (target @ target)
    chunk = memory if (small := target.size <= SMALL) else CHUNK

    def is_open(search: _Search) -> Array:
        return search.residual @ search.residual > enough

    def advance(search: _Search) -> _Search:
        image = apply(search.following.reshape(vector.shape)).ravel()
        # Once all that are kept are forgotten together, the space is a Krylov space again.
        slot = search.products % memory

        def apart(k: Array | int, pair: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
            images, directions = (
                jax.lax.dynamic_slice_in_dim(kept, k * chunk, chunk)
                for kept in (search.images, search.directions)
            )
            overlaps = jnp.where(k * chunk + jnp.arange(chunk) < slot, images @ pair[0], 0.0)
            return pair[0] - overlaps @ images, pair[1] - overlaps @ directions

        pair = image, search.following
        image, direction = (
            apart(0, pair) if small else jax.lax.fori_loop(0, -(-slot // chunk), apart, pair)
        )
        length = jnp.sqrt(image @ image)
        unit = jnp.where(is_open(search) & (length > 0), 1 / length, 0.0)
        image, direction = unit * image, unit * direction
        reach = image @ search.residual
        residual = search.residual - reach * image
        # A residual that barely moved would give the same direction again.
        moved = (reach**2 > 0.2 * search.residual @ search.residual) | (slot == memory - 1)
        return _Search(
            search.solution + reach * direction,
            residual,
            jnp.where(moved, residual, image),
            jax.lax.dynamic_update_index_in_dim(search.directions, direction, slot, 0),
            jax.lax.dynamic_update_index_in_dim(search.images, image, slot, 0),
            search.products + 1,
        )

    def unfinished(search: _Search) -> Array:
        # With one count for a whole batch, a product updates one row and copies none.
        return for_any_member(is_open(search)) & (search.products < MOST_PRODUCTS)

    none = jnp.zeros((memory, target.size), target.dtype)
    end = jax.lax.while_loop(
        unfinished, advance, _Search(0 * target, target, target, none, none, jnp.int32(0))
    )
    found = end.residual @ end.residual <= enough
    return jnp.where(found, scale * end.solution.reshape(vector.shape), jnp.nan)


def compressed(
    apply: Linear, like: Array, products: Int[ArrayLike, ""] = MOST_KEPT
) -> Float[Array, "kept kept"]:
    """A small matrix with the map's outermost eigenvalues, by so many of Arnoldi's steps."""
    size, eps = min(MOST_KEPT, like.size), float(jnp.finfo(like.dtype).eps)

    def advance(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        basis, matrix = state
        image = apply(basis[k].reshape(like.shape)).ravel()
        overlaps = basis @ image
        image = image - overlaps @ basis
        image = image - (basis @ image) @ basis
        length = jnp.sqrt(image @ image)
        basis = basis.at[k + 1].set(jnp.where(length > eps**0.6, image / length, 0.0))
        return basis, matrix.at[k].set(overlaps.at[k + 1].set(length))

    first = np.random.default_rng(0).normal(size=like.size)
    basis = jnp.zeros((size + 1, like.size), like.dtype).at[0].set(first / np.linalg.norm(first))
    blank = jnp.zeros((size, size + 1), like.dtype)
    return jax.lax.fori_loop(0, jnp.minimum(products, size), advance, (basis, blank))[1][:, :size]
