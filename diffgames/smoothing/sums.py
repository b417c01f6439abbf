"""Sums of values weighted by a product kernel. No array has a row and a column per observation.

Distances are in bandwidths. `along` names a variable, to give the derivative in that coordinate
of the point.
"""

import functools
import itertools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from diffgames.numerics import blocks
from diffgames.smoothing.kernels import GAUSSIAN, Kernel

Points = Float[Array, "points variables"]
Rows = Float[Array, "rows variables"]
Values = Float[Array, "rows columns"]
Sums = Float[Array, "points columns"]

WEIGHTS_PER_BLOCK = 2**17  # a megabyte, which stays in a CPU's cache
FEWEST_POINTS_PER_BLOCK = 32
# Nodes for the factored sums, in bandwidths. A bandwidth by rule shrinks with the fifth root of
# the rows, so their number grows with it.
SPACING, MARGIN, NODES_PER_RULE = 0.45, 3.5, 50


def exact(
    points: Points, data: Rows, values: Values, kernel: Kernel, along: int | None = None
) -> Sums:
    """The sums over all rows, a block of points at a time."""
    if along is None:
        return _sums(points, data, values, kernel=kernel)
    return _plain(points, data, values, kernel, along)


def _plain(points: Points, data: Rows, values: Values, kernel: Kernel, along: int | None) -> Sums:
    """The sums by the cheapest route that loses no accuracy."""
    nodes = math.ceil(NODES_PER_RULE * len(data) ** 0.2)
    if kernel != GAUSSIAN or data.shape[1] > 1 or min(len(points), len(data)) < 4 * nodes:
        return _by_blocks(points, data, values, kernel, along)
    both = jax.lax.stop_gradient(jnp.concatenate([points, data]))
    centres = both.min() - MARGIN + SPACING * jnp.arange(nodes, dtype=both.dtype)

    def factored(points: Points, data: Rows, values: Values) -> Sums:
        # A Gaussian is the convolution of two narrower ones, and the trapezoid rule gives that
        # integral to ten digits. So the matrix of weights is a product of two thin ones.
        def factor(at: Points) -> Float[Array, "points nodes"]:
            return jnp.exp(-((at - centres[None]) ** 2))

        left = jax.jvp(factor, (points,), (jnp.ones_like(points),))[along is not None]
        return left @ (factor(data).T @ values) * (SPACING * math.sqrt(2 / math.pi))

    blocked = functools.partial(_by_blocks, kernel=kernel, along=along)
    covered = both.max() + MARGIN <= centres[-1]
    return jax.lax.cond(covered, jax.checkpoint(factored), blocked, points, data, values)


def _by_blocks(
    points: Points, data: Rows, values: Values, kernel: Kernel, along: int | None
) -> Sums:
    # The checkpoint makes reverse mode compute each block's weights again instead of storing all.
    @jax.checkpoint
    def on_block(block: Points) -> Sums:
        gaps = [block[:, k, None] - column[None] for k, column in enumerate(data.T)]
        if kernel == GAUSSIAN and along is None:
            return jnp.exp(-sum(gap**2 for gap in gaps) / 2) @ values
        factors = [(kernel.slope if k == along else kernel)(gap) for k, gap in enumerate(gaps)]
        return math.prod(factors) @ values

    size = max(WEIGHTS_PER_BLOCK // len(data), FEWEST_POINTS_PER_BLOCK)
    return blocks.map_blocks(on_block, points, size)


@eqx.filter_custom_jvp
def _sums(points: Points, data: Rows, values: Values, *, kernel: Kernel) -> Sums:
    return _plain(points, data, values, kernel, None)


@_sums.def_jvp
def _sums_jvp(
    primals: tuple[PyTree, ...], tangents: tuple[PyTree, ...], *, kernel: Kernel
) -> tuple[Sums, Sums]:
    # Written as further sums, many directions share one matrix of weights. Left to autodiff,
    # each direction would have its own.
    (points, data, values), (of_points, of_data, of_values) = primals, tangents
    sums = _sums(points, data, values, kernel=kernel)
    change = jnp.zeros_like(sums)
    if of_values is not None:
        change += _plain(points, data, of_values, kernel, None)
    for k in range(data.shape[1]):
        if of_points is not None:
            change += of_points[:, k, None] * _plain(points, data, values, kernel, k)
        if of_data is not None:
            change -= _plain(points, data, of_data[:, k, None] * values, kernel, k)
    return sums, change


class Grid(eqx.Module):
    """Evenly spaced nodes, on which sums cost time in proportion to the rows (linear binning).

    Each row is shared among the corners of its cell, and each point reads from the corners of its
    own. That changes the weights only, so a local line still reproduces a line exactly.
    """

    lower: Float[Array, " variables"]
    spacing: Float[Array, " variables"]
    nodes: int = eqx.field(static=True)

    def sums(
        self, points: Points, data: Rows, values: Values, kernel: Kernel, along: int | None = None
    ) -> Sums:
        """The sums over all rows, to second order in the spacing."""
        width, columns = data.shape[1], values.shape[1]
        corners, shares = self._corners(data)
        binned = jnp.zeros((self.nodes**width, columns), values.dtype)
        binned = binned.at[corners].add(shares[..., None] * values[None], mode="promise_in_bounds")
        steps = np.subtract.outer(*[np.arange(self.nodes, dtype=values.dtype)] * 2)
        for k in range(width):
            weights = (kernel.slope if k == along else kernel)(steps * self.spacing[k])
            binned = jnp.matmul(weights[None], binned.reshape(self.nodes**k, self.nodes, -1))
        corners, shares = (corners, shares) if points is data else self._corners(points)
        read = binned.reshape(-1, columns).at[corners].get(mode="promise_in_bounds")
        return functools.reduce(jnp.add, shares[..., None] * read)

    def own_weights(self, data: Rows, kernel: Kernel) -> Float[Array, " rows"]:
        """The weight that each row has in its own sum."""
        _, fraction = self._cells(data)
        apart = 2 * fraction * (1 - fraction)
        return jnp.prod(1 - apart * (1 - kernel(self.spacing))[None], axis=1)

    def _cells(self, points: Points) -> tuple[Int[Array, "points variables"], Points]:
        position = jnp.clip((points - self.lower[None]) / self.spacing[None], 0, self.nodes - 1)
        cell = jnp.clip(jnp.nan_to_num(position).astype(jnp.int32), 0, self.nodes - 2)
        return cell, position - cell

    def _corners(
        self, points: Points
    ) -> tuple[Int[Array, "corners points"], Float[Array, "corners points"]]:
        cell, fraction = self._cells(points)
        width = points.shape[1]
        sides = np.array(list(itertools.product((0, 1), repeat=width)), np.int32)
        corners: Any = 0
        shares: Any = 1.0
        for k in range(width):
            side, part = sides[:, k, None], fraction[None, :, k]
            corners = corners * self.nodes + cell[None, :, k] + side
            shares = shares * jnp.where(side == 1, part, 1 - part)
        return corners, shares
