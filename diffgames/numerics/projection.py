"""The range of a function over an ellipsoid."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from diffgames.numerics import blocks, lapack, linear, statistics

SCATTER, CLIMBS, STEPS = 128, 4, 100


def project(
    function: Callable[[Float[Array, " params"]], Float[Array, ""]],
    estimates: Float[Array, " params"],
    covariance: Float[Array, "params params"],
    free: np.ndarray,
    level: float,
    degrees: statistics.Degrees = None,
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The range of `function` over the confidence ellipsoid of the `free` parameters."""
    radius = statistics.wald_critical_value(level, max(len(free), 1), degrees) ** 0.5
    axes = radius * _axes(covariance[np.ix_(free, free)])
    return _range_over_ball(lambda point: function(estimates.at[free].add(axes @ point)), len(free))


def _axes(covariance: Float[Array, "params params"]) -> Float[Array, "params params"]:
    """A matrix that maps the unit ball onto the ellipsoid of one standard error."""
    scale = linear.diagonal_scale(covariance)
    variances, vectors = lapack.eigh(covariance / jnp.outer(scale, scale))
    return scale[:, None] * vectors * jnp.sqrt(jnp.maximum(variances, 0.0))[None]


def _range_over_ball(
    function: Callable[[Float[Array, " size"]], Float[Array, ""]], size: int
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The lowest and highest values that a search of the unit ball finds.

    It climbs from the centre and from the best points of a fixed scatter, by projected gradient
    steps, so the function may have kinks, plateaus and interior extremes. A NaN anywhere on the
    scatter makes both ends NaN.
    """
    scatter = np.random.default_rng(0).normal(size=(SCATTER // 2, size))
    scatter /= np.linalg.norm(scatter, axis=1, keepdims=True)
    points = jnp.asarray(np.concatenate([np.zeros((1, size)), scatter, -scatter, scatter[:16] / 2]))
    values = blocks.map_tasks(function, points)

    def climb(task: tuple[Array, Array]) -> Array:
        start, sign = task

        def advance(state: PyTree) -> PyTree:
            point, height, slope, reach, steps = state
            norm = jnp.linalg.norm(slope)
            trial = point + jnp.where(norm > 0, reach * slope / norm, 0.0)
            trial = trial / jnp.maximum(jnp.linalg.norm(trial), 1.0)
            value, gradient = jax.value_and_grad(lambda x: sign * function(x))(trial)
            better = value > height
            new, old = (trial, value, gradient, 2 * reach), (point, height, slope, reach / 4)
            return *(jnp.where(better, a, b) for a, b in zip(new, old, strict=True)), steps + 1

        first = (start, -jnp.inf * jnp.ones(()), jnp.zeros(size), jnp.ones(()), jnp.int32(0))
        return jax.lax.while_loop(lambda s: (s[3] > 1e-7) & (s[4] < STEPS), advance, first)[1]

    order = jnp.argsort(values)
    centre = jnp.zeros(1, order.dtype)
    starts = jnp.concatenate([centre, order[: CLIMBS - 1], centre, order[1 - CLIMBS :]])
    heights = blocks.map_tasks(climb, (points[starts], jnp.repeat(jnp.array([-1.0, 1.0]), CLIMBS)))
    low, high = -heights[:CLIMBS].max(), heights[CLIMBS:].max()
    return jnp.minimum(low, values.min()), jnp.maximum(high, values.max())
