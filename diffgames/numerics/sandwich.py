"""The one sandwich: from influence functions to a covariance."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int


def covariance(
    influence: Float[Array, "rows params"],
    counts: Float[Array, " rows"],
    clusters: Int[Array, " rows"] | None,
) -> Float[Array, "params params"]:
    """The covariance of a sum, from what one occurrence of each row adds to it.

    Repeats of a row are independent without clusters, and in the row's cluster with them.
    """
    if clusters is None:
        return influence.T @ (counts[:, None] * influence)
    sums = jax.ops.segment_sum(counts[:, None] * influence, clusters, num_segments=len(counts))
    return sums.T @ sums


def count_clusters(counts: Float[Array, " rows"], clusters: Int[Array, " rows"]) -> Int[Array, ""]:
    """How many clusters hold a row that occurs."""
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
