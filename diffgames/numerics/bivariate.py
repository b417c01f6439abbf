"""Rectangles under the distribution of two normal shocks that share a common part.

The distribution function grows with the correlation by the density (Plackett, 1954). In Fisher's z
that integrand is smooth at any correlation, so a short fixed rule is exact to rounding.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc
from jaxtyping import Array, Float

NODES, TAIL_NODES = 32, 16
FAR = 6.0  # the exponent past which a small orthant is summed, and not left from a subtraction

Corners = Float[Array, "2 2"]


def _cdf(x: Array) -> Array:
    return erfc(-x / math.sqrt(2)) / 2


def _orthants(
    first: Float[Array, "2 1"], second: Float[Array, "1 2"], stretch: Float[Array, ""]
) -> dict[tuple[int, int], Corners]:
    """At each corner, the chance that each shock is below (1) or above (-1) it.

    `stretch` is (1 + correlation) / (1 - correlation), the exponential of twice Fisher's z.
    """
    apart, along = (first - second) ** 2 / 8, (first + second) ** 2 / 8

    def rest(at: Array) -> Array:
        """The integrand in z, where `at` is exp(2 z), without its factor exp(-apart * at)."""
        exponent = apart[..., None] + along[..., None] * (1 + 1 / at)
        return jnp.exp(-exponent) * jnp.sqrt(at) / (1 + at) / math.pi

    points, weights = (x.astype(first.dtype) for x in np.polynomial.legendre.leggauss(NODES))
    at = jnp.exp(jnp.log(stretch) * (1 + points) / 2)[None, None]
    gained = (rest(at) * jnp.exp(-apart[..., None] * at)) @ weights * jnp.log(stretch) / 4

    # What is left to gain on the way to a correlation of 1.
    far = apart * stretch > FAR
    rate = jnp.where(far, apart, 1.0)[..., None]
    points, weights = (x.astype(first.dtype) for x in np.polynomial.laguerre.laggauss(TAIL_NODES))
    at = stretch + points[None, None] / rate
    left = jnp.exp(-apart * stretch) * ((rest(at) / (2 * rate * at)) @ weights)

    def orthant(one: int, two: int) -> Corners:
        independent = _cdf(one * first) * _cdf(two * second)
        if one == two:
            return independent + gained
        return jnp.where(far & (one * first + two * second < 0), left, independent - gained)

    return {(one, two): orthant(one, two) for one in (1, -1) for two in (1, -1)}


def rectangles(cuts: Float[Array, "shocks 2"], common: Float[Array, ""]) -> Float[Array, "3 3"]:
    """The chance that each of two shocks is below, between or above its own two rising `cuts`.

    Each shock is a standard normal, plus a normal of deviation `common` that they share.
    """
    first, second = cuts / jnp.sqrt(1 + common**2)
    orthants = _orthants(first[:, None], second[None], 1 + 2 * common**2)
    best, smallest = jnp.zeros((3, 3), cuts.dtype), jnp.full((3, 3), jnp.inf, cuts.dtype)
    # A rectangle is a difference of orthants. From the side where those are smallest it keeps
    # its digits far into the tails.
    for (one, two), corners in orthants.items():
        inner = jnp.column_stack([corners[::one, ::two], _cdf(one * first[::one])])
        totals = jnp.vstack([inner, jnp.append(_cdf(two * second[::two]), 1.0)])
        cells = jnp.diff(jnp.diff(totals, axis=0, prepend=0.0), axis=1, prepend=0.0)
        cells, totals = cells[::one, ::two], totals[::one, ::two]
        best, smallest = jnp.where(totals < smallest, cells, best), jnp.minimum(totals, smallest)
    return best
