"""Fits as plain data: a JSON tree of tagged records, and arrays."""

from __future__ import annotations

import dataclasses
import functools
import json
import re
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from diffgames.data import digests
from diffgames.inputs import DataError, limits, quoted, warn
from diffgames.inputs.errors import MALFORMED
from diffgames.parameters import replaced
from diffgames.results import archive, records, summary
from diffgames.selection import BestReplyPath
from diffgames.tables.sources import LoadedRecipe

if TYPE_CHECKING:
    from diffgames.games import AbstractGame
    from diffgames.results.intervals import Intervals

KIND, VERSION = "fit", 4
OPTIONAL = ("game", "details")  # the parts that may hold what is the user's own

_BLANKS, _CHARACTERS = 500, 2_000_000  # in a summary: many times what any fit has
_NUMBERS = (jax.Array, np.ndarray, np.generic, int, float)


class _NotPlainData(Exception):
    """The object holds a function, or something else that is no record, array or number."""


class _NotSupplied(LookupError):
    """The file holds a record of a user's own class, and the user did not supply that."""


def _fields(kind: Any) -> tuple[str, ...]:
    if issubclass(kind, eqx.Module):
        return tuple(field.name for field in dataclasses.fields(kind))
    return kind._fields


def _encode(value: object, arrays: dict[str, np.ndarray]) -> object:
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        name = f"array{len(arrays)}"
        if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
            arrays[name] = np.asarray(jax.random.key_data(value))
            return {"key": name}
        arrays[name] = np.asarray(value)
        return {"array" if isinstance(value, jax.Array) else "numpy": name}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, eqx.Module) or (isinstance(value, tuple) and hasattr(value, "_fields")):
        fields = {name: _encode(getattr(value, name), arrays) for name in _fields(type(value))}
        tag = records.tag_of(type(value))
        return ({"tag": tag} if tag else {"own": type(value).__name__}) | {"fields": fields}
    if isinstance(value, tuple):
        return [_encode(item, arrays) for item in value]
    if isinstance(value, list):
        return {"list": [_encode(item, arrays) for item in value]}
    if isinstance(value, dict) and all(isinstance(name, str) for name in value):
        return {"dict": {name: _encode(item, arrays) for name, item in value.items()}}
    raise _NotPlainData(getattr(value, "__name__", type(value).__name__))


def _decode(node: Any, arrays: dict[str, np.ndarray], own: dict[str, type]) -> Any:
    """Each array is used up, so that a small file cannot ask for many copies of one."""
    decode = functools.partial(_decode, arrays=arrays, own=own)
    match node:
        case list():
            return tuple(map(decode, node))
        case {"array": name}:
            return jnp.asarray(arrays.pop(name))
        case {"numpy": name}:
            return arrays.pop(name)
        case {"key": name}:
            return jax.random.wrap_key_data(jnp.asarray(arrays.pop(name)))
        case {"list": items}:
            return [decode(item) for item in items]
        case {"dict": items}:
            return {name: decode(item) for name, item in items.items()}
        case {"tag": "Fit", "fields": fields}:
            found = {name: _part(name, item, decode, bool(own)) for name, item in fields.items()}
            return _build(records.class_of("Fit"), records.ADDED["Fit"] | found)
        case {"tag": "States", "fields": {"stated": _} as fields}:  # which held its chain itself
            moved = {name: fields.pop(name) for name in ("stated", "frequencies", "shape", "names")}
            chain = {"tag": "Chain", "fields": moved | {"stride": 1}}
            return decode({"tag": "States", "fields": fields | {"chains": [chain]}})
        case {"tag": tag, "fields": fields}:
            found = records.ADDED.get(tag, {}) | decode({"dict": fields})
            return _build(records.class_of(tag), found)
        case {"own": str(name), "fields": fields}:
            if name not in own or set(fields) != set(_fields(own[name])):
                raise _NotSupplied(f"{quoted([name])}, with the fields {quoted(fields)}")
            return _build(own[name], decode({"dict": fields}))
        case {"class": label, "fields": fields}:
            return decode({"tag": records.tag_in_format_1(label), "fields": fields})
        case dict():
            raise ValueError
    return node


def _part(name: str, node: object, decode: Callable[[Any], Any], wanted: bool) -> Any:
    """A field of a fit; None if it needs a class that was not supplied."""
    try:
        return decode(node)
    except _NotSupplied as needed:
        if name not in OPTIONAL:
            raise
        if wanted:
            warn(f"The fit's {name} was left out, as classes= lacks the class {needed}. Add it.")
        return None


def _build(kind: Any, fields: dict[str, Any]) -> Any:
    """A record with its fields set directly: no constructor runs."""
    if set(fields) != set(_fields(kind)):
        raise ValueError
    if fields.get("recipe") is not None:  # wherever in the fit it is, like= must not trust it
        json.loads(fields["recipe"])["formulas"]
        fields["recipe"] = LoadedRecipe(fields["recipe"])
    if issubclass(kind, tuple):
        return tuple.__new__(kind, [fields[name] for name in _fields(kind)])
    record = object.__new__(kind)
    for name, value in fields.items():
        object.__setattr__(record, name, value)
    return record


