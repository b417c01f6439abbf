"""The driver: steps over a named state, and the two loops that can run them.

Under a trace the loop is `lax.while_loop`, and a fit is one program. Outside one it can be
Python's, with NumPy between a few compiled kernels. Then a fit compiles only what it uses, can
show progress, and stops at Ctrl-C.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, PyTree

from diffgames import arrays
from diffgames.arrays import xp
from diffgames.numerics import blocks, device, fallbacks
from diffgames.numerics.compilation import blank_result, compiled
from diffgames.numerics.programs import Flat

T = TypeVar("T")
Flag = Bool[ArrayLike, ""]

LARGE = 1_000_000  # bytes


@dataclasses.dataclass
class _Drive:
    """One fit. It is `hopeful` until some kernel has needed a fallback."""

    on_step: Callable[[], None]
    hopeful: bool


_DRIVE: ContextVar[_Drive] = ContextVar("drive")


def suits_python() -> bool:
    """Whether arrays pass between NumPy and JAX as they are, and with no copy."""
    return device.is_lone_cpu() and jnp.result_type(float) == np.float64


@contextlib.contextmanager
def in_python(on_step: Callable[[], None], hopeful: bool) -> Iterator[None]:
    """Drive from Python whatever runs inside. Its arrays must be NumPy's."""
    token = _DRIVE.set(_Drive(on_step, hopeful))
    try:
        # Failure is data, so a NaN is no cause for a warning.
        with arrays.using_numpy(True), np.errstate(all="ignore"):
            yield
    finally:
        _DRIVE.reset(token)


def loop(unfinished: Callable[[T], Flag], advance: Callable[[T], T], state: T) -> T:
    """Advance the state while it is unfinished."""
    if not arrays.in_numpy():
        return jax.lax.while_loop(unfinished, advance, state)
    while unfinished(state):
        state = advance(state)
        _DRIVE.get().on_step()
    return state


def choose(flag: Flag, new: T, old: T) -> T:
    """The `new` tree if the flag is true, and else the `old`."""
    if arrays.in_numpy():
        return new if flag else old
    return jax.tree.map(lambda one, other: jnp.where(flag, one, other), new, old)


def each(function: Callable[[Array], T], tasks: Array) -> T:
    """The results for each task, such as a start, along a leading axis."""
    if arrays.in_numpy():
        return jax.tree.map(lambda *leaves: xp.stack(leaves), *map(function, tasks))
    return blocks.map_tasks(function, tasks)


def blank(function: Callable[..., PyTree], *args: object) -> PyTree:
    """What stands for `function(*args)` in a first state. Python's loop needs no shapes."""
    return None if arrays.in_numpy() else blank_result(function, *args)


def kernel(
    build: Callable[..., Callable[..., T]], *data: object, hopeful: Flag = False
) -> Callable[..., T]:
    """The function `build(*data)`. Where Python drives, it is compiled, once for data of a shape.

    So `build` must be no closure. A `hopeful` kernel leaves out its fallbacks until it needs one.
    """
    if not arrays.in_numpy():
        return build(*data)
    bound = Flat.of(data)
    # JAX may copy NumPy's arrays at every call.
    moved = [jax.device_put(x) if x.nbytes > LARGE else x for x in bound.arrays]
    bound = dataclasses.replace(bound, arrays=moved)
    return lambda *point: arrays.as_numpy(_called(build, bound, point, hopeful))


def run(function: Callable[..., T], *args: object) -> T:
    """`function(*args)`, as a kernel."""
    return kernel(_itself, function)(*args)


def finish(function: Callable[..., T], *args: object, hopeful: Flag) -> T:
    """The last kernel of Python's loop, whose arrays stay JAX's."""
    return _called(_itself, Flat.of((function,)), args, hopeful)


def _called(build: Callable[..., Callable[..., T]], data: Flat, point: tuple, hopeful: Flag) -> T:
    drive = _DRIVE.get()
    if hopeful and drive.hopeful:
        result, needed = _without_fallbacks(build, data, point)
        if not needed:
            return result
        drive.hopeful = False
    return _whole(build, data, point)


def _itself(function: T) -> T:
    return function


@compiled
def _whole(build: Callable[..., Callable[..., T]], data: Flat, point: tuple) -> T:
    return build(*data.restored())(*point)


@compiled
def _without_fallbacks(
    build: Callable[..., Callable[..., T]], data: Flat, point: tuple
) -> tuple[T, Bool[Array, ""]]:
    return fallbacks.left_out(lambda: build(*data.restored())(*point))
