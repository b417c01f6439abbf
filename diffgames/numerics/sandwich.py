"""The one sandwich: from influence functions to a covariance."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from diffgames.arrays import put, segment_sum, xp
from diffgames.numerics import lapack, linear
from diffgames.numerics.custom_rules import without_derivatives
from diffgames.numerics.levels import Product

Clusters = Int[Array, "rows *ways"]
Square = Float[Array, "params params"]


def covariance(
    influence: Float[Array, "rows params"], counts: Float[Array, " rows"], clusters: Clusters | None
) -> Square:
    """The covariance of a sum, from what one occurrence of each row adds to it.

    Repeats of a row are independent without clusters, and in the row's cluster with them.
    """
    if isinstance(influence, Product):  # which has no clusters
        return influence.squared(counts)
    if clusters is None:
        return influence.T @ (counts[:, None] * influence)
    if clusters.ndim == 2:
        return in_two_ways(influence, counts, clusters)[0]
    sums = segment_sum(counts[:, None] * influence, clusters, len(counts))
    return sums.T @ sums


def degrees(counts: Float[Array, " rows"], clusters: Clusters | None) -> Int[Array, ""] | None:
    """The degrees of freedom of a clustered covariance: G - 1, for G clusters."""
    return None if clusters is None else count_clusters(counts, clusters) - 1


def scale(counts: Float[Array, " rows"], clusters: Clusters) -> Float[Array, ""]:
    """G / (G - 1), as the clusters' sums are taken about their own mean."""
    return 1 + 1 / xp.maximum(count_clusters(counts, clusters) - 1.0, 1.0)


def scaled_covariance(
    influence: Float[Array, "rows params"], counts: Float[Array, " rows"], clusters: Clusters | None
) -> Square:
    """`covariance`, times G / (G - 1) if it is clustered."""
    matrix = covariance(influence, counts, clusters)
    return matrix if clusters is None else scale(counts, clusters) * matrix


def variances(
    influence: Float[Array, "rows params"], counts: Float[Array, " rows"], clusters: Clusters | None
) -> Float[Array, " params"]:
    """The diagonal of `covariance`, where each column is mended on its own."""
    return jax.vmap(lambda own: covariance(own[:, None], counts, clusters)[0, 0], 1)(influence)


def in_two_ways(
    influence: Float[Array, "rows params"],
    counts: Float[Array, " rows"],
    clusters: Clusters,
    either: Square | None = None,
) -> tuple[Square, Bool[Array, ""]]:
    """Cameron, Gelbach and Miller's (2011) covariance, and whether it had to be mended.

    It is the sum of the two ways' less that of their intersection, which can leave a direction
    with a negative variance. There we subtract nothing, as a variance of 0 would claim certainty.
    Give that sum as `either` if it is not the two sandwiches'.
    """
    if either is None:
        either = xp.add(*(covariance(influence, counts, way) for way in clusters.T))
    matrix = either - covariance(influence, counts, _intersection(clusters))
    variances = without_derivatives(xp.diag(either))
    scales = xp.sqrt(xp.where(variances > 0, variances, 1.0))
    units = xp.outer(scales, scales)
    values, directions = lapack.eigh(without_derivatives(matrix) / units)
    negative = values < -1e3 * xp.finfo(values.dtype).eps
    subtracted = xp.sum(directions * ((either - matrix) / units @ directions), axis=0)
    returned = directions * xp.where(negative, subtracted, 0.0) @ directions.T
    return xp.where(negative.any(), matrix + units * returned, matrix), negative.any()


def _intersection(clusters: Clusters) -> Int[Array, " rows"]:
    """A number for each pair of clusters that occurs."""
    order = xp.lexsort(clusters.T)
    ordered = clusters[order]
    starts = put(xp.any(ordered != xp.roll(ordered, 1, axis=0), axis=1), 0, False)
    return put(order, order, xp.cumsum(starts))


def count_clusters(counts: Float[Array, " rows"], clusters: Clusters) -> Int[Array, ""]:
    """How many clusters hold a row that occurs; of two ways, in the one that has fewer."""
    if clusters.ndim == 2:
        return xp.minimum(*(count_clusters(counts, way) for way in clusters.T))
    return xp.sum(segment_sum(counts, clusters, len(counts)) > 0)


def flat(matrix: Square) -> Bool[Array, " params"]:
    """The parameters that move along a null direction of a matrix in units of order 1."""
    sizes, directions = lapack.eigh(jax.lax.stop_gradient(matrix))
    eps = jnp.finfo(matrix.dtype).eps
    return directions**2 @ (1.0 * (jnp.abs(sizes) < eps**0.75)) > eps**0.5


def resting_on_one(
    design: Float[Array, "rows indices terms"],
    mass: Float[Array, " rows"],
    clusters: Int[Array, " rows"],
) -> Bool[Array, " terms"]:
    """The terms that are collinear without some one cluster, and not with all. No derivatives."""

    def gram(mass: Float[Array, " rows"]) -> Square:
        return jnp.einsum("nip,niq->pq", mass[:, None, None] * design, design)

    whole = gram(mass)
    sizes = linear.diagonal_scale(whole)
    units = jnp.outer(sizes, sizes)
    leverage = mass * jnp.sum(design @ linear.generalised_inverse(whole)[0] * design, axis=(1, 2))
    # Such a cluster has a leverage of 1 or more, and all clusters' add up to the number of terms.
    suspects = jax.ops.segment_sum(leverage, clusters, len(mass)) > 0.99

    def clear(state: tuple[Array, Array]) -> tuple[Array, Array]:
        cluster = jnp.argmax(state[0])
        lost = flat(gram(mass * (clusters != cluster)) / units)
        return state[0].at[cluster].set(False), state[1] | lost

    always = flat(whole / units)
    return jax.lax.while_loop(lambda state: state[0].any(), clear, (suspects, always))[1] & ~always


def transformed(jacobian: Float[Array, "values params"], covariance: Square) -> Square:
    """The covariance of linear functions. A variance of NaN spoils only those that use it."""
    unknowns = xp.isnan(xp.diagonal(covariance))
    spoiled = xp.any((jacobian != 0) & unknowns[None], axis=1)
    found = jacobian @ xp.where(unknowns[:, None] | unknowns[None], 0.0, covariance) @ jacobian.T
    return xp.where(spoiled[:, None] | spoiled[None], xp.nan, found)


def influence_by_mass(
    estimate: Callable[[Float[Array, " rows"]], tuple[Float[Array, " params"], PyTree]],
    mass: Float[Array, " rows"],
) -> tuple[Float[Array, " params"], Float[Array, "rows params"], PyTree]:
    """An estimate, its derivative in each row's mass, and whatever else `estimate` returns.

    This accounts for every first stage inside `estimate`, at one reverse pass per parameter.
    """
    params, pull_back, aux = jax.vjp(estimate, mass, has_aux=True)
    (derivatives,) = jax.vmap(pull_back)(jnp.eye(len(params), dtype=params.dtype))
    return params, derivatives.T, aux
