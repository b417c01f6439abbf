"""`xp`, which is NumPy while Python drives a fit, and `jax.numpy` at all other times.

JAX compiles every operation that it runs outside a program. So the algebra between a fit's kernels
is written with `xp`, and the same lines serve Python's loop and a trace.
"""

import contextlib
import contextvars
from collections.abc import Iterator
from types import ModuleType
from typing import TYPE_CHECKING, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from diffgames.inputs import is_concrete

T = TypeVar("T")
_IN_NUMPY = contextvars.ContextVar("in_numpy", default=False)


class _Namespace:
    def __getattr__(self, name: str) -> object:
        return getattr(np if _IN_NUMPY.get() else jnp, name)


if TYPE_CHECKING:
    xp = jnp
else:
    xp = _Namespace()


def in_numpy() -> bool:
    """Whether `xp` is NumPy."""
    return _IN_NUMPY.get()


@contextlib.contextmanager
def using_numpy(wanted: bool) -> Iterator[None]:
    """Choose what `xp` is."""
    token = _IN_NUMPY.set(wanted)
    try:
        yield
    finally:
        _IN_NUMPY.reset(token)


def put(array: jax.Array, places: object, values: ArrayLike) -> jax.Array:
    """A copy with these values in these places."""
    if not in_numpy():
        return jnp.asarray(array).at[places].set(values)
    changed = xp.array(array)
    changed[places] = values
    return changed


def segment_sum(values: jax.Array, segments: jax.Array, count: int) -> jax.Array:
    """The sums of the rows in each of so many segments."""
    if not in_numpy():
        return jax.ops.segment_sum(values, segments, count)
    sums = [np.bincount(segments, each, count) for each in values.reshape(len(values), -1).T]
    return xp.asarray(sums, values.dtype).T.reshape(count, *values.shape[1:])


def module_for(*trees: object) -> ModuleType:
    """NumPy, which compiles nothing, if these values can be read; otherwise `jax.numpy`."""
    return np if is_concrete(*trees) else jnp


def as_numpy(tree: T) -> T:
    """The tree with NumPy's views of JAX's arrays."""

    def viewed(leaf: object) -> object:
        plain = isinstance(leaf, jax.Array) and isinstance(leaf.dtype, np.dtype)  # so no key
        return np.asarray(leaf) if plain else leaf

    return jax.tree.map(viewed, tree)
