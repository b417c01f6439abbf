"""Comparisons in a formula, where a number that meets text must not come out false in silence."""

import ast
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from diffgames.inputs import DataError, require_known
from diffgames.tables import levels
from diffgames.tables.labelled import TRUTH, Labelled

_SIGNS: dict[type, Callable[..., object]] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}


def knows(signs: list[ast.cmpop]) -> bool:
    """Whether these are all among the six of arithmetic."""
    return all(type(sign) in _SIGNS for sign in signs)


def compare(sign: ast.cmpop, left: Any, right: Any, format_1: bool) -> Any:
    """A labelled column gives its labels to text, and its codes to anything else."""
    first, second = _towards(left, right, format_1), _towards(right, left, format_1)
    if _is_category(first) and _is_category(second):  # their levels need not be the same
        first, second = first.astype(object), second.astype(object)
    return _SIGNS[type(sign)](_like(first, second), _like(second, first))


def codes_of(column: Labelled, format_1: bool) -> pd.Series:
    """A labelled column as it is compared with numbers."""
    if format_1 and column.coding.reading == "truth":
        raise DataError(
            f"The fit compared a yes or no column with a number as if yes were 1 and no 0, but its "
            f"codes are {column.coding.described()}. Fit again, to compare the codes."
        )
    return pd.Series(column.codes)


def _is_category(value: Any) -> bool:
    return isinstance(getattr(value, "dtype", None), pd.CategoricalDtype)


def _is_text(value: Any) -> bool:
    if _is_category(value):
        return value.dtype.categories.inferred_type == "string"
    return isinstance(value, str) or getattr(value, "dtype", np.dtype(float)).kind in "OU"


def _towards(value: Any, other: Any, format_1: bool) -> Any:
    if not isinstance(value, Labelled):
        return value
    if isinstance(other, str):
        require_known("label", [other], value.coding.labels.values())
    return pd.Series(value.words()) if _is_text(other) else codes_of(value, format_1)


def _like(constant: Any, column: Any) -> Any:
    """A constant as the column would have been read if it held it."""
    if not isinstance(column, pd.Series) or not isinstance(constant, str | int | float):
        return constant
    if _is_category(column):
        known = column.dtype.categories.tolist()
        (place,) = levels.places([constant], known)
        numbered = any(levels.number(level) is not None for level in known)
        if place < 0 and not (isinstance(constant, str) or numbered):
            raise TypeError(f"a column of words, such as {known[0]!r}, never equals {constant!r}")
        return constant if place < 0 else known[place]
    if not isinstance(constant, str) or _is_text(column):
        return constant
    if constant.lower() in TRUTH and column.isin((0, 1)).all():
        return TRUTH[constant.lower()]
    if (number := levels.number(constant)) is None:
        raise TypeError(f"a column of numbers never equals {constant!r}")
    return float(number)
