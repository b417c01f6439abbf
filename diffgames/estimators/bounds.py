"""An estimator's `bounds=`: from the user's dict to a box, and to what a fit reports."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Float

from diffgames.arrays import xp
from diffgames.data import Markets
from diffgames.games import Note
from diffgames.inputs import DataError, checks, is_concrete, require_known
from diffgames.numerics import Local, Optimum, linear, minimise, sandwich, without_derivatives
from diffgames.numerics.boxes import Box, Params, apart

Bounds = Mapping[str, tuple[float | None, float | None]] | None
Limits = tuple[tuple[str, float, float], ...]  # the same, as a static field holds it

AT_BOUND = Note(
    "An estimate at its bound has no standard error and no Wald interval; dg.profile_intervals "
    "gives it one. The other standard errors allow for its variation.",
    when="at_bound",
)


def checked(
    bounds: Bounds, start: Mapping[str, Array], fixed: Mapping[str, Array], own: Bounds = None
) -> Limits:
    """The limits of the free parameters. The user's replace the game's `own`, name by name."""
    if not isinstance(bounds, Mapping | None):
        raise DataError("bounds must be a dict from name to (low, high): {'rivals': (None, 0.0)}.")
    found = []
    for name, ends in {**(own or {}), **(bounds or {})}.items():
        low, high = _ends(name, ends)
        for option, values in (("start", start), ("fixed", fixed)):
            value = values.get(name, low)
            if is_concrete(value) and not low <= value <= high:
                raise DataError(
                    f"{option}= puts {name!r} at {float(value):g}, outside its bounds of {low:g} "
                    "and "
                    f"{high:g}. Move it inside them, or widen them with bounds=."
                )
        if name not in fixed and (low, high) != (-math.inf, math.inf):
            found.append((name, low, high))
    return tuple(found)


def _ends(name: str, ends: Any) -> tuple[float, float]:
    paired = isinstance(ends, Sequence | np.ndarray | Array) and np.size(ends) == 2
    if not (paired and is_concrete(*ends)):
        raise DataError(
            f"bounds[{name!r}] must be two plain numbers (low, high), with None for no bound."
        )
    low, high = (
        side if end is None or end == side else float(checks.floats(f"bounds[{name!r}]", end, ()))
        for end, side in zip(ends, (-math.inf, math.inf), strict=True)
    )
    if not low < high:
        raise DataError(
            f"The bounds of {name!r} are {low:g} and {high:g}, but the first must be the lower. "
            "To hold it at one value, use fixed=."
        )
    return low, high


def require_named(bounds: Bounds | Limits, names: Sequence[str]) -> None:
    """Refuse a bound on what is no parameter."""
    named = bounds if isinstance(bounds, Mapping) else [name for name, *_ in bounds or ()]
    require_known("parameter", named, names)


def box_of(limits: Limits, names: Sequence[str], deviations: Sequence[str] = ()) -> Box | None:
    """The box of these parameters. A deviation's sign does not matter, so it may pass through 0."""
    ends = {}
    for name, low, high in limits:
        if name in deviations and high <= 0:
            raise DataError(f"{name!r} is a standard deviation. Give it an upper bound above 0.")
        ends[name] = (-high if name in deviations and low <= 0 else low), high
    pairs = (ends.get(name, (-math.inf, math.inf)) for name in names)
    return Box(*zip(*pairs, strict=True)) if limits else None


def reached(limits: Limits, names: Sequence[str], estimates: Params) -> Bool[Array, " params"]:
    """Which estimates are at a bound."""
    box: Any = box_of(limits, names)
    return (estimates <= np.array(box.low)) | (estimates >= np.array(box.high))


def ends(limits: Limits, names: Sequence[str]) -> Float[Array, "2 params"]:
    """The least and the greatest value of each, for a fit's intervals to stay within."""
    return xp.array(box_of(limits, names), float)


def nearest(
    box: Box, params: Params, influence: Float[Array, "markets params"], markets: Markets
) -> tuple[Optimum, Float[Array, "markets params"]]:
    """The point in the box that is fewest errors from an unbounded estimate. Its standard errors
    stay that estimate's, and so the influence does."""
    weighted = markets.scaled_weights[:, None] * influence
    precision = linear.inverse(sandwich.covariance(weighted, markets.counts, None))

    def distance(point: Params) -> Local:
        pull = precision @ (point - params)
        return Local((point - params) @ pull / 2, pull, precision, precision)

    return minimise(distance, without_derivatives(params), box=box), influence


def off_the_edge(
    local: Local,
    influence: Float[Array, "markets params"],
    ridge: Float[Array, "params params"] | None,
    edge: Bool[Array, " params"],
) -> tuple[Float[Array, "markets params"], Float[Array, "params params"]]:
    """A likelihood's influence and inverse curvature, where a share or a deviation may be at 0.

    There the Hessian in its log odds, or in the deviation, holds it fast however little the data
    say. The scores' outer product is the same in any coordinates, so it says how those at the
    `edge` vary, and how far they move the others. The others' own curvature stays the Hessian, or a
    wrong model's errors would be too small.
    """
    hessian, metric = local.free.hessian, local.free.metric
    scale = linear.diagonal_scale(metric)
    scales = xp.outer(scale, scale)
    floor = xp.finfo(metric.dtype).eps ** 0.5 * xp.eye(len(metric))
    outer = (metric if ridge is None else metric - ridge) + floor * scales
    own, plain = (linear.inverse(apart(each, edge)) for each in (hessian, outer))
    inverse = linear.inverse(outer) + xp.where(edge[:, None] | edge[None], 0.0, own - plain)
    return (
        xp.where(edge.any(), influence @ hessian @ inverse, influence),
        xp.where(edge.any(), inverse, linear.inverse(hessian)),
    )
