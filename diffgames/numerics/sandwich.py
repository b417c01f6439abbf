"""The one sandwich: from influence functions to a covariance."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from diffgames.numerics import lapack

Clusters = Int[Array, "rows *ways"]
Square = Float[Array, "params params"]


def covariance(
    influence: Float[Array, "rows params"], counts: Float[Array, " rows"], clusters: Clusters | None
) -> Square:
    """The covariance of a sum, from what one occurrence of each row adds to it.

    Repeats of a row are independent without clusters, and in the row's cluster with them.
    """
    if clusters is None:
        return influence.T @ (counts[:, None] * influence)
    if clusters.ndim == 2:
        return in_two_ways(influence, counts, clusters)[0]
    sums = jax.ops.segment_sum(counts[:, None] * influence, clusters, num_segments=len(counts))
    return sums.T @ sums


def variances(
    influence: Float[Array, "rows params"], counts: Float[Array, " rows"], clusters: Clusters | None
) -> Float[Array, " params"]:
    """The diagonal of `covariance`, where each column is mended on its own."""
    return jax.vmap(lambda own: covariance(own[:, None], counts, clusters)[0, 0], 1)(influence)


def in_two_ways(
    influence: Float[Array, "rows params"], counts: Float[Array, " rows"], clusters: Clusters
) -> tuple[Square, Bool[Array, ""]]:
    """Cameron, Gelbach and Miller's (2011) covariance, and whether it had to be mended.

    It is the sum of the two ways' less that of their intersection, which can leave a direction
    with a negative variance. There we subtract nothing, as a variance of 0 would claim certainty.
    """
    either = sum(covariance(influence, counts, way) for way in clusters.T)
    matrix = either - covariance(influence, counts, _intersection(clusters))
    variances = jax.lax.stop_gradient(jnp.diag(either))
    scales = jnp.sqrt(jnp.where(variances > 0, variances, 1.0))
    units = jnp.outer(scales, scales)
    values, directions = lapack.eigh(jax.lax.stop_gradient(matrix) / units)
    negative = values < -1e3 * jnp.finfo(values.dtype).eps
    subtracted = jnp.sum(directions * ((either - matrix) / units @ directions), axis=0)
    returned = directions * jnp.where(negative, subtracted, 0.0) @ directions.T
    return jnp.where(negative.any(), matrix + units * returned, matrix), negative.any()


def _intersection(clusters: Clusters) -> Int[Array, " rows"]:
    """A number for each pair of clusters that occurs."""
    order = jnp.lexsort(clusters.T)
    ordered = clusters[order]
    starts = jnp.any(ordered != jnp.roll(ordered, 1, axis=0), axis=1).at[0].set(False)
    return jnp.zeros_like(order).at[order].set(jnp.cumsum(starts))


def count_clusters(counts: Float[Array, " rows"], clusters: Clusters) -> Int[Array, ""]:
    """How many clusters hold a row that occurs; of two ways, in the one that has fewer."""
    if clusters.ndim == 2:
        return jnp.minimum(*(count_clusters(counts, way) for way in clusters.T))
    return jnp.sum(jax.ops.segment_sum(counts, clusters, num_segments=len(counts)) > 0)


def influence_by_mass(
    estimate: Callable[[Float[Array, " rows"]], tuple[Float[Array, " params"], Any]],
    mass: Float[Array, " rows"],
) -> tuple[Float[Array, " params"], Float[Array, "rows params"], Any]:
    """An estimate, its derivative in each row's mass, and whatever else `estimate` returns.

    This accounts for every first stage inside `estimate`, at one reverse pass per parameter.
    """
    params, pull_back, aux = jax.vjp(estimate, mass, has_aux=True)
    (derivatives,) = jax.vmap(pull_back)(jnp.eye(len(params), dtype=params.dtype))
    return params, derivatives.T, aux
