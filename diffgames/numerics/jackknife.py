"""The one-step jackknife over clusters: a Newton step from the estimate, with each left out.

With few clusters the sandwich is too small, as the estimate has moved towards each of them.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from diffgames.numerics import lapack, linear, sandwich
from diffgames.numerics.objectives import Moments, Params
from diffgames.numerics.sandwich import Square

MOST_CLUSTERS = 100  # past this many, the sandwich times G / (G - 1) does as well
LEAST_PIECE = 32  # rows; smaller pieces would cost more in overhead than they save in padding

Labels = Int[Array, " rows"]  # each row's cluster, from 0 to `MOST_CLUSTERS - 1`


class LeftOut(NamedTuple):
    """A criterion's derivatives at the estimate, without each cluster in turn, and with all."""

    gradients: Float[Array, "clusters params"]
    hessians: Float[Array, "clusters params params"]
    hessian: Square


LeaveOut = Callable[[Labels], LeftOut]
# Each cluster's step, and the parameters that one cluster alone identifies.
Steps = tuple[Float[Array, "clusters params"], Bool[Array, " params"]]


def of_sum(
    derivatives: Callable[[Int[Array, " piece"], Float[Array, " piece"]], tuple[Params, Square]],
    mass: Float[Array, " rows"],
    ridge: Square | None,
    labels: Labels,
) -> LeftOut:
    """For a criterion that sums over rows, given its `derivatives(rows, mass)` on some of them.

    Clusters are cut into pieces of one size, so that all together cost about two evaluations.
    """
    n = len(labels)
    width = min(n, max(LEAST_PIECE, -(-n // MOST_CLUSTERS)))
    order, sizes = jnp.argsort(labels), jnp.bincount(labels, length=MOST_CLUSTERS)
    pieces = -(-sizes // width)
    row_ends, piece_ends = jnp.cumsum(sizes), jnp.cumsum(pieces)
    numbers = jnp.arange(min(n, n // width + MOST_CLUSTERS))
    owners = jnp.minimum(jnp.sum(numbers[:, None] >= piece_ends[None], 1), MOST_CLUSTERS - 1)
    starts = (row_ends - sizes)[owners] + width * (numbers - (piece_ends - pieces)[owners])
    shapes = jax.eval_shape(derivatives, order[:width], mass[:width])
    zeros = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)

    def of_piece(span: tuple[Array, Array]) -> tuple[Params, Square]:
        places = span[0] + jnp.arange(width)
        rows = order[jnp.minimum(places, span[1] - 1)]
        own = jnp.where(places < span[1], mass[rows], 0.0)
        return jax.lax.cond(span[0] < span[1], lambda: derivatives(rows, own), lambda: zeros)

    gradients, hessians = (
        jax.ops.segment_sum(each, owners, MOST_CLUSTERS)
        for each in jax.lax.map(of_piece, (starts, row_ends[owners]))
    )
    hessian = hessians.sum(0) + (0.0 if ridge is None else ridge)
    return LeftOut(-gradients, hessian[None] - hessians, hessian)


def of_moments(
    moments: Callable[[Params], Moments],
    params: Params,
    weight: Float[Array, "moments moments"],
    mass: Float[Array, " rows"],
    ridge: Square | None,
    labels: Labels,
) -> LeftOut:
    """For a moment criterion, by Gauss and Newton's step under the fit's own weight."""

    def sums(params: Params) -> Float[Array, "clusters moments"]:
        return jax.ops.segment_sum(mass[:, None] * moments(params).each, labels, MOST_CLUSTERS)

    directions = jnp.eye(len(params), dtype=params.dtype)
    values, slopes = jax.lax.map(lambda way: jax.jvp(sums, (params,), (way,)), directions)
    total, jacobian = values[0].sum(0), slopes.sum(1)
    rest, others = total[None] - values[0], jacobian[None] - slopes.swapaxes(0, 1)
    added = jnp.zeros_like(directions) if ridge is None else ridge
    gradients = jnp.einsum("gpm,gm->gp", others, rest @ weight) - (jacobian @ weight @ total)[None]
    hessians = jnp.einsum("gpm,mk,gqk->gpq", others, weight, others) + added[None]
    return LeftOut(gradients, hessians, jacobian @ weight @ jacobian.T + added)


def newton_steps(found: LeftOut, known: Bool[Array, " params"], number: Int[Array, ""]) -> Steps:
    """The steps of the first `number` clusters. The `known` parameters do not move."""
    # In the whole sample's units, what a cluster leaves of its own dummy is mere rounding.
    units = jnp.where(known, 0.0, 1 / linear.diagonal_scale(found.hessian))
    scales = jnp.outer(units, units)

    def step(own: tuple[Array, Params, Square]) -> tuple[Params, Bool[Array, " params"]]:
        def solved() -> tuple[Params, Bool[Array, " params"]]:
            move = -units * (lapack.pseudo_inverse(scales * own[2]) @ (units * own[1]))
            return move, sandwich.flat(scales * own[2])

        return jax.lax.cond(own[0] < number, solved, lambda: (0 * units, jnp.zeros_like(known)))

    steps, flat = jax.lax.map(step, (jnp.arange(MOST_CLUSTERS), *found[:2]))
    return steps, flat.any(0) & ~sandwich.flat(scales * found.hessian)


def outer_product_steps(
    influence: Float[Array, "rows params"],
    counts: Float[Array, " rows"],
    places: Int[np.ndarray, " shown"],
    labels: Labels,
    number: Int[Array, ""],
) -> Float[Array, "clusters params"]:
    """The steps of any estimator, with its scores' outer product in place of a Hessian.

    The parameters that are not in `places` move by the cluster's influence, as in the sandwich.
    """
    own = influence[:, places]
    scores = own @ linear.generalised_inverse(sandwich.covariance(own, counts, None))[0]

    def derivatives(rows: Array, counts: Array) -> tuple[Params, Square]:
        return -counts @ scores[rows], sandwich.covariance(scores[rows], counts, None)

    found = of_sum(derivatives, counts, None, labels)
    steps, _ = newton_steps(found, jnp.zeros(len(places), bool), number)
    plain = -jax.ops.segment_sum(counts[:, None] * influence, labels, MOST_CLUSTERS)
    return plain.at[:, places].set(steps)


def covariance(
    steps_of: Callable[[Labels, Int[Array, ""]], Steps],
    counts: Float[Array, " rows"],
    clusters: Int[Array, " rows"],
    otherwise: Square,
) -> tuple[Square, Bool[Array, " params"]]:
    """(G - 1) / G times the squares of `steps_of(labels, G)`, and which parameters rest on one
    cluster. Past `MOST_CLUSTERS`, the covariance is `otherwise`."""
    occurs = jax.ops.segment_sum(counts, clusters, len(counts)) > 0
    number, none = occurs.sum(), jnp.zeros(len(otherwise), bool)

    def stepped() -> tuple[Square, Bool[Array, " params"]]:
        # A cluster that never occurs has no mass, so it can join any other.
        labels = jnp.clip(jnp.cumsum(occurs) - 1, 0, MOST_CLUSTERS - 1)[clusters]
        steps, alone = steps_of(labels, number)
        return (number - 1) / number * steps.T @ steps, alone

    return jax.lax.cond(number <= MOST_CLUSTERS, stepped, lambda: (otherwise, none))
