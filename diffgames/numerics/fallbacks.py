"""Work that is seldom needed, and that a kernel need not compile until it is."""

import dataclasses
from collections.abc import Callable
from contextvars import ContextVar
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import get_opaque_trace_state
from jaxtyping import Array, ArrayLike, Bool

T = TypeVar("T")


@dataclasses.dataclass
class Omissions:
    """What one trace has left out: work that these `flags` ask for, or that a NaN would."""

    trace: object
    flags: list[Bool[ArrayLike, ""]]
    leaves_nan: bool = False


OMISSIONS: ContextVar[Omissions | None] = ContextVar("omissions", default=None)


def left_out(function: Callable[[], T]) -> tuple[T, Bool[Array, ""]]:
    """`function()` without its fallbacks, and whether it may have needed one."""
    token = OMISSIONS.set(omitted := Omissions(get_opaque_trace_state(), []))
    try:
        result = function()
    finally:
        OMISSIONS.reset(token)
    floats = filter(eqx.is_inexact_array, jax.tree.leaves(result) if omitted.leaves_nan else ())
    return result, jnp.array([*omitted.flags, *(jnp.isnan(x).any() for x in floats)], bool).any()


def may_skip(needed: Bool[ArrayLike, ""]) -> bool:
    """Whether work may be left out, since this flag can tell the driver that it was needed."""
    omitted = OMISSIONS.get()
    if omitted is None or omitted.trace != get_opaque_trace_state():  # no flag leaves an inner one
        return False
    omitted.flags.append(needed)
    return True


def may_give_nan() -> bool:
    """Whether work may be left out, if NaN then stands for its result wherever it was needed."""
    if (omitted := OMISSIONS.get()) is not None:
        omitted.leaves_nan = True
    return omitted is not None
