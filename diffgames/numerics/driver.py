"""The driver: steps over a named state, and the two loops that can run them.

Under a trace the loop is `lax.while_loop`, and a fit is one program. Outside one it can be
Python's, with NumPy between a few compiled kernels. Then a fit compiles only what it uses, can
show progress, and stops at Ctrl-C.
"""

import contextlib
import dataclasses
import functools
import inspect
import operator
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, PyTree

from diffgames import arrays
from diffgames.arrays import xp
from diffgames.numerics import blocks, cores, device, fallbacks
from diffgames.numerics.compilation import blank_result, compiled

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., object])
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
        with arrays.using_numpy(True), np.errstate(all="ignore"), cores.without_blas_threads():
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


def bounded_loop(
    unfinished: Callable[[T], Flag], advance: Callable[[T], T], state: T, most: int
) -> T:
    """`loop` for at most so many steps, through which reverse mode can pass."""

    def step(state: T, _: Array) -> tuple[T, None]:
        taken = advance if arrays.in_numpy() else jax.checkpoint(advance)
        return branch(unfinished(state), lambda: taken(state), lambda: state), None

    return scan(step, state, np.arange(most))[0]


def choose(flag: Flag, new: T, old: T) -> T:
    """The `new` tree if the flag is true, and else the `old`."""
    if arrays.in_numpy():
        return new if flag else old
    return jax.tree.map(lambda one, other: jnp.where(flag, one, other), new, old)


def branch(flag: Flag, taken: Callable[[], T], otherwise: Callable[[], T]) -> T:
    """`lax.cond`."""
    if arrays.in_numpy():
        return taken() if flag else otherwise()
    return jax.lax.cond(flag, taken, otherwise)


def each(function: Callable[[Array], T], tasks: Array) -> T:
    """The results for each task, such as a start, along a leading axis."""
    if arrays.in_numpy():
        return jax.tree.map(lambda *leaves: xp.stack(leaves), *map(function, tasks))
    return blocks.map_tasks(function, tasks)


def scan(
    step: Callable[[T, PyTree], tuple[T, PyTree]], state: T, tasks: PyTree
) -> tuple[T, PyTree]:
    """`lax.scan`: the state after a step for each task, and the steps' reports along an axis."""
    if not arrays.in_numpy():
        return jax.lax.scan(step, state, tasks)
    reports = []
    for k in range(len(jax.tree.leaves(tasks)[0])):
        state, report = step(state, jax.tree.map(operator.itemgetter(k), tasks))
        reports.append(report)
        _DRIVE.get().on_step()
    return state, jax.tree.map(lambda *leaves: xp.stack(leaves), *reports)


def blank(function: Callable[..., PyTree], *args: object) -> PyTree:
    """What stands for `function(*args)` in a first state. Python's loop needs no shapes."""
    return None if arrays.in_numpy() else blank_result(function, *args)


def portable(function: F) -> F:
    """Mark a function that keeps to `xp` and the driver, and so need not be compiled."""
    vars(function)["is_portable"] = True
    return function


def is_portable(function: Callable[..., object]) -> bool:
    """Whether a function or method has that mark. A user's own never has."""
    return getattr(function, "is_portable", False)


def run(function: Callable[..., T], *args: object, hopeful: Flag = False) -> T:
    """`function(*args)`, for a method or a function that is no closure.

    Where Python drives, it is a kernel unless it is portable. A `hopeful` kernel leaves out its
    fallbacks until it needs one.
    """
    if not arrays.in_numpy() or is_portable(function):
        return function(*args)
    return _called(as_tree(function, *args), hopeful)


def kernel(
    build: Callable[..., Callable[..., T]], *data: object, hopeful: Flag = False
) -> Callable[..., T]:
    """The function `build(*data)`. Where Python drives, each call of it is a `run`."""
    if not arrays.in_numpy():
        return build(*data)
    # JAX may copy NumPy's arrays at every call.
    bound = jax.tree.map(
        lambda x: jax.device_put(x) if getattr(x, "nbytes", 0) > LARGE else x, as_tree(build, *data)
    )
    return functools.partial(run, _built, bound, hopeful=hopeful)


def _built(build: Callable[[], Callable[..., T]], *point: object) -> T:
    return build()(*point)


def as_tree(function: Callable[..., T], *first: object) -> Callable[..., T]:
    """The function with its `first` arguments, and a method with its object, as a pytree that a
    kernel can take."""
    if inspect.ismethod(function):
        return jax.tree_util.Partial(function.__func__, function.__self__, *first)
    return jax.tree_util.Partial(operator.call, function, *first)


def _called(work: Callable[[], T], hopeful: Flag) -> T:
    drive = _DRIVE.get()
    if hopeful and drive.hopeful:
        result, omits = arrays.as_numpy(_without_fallbacks(work))
        floats = (x for x in jax.tree.leaves(result) if omits and isinstance(x, np.ndarray))
        if not any(x.dtype.kind == "f" and np.isnan(x).any() for x in floats):
            return result
        drive.hopeful = False
    return arrays.as_numpy(_whole(work))


@compiled
def _whole(work: Callable[[], T]) -> T:
    return work()


_without_fallbacks = compiled(fallbacks.left_out)