def _without_data(fit: Any) -> Any:
    """The fit with nothing that has a row for each market, from which actions could be read."""
    if fit.influence is None:
        return fit

    def general(leaf: Any) -> Any:
        return None if np.shape(leaf)[:1] == (fit.n_markets,) else leaf

    summarised = getattr(fit.details, "without_data", None)
    details = summarised(fit) if summarised else jax.tree.map(general, fit.details)
    found = fit.diagnostics | digests.of_used(fit)
    return dataclasses.replace(fit, influence=None, used=None, details=details, diagnostics=found)


def save(fit: Any, path: archive.PathLike, with_data: bool) -> None:
    """Write a fit. A part that holds a user's own function is left out, with a warning."""
    fit = fit if with_data else _without_data(fit)
    for part in OPTIONAL:
        try:
            _encode(getattr(fit, part), {})
        except _NotPlainData as error:
            fit = dataclasses.replace(fit, **{part: None})
            warn(
                f"The fit's {part} uses your own {error}, and a saved fit holds no code, so it is "
                f"saved without its {part}. The estimates are whole: after loading, rebuild the "
                "game and call game.with_params(fit.params)."
            )
    arrays: dict[str, np.ndarray] = {}
    archive.write(path, KIND, VERSION, {"fit": _encode(fit, arrays)}, arrays)


def save_intervals(intervals: Intervals, path: archive.PathLike) -> None:
    """Write `Intervals`, in the same container."""
    arrays: dict[str, np.ndarray] = {}
    archive.write(path, KIND, VERSION, {"intervals": _encode(intervals, arrays)}, arrays)


def decoded(
    path: archive.PathLike, header: Any, arrays: dict[str, np.ndarray], expected: Any, classes: Any
) -> Any:
    """The fit or intervals that were read from `path`, once they are seen to be whole."""
    classes = list(classes) if isinstance(classes, list | tuple | set) else [classes]
    if not all(isinstance(kind, type) for kind in classes):
        raise DataError("classes must list the classes themselves, as in classes=[MyGame].")
    try:
        if "intervals" in header:
            return _whole_intervals(_decode(header["intervals"], arrays, {}))
        fit = _decode(header["fit"], arrays, {kind.__name__: kind for kind in classes})
        if not isinstance(fit, expected):
            raise ValueError
        _require_printable(fit)
        if header["version"] < 4:
            fit = dataclasses.replace(fit, game=_with_its_rule(fit.game))
    except MALFORMED:
        raise archive.damaged(path, KIND) from None
    return fit


def _with_its_rule(game: AbstractGame) -> AbstractGame:
    """A game from before format 4, when no rule meant the one that is now `BestReplyPath`."""

    def lacks_one(part: object) -> bool:
        return getattr(part, "selection", True) is None and records.tag_of(type(part)) is not None

    def named(part: object) -> object:
        return replaced(part, selection=BestReplyPath()) if lacks_one(part) else part

    return jax.tree.map(named, game, is_leaf=lacks_one)


def _whole_intervals(found: Intervals) -> Intervals:
    if type(found) is not records.class_of("Intervals") or len(found.names) > limits.PARAMETERS:
        raise ValueError
    if any(own.pieces.shape[1:] != (2,) or own.curve.shape[1:] != (3,) for own in found.profiles):
        raise ValueError
    if sum(len(own.pieces) for own in found.profiles) > _BLANKS * len(found.names):
        raise ValueError
    found.summary()
    return found


def _require_printable(fit: Any) -> None:
    """Raise unless the fit has a summary, checking first that it would be of a sane size."""
    lists = (fit.names, fit.players, fit.fixed, fit.hidden, fit.notes)
    if any(not isinstance(each, tuple) or len(each) > 2 * limits.PARAMETERS for each in lists):
        raise ValueError
    size = len(fit.names)
    shapes = (fit.estimates.shape, fit.suspects.shape, fit.covariance.shape, fit.status.shape)
    if shapes != ((size,), (size,), (size, size), ()) or not isinstance(fit.diagnostics, dict):
        raise ValueError
    if np.shape(fit.degrees_of_freedom) or np.shape(fit.inverse_hessian) not in ((), shapes[2]):
        raise ValueError
    templates = " ".join([fit.title, fit.errors, *(note.text for note in fit.notes)])
    names = " ".join([*fit.names, *fit.fixed, *fit.hidden])
    blanks = re.findall(r"\{(\w+)\}", templates)
    filled = sum(np.size(fit.diagnostics.get(blank, 0)) for blank in blanks)
    longest = len(templates) + len(names) + (1 + len(blanks)) * len(" ".join(fit.players))
    if max(len(blanks), len(fit.notes)) > _BLANKS or longest + 20 * filled > _CHARACTERS:
        raise ValueError
    if not all(isinstance(value, _NUMBERS) for value in fit.diagnostics.values()):
        raise ValueError
    summary.as_html(fit)
