"""`jit` for the library's entry points, with compiler settings that suit many tiny systems."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from diffgames import arrays
from diffgames.inputs import is_concrete
from diffgames.inputs.errors import traceable
from diffgames.numerics import device, fallbacks, programs

T = TypeVar("T")

# XLA's CPU defaults suit neural networks. Its library reductions are slow over an axis of two
# players, and its newer code generator compiles slowly.
_OPTIONS: dict[str, object] = {
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    "xla_cpu_use_fusion_emitters": False,
    "xla_llvm_disable_expensive_passes": True,
}
_HASTY = contextvars.ContextVar("hasty", default=False)


@functools.cache
def is_known(name: str, value: object) -> bool:
    """Whether this version of XLA takes the setting."""
    try:
        jax.jit(lambda x: x, compiler_options={name: value}).lower(np.zeros(())).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def compiler_options() -> dict[str, object]:
    """The settings for this device that this version of XLA knows."""
    wanted = _OPTIONS | {"xla_backend_optimization_level": 0} if _HASTY.get() else _OPTIONS
    wanted = {} if device.is_accelerator() else wanted
    return {name: value for name, value in wanted.items() if is_known(name, value)}


@contextlib.contextmanager
def hastily(wanted: bool = True) -> Iterator[None]:
    """Halve a CPU's compilation for code about four times slower, which suits one small fit."""
    token = _HASTY.set(wanted)
    try:
        yield
    finally:
        _HASTY.reset(token)


@jax.jit
def _constant() -> jax.Array:
    return jnp.int32(0)


def at_top_level(*arguments: object) -> bool:
    """Whether a call with these arguments runs now, outside any trace."""
    # Inside a caller's jit even a constant becomes a tracer.
    return arrays.in_numpy() or (is_concrete(*arguments) and is_concrete(_constant()))


def compiled(function: Callable[..., T]) -> Callable[..., T]:
    """`jit`, for which all but arrays are static.

    The settings apply only at the top level, as JAX requires. The result's `lower` gives the
    program of a call there.
    """
    nested = eqx.filter_jit(function)

    @functools.wraps(function)
    def call(*args: object, **kwargs: object) -> T:
        flat = programs.Flat.of((args, kwargs))
        if not at_top_level(flat.arrays):
            with _tracing():
                return nested(*args, **kwargs)
        with _tracing():
            found = programs.program(function, flat, compiler_options())(*flat.arrays)
        for array in found.arrays[:1]:
            array.block_until_ready()
        return found.restored()

    def lower(*args: object) -> jax.stages.Lowered:
        flat = programs.Flat.of((args, dict[str, object]()))
        with _tracing():
            return programs.program(function, flat, compiler_options()).lower(*flat.arrays)

    call.lower = lower  # type: ignore[attr-defined]
    return call


@contextlib.contextmanager
def _tracing() -> Iterator[None]:
    token = fallbacks.OMISSIONS.set(None)  # JAX keeps this trace for other callers too
    try:
        # By default a GPU rounds the factors of a 32-bit product to three digits (TF32).
        with jax.default_matmul_precision("highest"), traceable(), arrays.using_numpy(False):
            yield
    finally:
        fallbacks.OMISSIONS.reset(token)


def blank_result(function: Callable[..., PyTree], *args: PyTree, fill: float = 0) -> PyTree:
    """`fill` in the shape of `function(*args)`. A loop that starts there compiles one copy."""
    shapes = jax.eval_shape(function, *args)
    return jax.tree.map(lambda leaf: jnp.full(leaf.shape, fill, leaf.dtype), shapes)
