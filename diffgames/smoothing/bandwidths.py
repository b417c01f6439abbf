"""Bandwidths by rule, which variables are discrete, and trimming. Rows of mass 0 play no part."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

Rows = Float[Array, "rows variables"]
Mass = Float[Array, " rows"]
PerVariable = Float[Array, " variables"]

MOST_LEVELS = 10  # a variable with more distinct values than this counts as continuous


def mean_and_deviation(data: Rows, mass: Mass) -> tuple[PerVariable, PerVariable]:
    """Each variable's mean and standard deviation. A constant gets a positive stand-in."""
    share = mass / mass.sum()
    mean = share @ data
    variance = share @ (data - mean[None]) ** 2
    varies = variance > (1000 * jnp.finfo(data.dtype).eps * mean) ** 2
    return mean, jnp.sqrt(jnp.where(varies, variance, 1 + mean**2))


def extremes(data: Rows, mass: Mass) -> tuple[PerVariable, PerVariable]:
    """Each variable's smallest and largest value."""
    present = (mass > 0)[:, None]
    # The derivative of `min` looks for equal values, and is NaN if the compiler rounds them apart.
    rows = [jnp.where(present, side * data, jnp.inf).argmin(0) for side in (1, -1)]
    lowest, highest = jnp.take_along_axis(data, jnp.stack(rows), axis=0)
    return lowest, highest


def quantiles(data: Rows, mass: Mass, levels: ArrayLike) -> Float[Array, "levels variables"]:
    """The smallest values at or below which these shares of the mass lie."""
    order = jnp.argsort(data, axis=0)
    below = jnp.cumsum(mass[order], axis=0) / mass.sum()
    # The margin keeps rounding from deciding where a share is met exactly.
    ranks = jnp.sum(below[None] < jnp.asarray(levels)[:, None, None] - 1e-9, axis=1)
    rows = jnp.take_along_axis(order, jnp.minimum(ranks, len(data) - 1), axis=0)
    return jnp.take_along_axis(data, rows, axis=0)


class Levels(NamedTuple):
    """Which variables have few distinct values, and the smallest gap between those."""

    discrete: Bool[Array, " variables"]
    gap: PerVariable


def levels(data: Rows, mass: Mass) -> Levels:
    """Find the discrete variables. This works under a trace, as no shape depends on it."""
    values = jnp.where((mass > 0)[:, None], jax.lax.stop_gradient(data), jnp.inf)

    def climb(level: PerVariable, _: None) -> tuple[PerVariable, PerVariable]:
        following = jnp.where(values > level[None], values, jnp.inf).min(0)
        return following, jnp.where(jnp.isfinite(following), following - level, jnp.inf)

    last, gaps = jax.lax.scan(climb, values.min(0), length=MOST_LEVELS)
    return Levels(jnp.isinf(last), jnp.where(jnp.isfinite(gaps[0]), gaps.min(0), 1.0))


def match_discrete(bandwidths: PerVariable, found: Levels) -> PerVariable:
    """The same bandwidths, but so narrow on a discrete variable that only equal values match."""
    return jnp.where(found.discrete, found.gap / 12, bandwidths)


def effective_rows(weights: Mass, counts: Mass) -> Float[Array, ""]:
    """How many equally weighted rows would be as informative (Kish's formula)."""
    return (counts @ weights) ** 2 / (counts @ weights**2)


def silverman(data: Rows, mass: Mass, size: ArrayLike) -> PerVariable:
    """Silverman's (1986) rule 3.31, which ignores an interquartile range of 0.

    >>> bool(silverman(jnp.array([[1.0], [1.0], [1.0], [1.0], [2.0]]), jnp.ones(5), 5)[0] > 0)
    True
    """
    _, deviation = mean_and_deviation(data, mass)
    lower, upper = quantiles(data, mass, jnp.array([0.25, 0.75]))
    spread = jnp.where(upper > lower, jnp.minimum(deviation, (upper - lower) / 1.34), deviation)
    return 0.9 * spread * jnp.asarray(size, float) ** -0.2


def local_line_rule(size: ArrayLike, continuous: ArrayLike) -> Float[Array, ""]:
    """The Gaussian bandwidth of a local line or logit, in standard deviations.

    The rate minimises squared error. Distances grow with the root of the dimension, and so does
    the constant.
    """
    dimension = jnp.maximum(jnp.asarray(continuous, float), 1.0)
    return 1.5 * jnp.sqrt(dimension) * jnp.asarray(size, float) ** (-1 / (dimension + 4))


def interior(data: Rows, mass: Mass, share: float) -> Bool[Array, " rows"]:
    """The rows that are in neither tail, of this share each, of any continuous variable."""
    if share == 0:
        return jnp.ones(len(data), bool)
    lower, upper = quantiles(data, mass, jnp.array([share, 1 - share]))
    inside = (data >= lower[None]) & (data <= upper[None])
    return jnp.all(inside | levels(data, mass).discrete[None], axis=1)
