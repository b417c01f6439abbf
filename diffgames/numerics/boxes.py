"""Bounds on parameters. One that the objective presses against its bound is `held` there."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from diffgames.arrays import xp
from diffgames.numerics import driver, lapack, linear
from diffgames.numerics.custom_rules import without_derivatives

Params = Float[Array, " params"]
Held = Bool[Array, " params"]
Square = Float[Array, "params params"]

STIFF = 1e18  # times its own curvature, for a parameter that nothing is to move


class Box(NamedTuple):
    """Each parameter's least and greatest value. They are tuples, so a box can be static."""

    low: tuple[float, ...]
    high: tuple[float, ...]

    def clip(self, params: Params) -> Params:
        """The nearest point inside."""
        return xp.clip(params, np.array(self.low), np.array(self.high))

    def leaves(self, params: Params, direction: Params) -> Held:
        """Which parameters are at a bound and would cross it."""
        down, up = params <= np.array(self.low), params >= np.array(self.high)
        return (down & (direction < 0)) | (up & (direction > 0))

    def holding(
        self, params: Params, downhill: Params, propose: Callable[[Held], tuple[Params, PyTree]]
    ) -> tuple[Held, tuple[Params, PyTree]]:
        """The parameters to hold, and the step that `propose` then takes, with its other results.

        More are held until the step crosses no bound at once. A step downhill always keeps one
        that ought to leave its bound, so the search cannot end early.
        """

        def again(state: tuple[Held, Held, Array, PyTree]) -> PyTree:
            held = state[0] | state[1]
            step, rest = propose(held)
            return held, ~held & self.leaves(params, step), xp.bool_(False), (step, rest)

        held = self.leaves(params, downhill)
        first = held, held, xp.bool_(True), driver.blank(propose, held)
        held, _, _, found = driver.loop(lambda s: s[2] | s[1].any(), again, first)
        return held, found

    def cut(self, params: Params, step: Params) -> tuple[Params, Float[Array, ""]]:
        """The step's end, or exactly where it first meets a bound, and its share up to there."""
        wall = xp.where(step < 0, np.array(self.low), np.array(self.high))
        shares = xp.where(step == 0, xp.inf, (wall - params) / step)
        share = xp.minimum(shares.min(), 1.0)
        return self.clip(xp.where(shares <= share, wall, params + share * step)), share


def apart(matrix: Square, held: Held | None, factor: float = 1.0) -> Square:
    """The matrix with the held parameters cut off from all others."""
    if held is None:
        return matrix
    own = xp.diag(factor * linear.diagonal_scale(matrix) ** 2)
    return xp.where(held[:, None] | held[None], own, matrix)


def pinned(curvature: Square, held: Held | None) -> Square:
    """The curvature whose inverse is that of the others alone, and all but 0 for those held."""
    return apart(curvature, held, STIFF)


def is_positive(curvature: Square) -> Bool[Array, ""]:
    """Whether a symmetric matrix is positive definite."""
    scale = linear.diagonal_scale(curvature := without_derivatives(curvature))
    return ~xp.isnan(lapack.cholesky(curvature / xp.outer(scale, scale))).any()


def freed(curvature: Square, held: Held | None, otherwise: Square | None = None) -> Square:
    """The curvature for standard errors, in which a held parameter varies like any other.

    Only the bound may identify it, so it keeps a faint curvature of its own. Nor need the objective
    be convex there: if it is not, the curvature is `otherwise`.
    """
    if held is None:
        return curvature
    if otherwise is not None:
        curvature = xp.where(held.any() & ~is_positive(curvature), otherwise, curvature)
    faint = xp.finfo(curvature.dtype).eps ** 0.6 * linear.diagonal_scale(curvature) ** 2
    return curvature + xp.diag(xp.where(held, faint, 0.0))
