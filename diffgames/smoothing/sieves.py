"""Sieve bases at one point, from knots and levels that were fixed beforehand."""

import functools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float


def b_splines(x: Float[Array, ""], breaks: Sequence[float], degree: int) -> Float[Array, " basis"]:
    """The B-splines on these breakpoints, by Cox and de Boor's recursion. Constant outside them."""
    knots = np.concatenate([[breaks[0]] * degree, breaks, [breaks[-1]] * degree])
    x = jnp.clip(x, breaks[0], breaks[-1])
    piece = degree + jnp.sum(x >= np.array(breaks[1:-1]))
    values = (jnp.arange(len(knots) - 1) == piece).astype(x.dtype)
    for order in range(1, degree + 1):
        widths = knots[order:] - knots[:-order]
        rising = (x - knots[:-order]) / np.where(widths > 0, widths, np.inf)
        values = rising[:-1] * values[:-1] + (1 - rising[1:]) * values[1:]
    return values


def cell_dummies(
    point: Float[Array, " variables"], cells: Float[np.ndarray, "cells variables"]
) -> Float[Array, " cells"]:
    """1 for the cell that the point is in, and NaN throughout if it is in none."""
    reach = 1e-6 * np.ptp(cells, axis=0) + 4 * jnp.finfo(point.dtype).eps * np.abs(cells).max(0)
    distances = jnp.max(jnp.abs(point[None] - cells) / np.maximum(reach, 1e-30)[None], axis=1)
    nearest = jnp.arange(len(cells)) == jnp.argmin(distances)
    return jnp.where(distances.min() <= 1, nearest, jnp.nan)


def tensor_product(bases: Sequence[Float[Array, " _"]]) -> Float[Array, " basis"]:
    """Every product of one function from each basis. The last varies fastest."""
    return functools.reduce(lambda a, b: jnp.outer(a, b).ravel(), bases, jnp.ones(1))
