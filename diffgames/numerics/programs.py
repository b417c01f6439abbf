"""The compiled programs that a process keeps. Those used longest ago make room for new ones.

JAX alone keeps thousands. Each holds memory and memory maps, and a process that runs out of maps
crashes.
"""

import collections
import dataclasses
import threading
from collections.abc import Callable, Hashable
from typing import Generic, NamedTuple, TypeVar

import jax
import numpy as np
from jax.extend.core import Jaxpr, jaxprs_in_params
from jaxtyping import Array

T = TypeVar("T")

MOST_BYTES = 650_000_000
BYTES_EACH, BYTES_PER_EQUATION = 3_500_000, 10_000  # about what a program takes on a CPU
_ARRAYS = np.ndarray, np.generic, jax.Array
FEWEST = 8  # so many are kept however large, as one call may take several


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Flat(Generic[T]):
    """A tree as its arrays and all the rest, which `jit` takes as static. It flattens at once."""

    arrays: list[Array]
    structure: jax.tree_util.PyTreeDef = dataclasses.field(metadata={"static": True})
    others: tuple[tuple[type, object] | None, ...] = dataclasses.field(metadata={"static": True})

    @staticmethod
    def of(tree: T) -> "Flat[T]":
        """The tree, flattened."""
        leaves, structure = jax.tree.flatten(tree)
        others = tuple([None if isinstance(x, _ARRAYS) else (type(x), x) for x in leaves])
        arrays = [leaf for leaf, other in zip(leaves, others, strict=True) if other is None]
        return Flat(arrays, structure, others)

    def restored(self) -> T:
        """The tree."""
        arrays = iter(self.arrays)
        leaves = [next(arrays) if other is None else other[1] for other in self.others]
        return jax.tree.unflatten(self.structure, leaves)


class _Program(NamedTuple):
    run: jax.stages.Wrapped
    size: int


_KEPT: collections.OrderedDict[Hashable, _Program] = collections.OrderedDict()
_LOCK = threading.Lock()


def program(
    function: Callable[..., object], flat: Flat, options: dict[str, object]
) -> jax.stages.Wrapped:
    """`function(*args, **kwargs)` for the pair of those in `flat`, from its arrays to a `Flat`."""
    shapes = tuple((array.shape, array.dtype) for array in flat.arrays)
    key = function, flat.structure, flat.others, shapes, tuple(options.items())
    with _LOCK:
        if (found := _KEPT.get(key)) is not None:
            _KEPT.move_to_end(key)
            return found.run

    bare = dataclasses.replace(flat, arrays=[])

    # JAX's caches hold this function weakly, so dropping it frees all that was made from it.
    def run(*arrays: Array) -> Flat:
        return _traced(function, dataclasses.replace(bare, arrays=list(arrays)))

    run.__name__ = getattr(function, "__name__", "run")
    jitted = jax.jit(run, compiler_options=options)
    found = _Program(
        jitted, BYTES_EACH + BYTES_PER_EQUATION * _equations(jitted.trace(*flat.arrays).jaxpr.jaxpr)
    )
    with _LOCK:
        _KEPT[key] = found
        while len(_KEPT) > FEWEST and sum(x.size for x in _KEPT.values()) > MOST_BYTES:
            _KEPT.popitem(last=False)
    return jitted


def _traced(function: Callable[..., object], flat: Flat) -> Flat:
    args, kwargs = flat.restored()
    return Flat.of(function(*args, **kwargs))


def _equations(jaxpr: Jaxpr) -> int:
    return sum(1 + sum(map(_equations, jaxprs_in_params(each.params))) for each in jaxpr.eqns)
