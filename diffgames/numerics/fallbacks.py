"""Work that is seldom needed, and that a kernel need not compile until it is."""

from collections.abc import Callable
from contextvars import ContextVar
from typing import TypeVar

T = TypeVar("T")

# While a hopeful kernel is traced, an entry for each fallback that it has left out.
OMISSIONS: ContextVar[list[None] | None] = ContextVar("omissions", default=None)


def left_out(function: Callable[[], T]) -> tuple[T, bool]:
    """`function()` without its fallbacks, and whether it had any."""
    omitted: list[None] = []
    token = OMISSIONS.set(omitted)
    try:
        return function(), bool(omitted)
    finally:
        OMISSIONS.reset(token)


def may_give_nan() -> bool:
    """Whether work may be left out, if NaN then stands for its result wherever it was needed."""
    if (omitted := OMISSIONS.get()) is not None:
        omitted.append(None)
    return omitted is not None
