"""Traced fits, kept beside JAX's compiled code, which JAX can look up only after tracing again.

An entry holds a pickle, so it is as trusted as that code is. It never leaves the cache folder.
"""

import contextlib
import hashlib
import pickle
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import equinox as eqx
import jax

import diffgames
from diffgames.inputs import DataError
from diffgames.numerics.compilation import compiler_options
from diffgames.results import archive


def reusing(function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)`, from the program that an earlier run traced for these shapes, if any."""
    folder, (leaves, structure) = jax.config.jax_compilation_cache_dir, jax.tree.flatten(args)  # type: ignore[attr-defined]
    if not (folder and Path(folder).is_dir() and all(map(eqx.is_array, leaves))):
        return function(*args)
    path = Path(folder, f"traced-{_fingerprint(function, leaves, structure)}")
    try:
        exported, result = _opened(path, structure) or _traced(path, function, leaves, structure)
    except (ValueError, NotImplementedError):  # JAX cannot export it, or the call will say why
        return function(*args)
    run = jax.jit(exported.call, compiler_options=compiler_options())
    return jax.tree.unflatten(result, run(*leaves))


def _fingerprint(function: Callable[..., Any], leaves: list[Any], structure: Any) -> str:
    """Of all that the program follows from, this library's own files included."""
    files = sorted(Path(diffgames.__file__).parent.rglob("*.py"))
    code = hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()
    versions = [sys.modules[name].__version__ for name in ("jax", "jaxlib", "equinox", "numpy")]
    machine = sys.version, jax.default_backend(), jax.device_count(), jax.config.values
    facts = code, versions, machine, function.__qualname__, structure, list(map(jax.typeof, leaves))
    return hashlib.sha256(repr(facts).encode(errors="backslashreplace")).hexdigest()


def _opened(path: Path, structure: Any) -> tuple[Any, Any] | None:
    # An entry that is missing, damaged or stale only means tracing again.
    with contextlib.suppress(Exception):
        content = path.read_bytes()
        if hashlib.sha256(content[32:]).digest() == content[:32]:
            program, *outlines = pickle.loads(content[32:])
            given, result = map(jax.tree.structure, outlines)
            return (jax.export.deserialize(program), result) if given == structure else None
    return None


def _traced(
    path: Path, function: Callable[..., Any], leaves: list[Any], structure: Any
) -> tuple[Any, Any]:
    results = []

    def flat(*leaves: Any) -> list[Any]:
        values, result = jax.tree.flatten(function(*jax.tree.unflatten(structure, leaves)))
        results.append(result)
        return values

    with warnings.catch_warnings(record=True) as raised:
        exported = jax.export.export(jax.jit(flat))(*leaves)
    for each in raised:
        warnings.warn(each.message, stacklevel=2)
    # A later run would not repeat those warnings. A function among the options cannot be pickled.
    with contextlib.suppress(
        DataError, pickle.PicklingError, AttributeError, TypeError, ValueError
    ):
        if not raised:
            # A structure holds markers that a pickle would not preserve, so its tree stands in.
            outlines = (each.unflatten([0] * each.num_leaves) for each in (structure, results[0]))
            content = pickle.dumps((exported.serialize(), *outlines))
            archive.replace_file(path, hashlib.sha256(content).digest() + content)
    return exported, results[0]
