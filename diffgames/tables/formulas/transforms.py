"""Calls of formulaic's transformations that learn from the data, held to the limits on size."""

import inspect
import json
from collections.abc import Callable
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS

from diffgames.inputs import DataError, limits
from diffgames.tables.formulas import learned

_SCALINGS = ("scale", "center", "standardize")


def arguments(name: str, given: list[Any], options: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """A call's data, and all its other arguments by name."""
    bound = inspect.signature(TRANSFORMS[name]).bind(*given, **options).arguments
    data, *_ = bound.values()
    return data, dict(list(bound.items())[1:])


def width(name: str, data: Any, options: dict[str, Any], state: dict[str, Any]) -> int:
    """How many columns the call will build, give or take the ends of a spline."""
    if name in _SCALINGS:
        return 0
    if isinstance(data, dict) or np.shape(data)[1:] not in ((), (1,)) or not np.ndim(data):
        raise ValueError(f"{name} takes one column")
    degree = int(options.get("degree", {"poly": 1, "bs": 3}.get(name, 0)))
    if name == "poly":
        return max(degree, 0)
    if np.ndim(data) != 1 and name == "bs":
        raise ValueError("bs takes one column")
    limits.require_within("degrees in a spline", degree, limits.DEGREE, "Use more knots instead.")
    knots = options.get("knots")
    stated = max(int(options.get("df") or 0), 0 if knots is None else np.size(knots) + degree)
    return max(stated, np.size(state.get("knots", ())) - degree - 2, degree)


def learn(name: str, data: Any, options: dict[str, Any], state: dict[str, Any]) -> Any:
    """The call's value. It fills in an empty `state`."""
    function: Callable[..., Any] = TRANSFORMS[name]  # type: ignore[assignment]
    return function(data, **options, _state=state)


def replay(name: str, text: str, data: Any, options: dict[str, Any], state: dict[str, Any]) -> Any:
    """The call's value with the fit's `state`, which must hold all that it needs."""
    missing = DataError(
        f"The fit does not hold what {text!r} learned from its data, so it cannot be applied to "
        "other data. Fit again, and if this persists compute the term as a column of the table."
    )
    per_column = max(np.ndim(data) - 1, 0) if not isinstance(data, dict) else 0
    axes = {"knots": 1, "constraints": 2, "center": per_column, "scale": per_column}
    if not _is_small(state, axes, 0) or (not state and not options.get("raw")):
        raise missing
    before = json.dumps(learned.encode(state))
    try:
        value = learn(name, data, options, state)
    except ValueError as error:
        if "extend beyond" not in str(error):
            raise
        raise DataError(
            f"The new data go beyond the range of {text!r}, which is {state['lower_bound']:g} to "
            f"{state['upper_bound']:g}. Fit with wider lower_bound= and upper_bound= in it, or "
            "with extrapolation='extend'."
        ) from None
    if json.dumps(learned.encode(state)) != before:
        raise missing
    return value


def _is_small(state: Any, axes: dict[str, int], most: int) -> bool:
    """Whether no array of the state could broadcast against the rows."""
    if isinstance(state, dict):
        return all(_is_small(item, axes, axes.get(key, 0)) for key, item in state.items())
    if state is None or (isinstance(state, str) and state == "center"):
        return True
    shape = np.asarray(state, float).shape
    return len(shape) <= most and max(shape, default=0) <= learned.LONGEST
