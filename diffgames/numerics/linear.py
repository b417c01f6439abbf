"""Linear algebra that is fast on tiny systems and does not care about units."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from diffgames.arrays import xp
from diffgames.numerics import lapack

UNROLLED = 4  # up to here, elimination is written out
SMALL = 16  # up to here, eliminating in all markets at once beats a LAPACK call for each
HALVED = 100  # from here, products of blocks invert twice as fast as LAPACK does on a CPU


def solve(
    matrix: Float[Array, "size size"], vector: Float[Array, " size"]
) -> tuple[Float[Array, " size"], Float[Array, ""]]:
    """The solution of `matrix @ x = vector`, and the sign of the determinant. It never raises."""
    size = len(vector)
    if size > UNROLLED:
        inverted, sign = signed_inverse(matrix)
        return inverted @ vector, sign
    rows = [[matrix[i, j] for j in range(size)] + [vector[i]] for i in range(size)]
    sign = jnp.ones((), matrix.dtype)
    for k in range(size):
        for i in range(k + 1, size):
            swap = jnp.abs(rows[i][k]) > jnp.abs(rows[k][k])
            sign = jnp.where(swap, -sign, sign)
            for j in range(k, size + 1):
                top, low = rows[k][j], rows[i][j]
                rows[k][j], rows[i][j] = jnp.where(swap, low, top), jnp.where(swap, top, low)
        sign = sign * jnp.sign(rows[k][k])
        for i in range(k + 1, size):
            factor = rows[i][k] / rows[k][k]
            for j in range(k + 1, size + 1):
                rows[i][j] = rows[i][j] - factor * rows[k][j]
    solution: dict[int, Array] = {}
    for k in reversed(range(size)):
        remainder = rows[k][size]
        for j in range(k + 1, size):
            remainder = remainder - rows[k][j] * solution[j]
        solution[k] = remainder / rows[k][k]
    return jnp.stack([solution[k] for k in range(size)]), sign


def inverse_by_halves(matrix: Float[Array, "size size"]) -> Float[Array, "size size"]:
    """The inverse of a matrix whose leading blocks are well conditioned, as it does not pivot."""

    def inverted(matrix: Array, levels: int) -> Array:
        if not levels:
            return lapack.inverse(matrix)
        half = len(matrix) // 2
        first = inverted(matrix[:half, :half], levels - 1)
        right, below = first @ matrix[:half, half:], matrix[half:, :half] @ first
        last = inverted(matrix[half:, half:] - matrix[half:, :half] @ right, levels - 1)
        corner = -right @ last
        return jnp.block([[first - corner @ below, corner], [-last @ below, last]])

    return inverted(matrix, 2 if len(matrix) >= HALVED else 0)


def signed_inverse(
    matrix: Float[Array, "size size"],
) -> tuple[Float[Array, "size size"], Float[Array, ""]]:
    """The inverse, and the sign of the determinant, for a system that every market has."""
    size = len(matrix)
    if size > SMALL:
        return lapack.inverse(matrix), lapack.determinant_sign(matrix)
    places = jnp.arange(size)

    def clear_column(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, sign = state
        largest = jnp.argmax(jnp.where(places >= k, jnp.abs(rows[:, k]), -1.0))
        chosen = (places == largest)[:, None]
        pivot = jnp.sum(jnp.where(chosen, rows, 0.0), axis=0)
        rows, scaled = jnp.where(chosen, rows[k][None], rows), (pivot / pivot[k])[None]
        rows = jnp.where((places == k)[:, None], scaled, rows - rows[:, k, None] * scaled)
        return rows, jnp.where(largest == k, sign, -sign) * jnp.sign(pivot[k])

    augmented = jnp.concatenate([matrix, jnp.eye(size, dtype=matrix.dtype)], axis=1)
    rows, sign = jax.lax.fori_loop(0, size, clear_column, (augmented, jnp.ones_like(matrix[0, 0])))
    return rows[:, size:], sign


def diagonal_scale(matrix: Float[Array, "size size"]) -> Float[Array, " size"]:
    """The square roots of the diagonal's sizes, with 1 in place of 0."""
    sizes = xp.abs(xp.diagonal(matrix))
    return xp.sqrt(xp.where(sizes > 0, sizes, 1.0))


def inverse(matrix: Float[Array, "size size"]) -> Float[Array, "size size"]:
    """The inverse, taken after scaling the diagonal to 1."""
    scale = diagonal_scale(matrix)
    scales = xp.outer(scale, scale)
    return lapack.inverse(matrix / scales) / scales


def generalised_inverse(
    covariance: Float[Array, "size size"],
) -> tuple[Float[Array, "size size"], Float[Array, ""]]:
    """An inverse of a covariance that may be singular, and its rank."""
    scale = diagonal_scale(covariance)
    scales = xp.outer(scale, scale)
    inverted = lapack.pseudo_inverse(covariance / scales) / scales
    return inverted, xp.round(xp.sum(inverted * covariance))


def log_determinant(symmetric: Float[Array, "size size"]) -> Float[Array, ""]:
    """The log of the determinant's size."""
    scale = diagonal_scale(symmetric)
    sizes, _ = lapack.eigh(symmetric / xp.outer(scale, scale))
    return xp.sum(xp.log(xp.abs(sizes)) + 2 * xp.log(scale))


def eliminate(system: Float[Array, "size wider *batch"]) -> Float[Array, "size columns *batch"]:
    """Solve many positive definite systems, each with its right sides appended as columns."""
    size = len(system)
    for k in range(size):
        pivot = system[k, 1:] / system[k, :1]
        own = (np.arange(size) == k).reshape(size, *[1] * (system.ndim - 1))
        system = jnp.where(own, pivot[None], system[:, 1:] - system[:, :1] * pivot[None])
    return system


def unidentified(gram: Float[Array, "params params"]) -> Bool[Array, " params"]:
    """The parameters in a direction along which a sum of squares is flat."""
    gram = jax.lax.stop_gradient(gram)
    scale = diagonal_scale(gram)
    sizes, directions = lapack.eigh(gram / jnp.outer(scale, scale))
    null = jnp.abs(sizes) < jnp.finfo(gram.dtype).eps ** 0.6
    return jnp.any(null[None] & (jnp.abs(directions) > 0.02), axis=1)
