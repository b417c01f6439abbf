"""Markups and expected profits in a first-price auction (Bajari, Hong and Ryan, equations 18, 19).

A bid, as a share of the engineer's estimate, is its bidder's index plus a residual.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from diffgames.equilibria import profiles
from diffgames.smoothing import bandwidths

GRID, NODES = 2048, 96

Bids = Float[Array, " bids"]


class ResidualLaw(NamedTuple):
    """The distribution H of the bids' residuals, on an even grid."""

    grid: Float[ArrayLike, " grid"]
    density: Float[ArrayLike, " grid"]
    survival: Float[ArrayLike, " grid"]  # 1 - H

    def at(self, residuals: Float[Array, "..."]) -> tuple[Array, Array]:
        """The chance that a rival's residual is higher, and its hazard rate."""
        grid, density, survival = (jnp.asarray(part) for part in self)
        return jnp.interp(residuals, grid, survival), jnp.interp(
            residuals, grid, density / survival
        )

    def quantile(self, shares: Float[ArrayLike, "..."]) -> Array:
        """The residuals below which these shares lie."""
        return jnp.interp(shares, 1 - jnp.asarray(self.survival), self.grid)


def _kernel(residuals: Bids, mass: Bids) -> tuple[Bids, Float[Array, ""]]:
    """The centres and the scale of logistic kernels whose mixture has the sample's variance."""
    given = jax.lax.stop_gradient((residuals[:, None], mass, mass.sum()))
    width, deviation = bandwidths.silverman(*given), bandwidths.mean_and_deviation(*given[:2])[1]
    shrink = jax.lax.rsqrt(1 + (width[0] / deviation[0]) ** 2)
    return shrink * residuals, shrink * width[0] * math.sqrt(3) / math.pi


def enough(residuals: Float[np.ndarray, " bids"]) -> int:
    """A size of grid whose step is at most half the kernel's scale."""
    scale = _kernel(jnp.asarray(residuals), jnp.ones(len(residuals)))[1]
    return 2 ** math.ceil(math.log2(2 * (np.ptp(residuals) / scale + 12)))


def smoothed(residuals: Bids, mass: Bids, nodes: int = GRID) -> ResidualLaw:
    """A kernel estimate with the sample's variance. A logistic kernel keeps the hazard finite."""
    points, scale = _kernel(residuals, mass)
    both = jax.lax.stop_gradient(jnp.stack([residuals, points], axis=1))
    (lowest, _), (_, highest) = bandwidths.extremes(both, mass)
    step = (highest + 12 * scale - lowest) / (nodes - 1)
    positions, scale = (points - lowest) / step, jnp.maximum(scale, step)
    places = jnp.clip(jnp.rint(positions).astype(int), 0, nodes - 2)
    # Each bid goes to its nearest point. `sliding` is 0, and gives that a derivative.
    sliding = (positions - jax.lax.stop_gradient(positions)) / 2
    parts = (mass / mass.sum())[None] * jnp.stack([-sliding, jnp.ones_like(sliding), sliding])
    around = places[None] + np.arange(-1, 2)[:, None]
    # Mass below the lowest bid would earn huge margins, so it is reflected there.
    shares = jnp.zeros(2 * nodes).at[nodes + around].add(parts).at[nodes - around].add(parts)
    above = jax.nn.sigmoid(-np.arange(1 - nodes, 2 * nodes) * step / scale)
    least = jnp.finfo(above.dtype).eps
    density, survival = (
        jnp.maximum(jax.scipy.signal.fftconvolve(kernel, shares, "valid"), least)
        for kernel in (above * (1 - above) / scale, above)
    )
    return ResidualLaw(lowest + step * jnp.arange(nodes), density, survival)


def margin(hazard: Float[Array, "..."], most: float) -> Float[Array, "..."]:
    """Equation 18: the bid less the cost, from the sum of the rivals' hazard rates."""
    return 1 / jnp.maximum(hazard, 1 / most)


def expected_profits(
    law: ResidualLaw,
    firms: Float[Array, " firms"],
    fringe: Float[Array, " places"],
    bidding: Bool[Array, " places"],
    most: float,
) -> Float[Array, "profiles firms"]:
    """Equation 19 before the cost of bidding, for one auction, as a share of its estimate.

    `firms` and `fringe` are the bidders' indices, and `bidding` marks the fringe's real places.
    """
    # Low bids earn most of the profit, so the nodes crowd there.
    roots = (np.arange(NODES) + 0.5) / NODES
    bids = firms[:, None] + law.quantile(roots**2)[None]
    enters = profiles.all_profiles(len(firms), 2)
    rivals = enters[:, None] * (1 - np.eye(len(firms)))[None]

    def over_rivals(of_firms: Array, of_fringe: Array) -> Float[Array, "profiles firms nodes"]:
        return jnp.einsum("pij,iqj->piq", rivals, of_firms) + (of_fringe @ (1.0 * bidding))[None]

    (higher, hazard), (fringe_higher, fringe_hazard) = (
        law.at(bids[:, :, None] - indices[None, None]) for indices in (firms, fringe)
    )
    wins = jnp.exp(over_rivals(jnp.log(higher), jnp.log(fringe_higher)))
    return enters * (
        (margin(over_rivals(hazard, fringe_hazard), most) * wins) @ (2 * roots / NODES)
    )
