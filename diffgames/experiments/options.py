"""An estimator with all its options as plain data, by which a checkpoint knows its study."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from diffgames.results import records

SHOWN = 60  # characters of a value in a message


def described(value: Any) -> Any:
    """The value as JSON. An array is a few sums, and a function is its name alone."""
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        return _summed(value)
    if isinstance(value, Mapping):
        return {"items": {str(name): described(item) for name, item in value.items()}}
    if isinstance(value, functools.partial):
        fields = {"function": value.func, "arguments": value.args, "keywords": value.keywords}
    elif dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    elif hasattr(value, "_asdict"):
        fields = value._asdict()
    elif isinstance(value, tuple | list):
        return [described(item) for item in value]
    else:
        return getattr(value, "__name__", type(value).__name__)
    kind = records.tag_of(type(value)) or type(value).__name__
    return {"kind": kind, "fields": {name: described(item) for name, item in fields.items()}}


def _summed(array: Any) -> Any:
    """Sums, and not a digest, as another device may round the same computed array otherwise."""
    if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    if array.ndim == 0 or array.dtype.kind in "OSU":
        return described(array.tolist())
    values = np.asarray(array, float).ravel()
    finite = np.where(np.isfinite(values), values, 0.0)
    weights = 2 + np.sin(np.arange(len(values)))  # so that the order counts
    return {"shape": list(array.shape), "sums": [float(weights @ x) for x in (finite, abs(finite))]}


def difference(old: object, new: object, place: str = "") -> str | None:
    """The first way in which two descriptions differ, in words.

    A field that only one has is passed over, so that a file outlasts a change to a class.
    """
    match old, new:
        case {"kind": was, "fields": dict(before)}, {"kind": now, "fields": after} if was == now:
            shared = (name for name in after if name in before)
            parts = [(before[k], after[k], f"{place or now}.{k}") for k in shared]
        case {"items": dict(before)}, {"items": after} if before.keys() == after.keys():
            parts = [(before[k], after[k], f"{place}[{k!r}]") for k in after]
        case list(), list() if len(old) == len(new):
            parts = [(before, after, place) for before, after in zip(old, new, strict=True)]
        case {"shape": was, "sums": [_, _] as before}, {"shape": now, "sums": after}:
            same = was == now and all(map(_is_same, before, after, [after[1]] * 2))
            return None if same else f"its {place} held other numbers"
        case _:
            name = place or "estimator"
            return (
                None if _is_same(old, new) else f"its {name} was {_shown(old)}, not {_shown(new)}"
            )
    return next(filter(None, (difference(*part) for part in parts)), None)


def _is_same(old: object, new: object, scale: float = 0.0) -> bool:
    if not (isinstance(old, float) and isinstance(new, float)):
        return bool(old == new)
    return math.isclose(old, new, abs_tol=1e-10 * scale) or (math.isnan(old) and math.isnan(new))


def _shown(description: object) -> str:
    match description:
        case {"kind": kind}:
            return str(kind)[:SHOWN]
        case {"items": items}:
            return repr(items)[:SHOWN]
        case {"shape": _}:
            return "an array"
    return repr(description)[:SHOWN]
