"""`jit` for the library's entry points, with compiler settings that suit many tiny systems."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from diffgames.inputs import is_concrete
from diffgames.inputs.errors import traceable
from diffgames.numerics import device

# XLA's CPU defaults suit neural networks. Its library reductions are slow over an axis of two
# players, and its newer code generator compiles slowly.
_OPTIONS: dict[str, Any] = {
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    "xla_cpu_use_fusion_emitters": False,
    "xla_llvm_disable_expensive_passes": True,
}


@functools.cache
def is_known(name: str, value: Any) -> bool:
    """Whether this version of XLA takes the setting."""
    try:
        jax.jit(lambda x: x, compiler_options={name: value}).lower(np.zeros(())).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def compiler_options() -> dict[str, Any]:
    """The settings for this device that this version of XLA knows."""
    wanted = {} if device.current().is_accelerator else _OPTIONS
    return {name: value for name, value in wanted.items() if is_known(name, value)}


def compile_hastily() -> None:
    """Halve a CPU's compilation for code about four times slower, for one small fit and exit."""
    _OPTIONS["xla_backend_optimization_level"] = 0


@jax.jit
def _constant() -> jax.Array:
    return jnp.int32(0)


def at_top_level(*arguments: Any) -> bool:
    """Whether a call with these arguments runs now, outside any trace."""
    # Inside a caller's jit even a constant becomes a tracer.
    return is_concrete(*arguments) and is_concrete(_constant())


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """`eqx.filter_jit`. The settings apply only at the top level, as JAX requires.

    The result's `lower` gives the program of a call there.
    """
    jit: Any = eqx.filter_jit  # its annotations leave out the arguments that it passes on
    nested = jit(function)
    with_options = functools.cache(lambda **options: jit(function, compiler_options=options))

    def top() -> Any:
        return with_options(**compiler_options())

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        # By default a GPU rounds the factors of a 32-bit product to three digits (TF32).
        with jax.default_matmul_precision("highest"), traceable():
            return (top() if at_top_level(args, kwargs) else nested)(*args, **kwargs)

    def lower(*args: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return top().lower(*args).lowered

    call.lower = lower  # type: ignore[attr-defined]
    return call


def blank_result(function: Callable[..., Any], *args: Any, fill: float = 0) -> Any:
    """`fill` in the shape of `function(*args)`. A loop that starts there compiles one copy."""
    shapes = jax.eval_shape(function, *args)
    return jax.tree.map(lambda leaf: jnp.full(leaf.shape, fill, leaf.dtype), shapes)
