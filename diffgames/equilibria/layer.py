"""The equilibrium layer: solve `x = function(x)`, and differentiate it implicitly."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Int, PyTree

from diffgames.arrays import in_numpy
from diffgames.equilibria.systems import Dense, Map, System, Vector
from diffgames.inputs import DataError, require_count
from diffgames.numerics import blank_result, explicit, sealed, without_derivatives

MAX_STEPS = 200
_MARKING = contextvars.ContextVar("marking", default=False)


class FixedPoint(NamedTuple):
    """What `fixed_point` returns. Trust `value` only where `converged` is true."""

    value: PyTree
    converged: Bool[Array, ""]
    steps: Int[Array, ""]


def fixed_point(
    function: Callable[[PyTree, PyTree], PyTree],
    start: PyTree,
    args: PyTree = None,
    *,
    max_steps: int = MAX_STEPS,
) -> FixedPoint:
    """Solve `x = function(x, args)` from `start`, an array or a pytree of arrays.

    It takes Newton steps, shortened until the residual falls, so it finds unstable points too.
    Where those stall it follows slow best replies. Derivatives of any order and in either mode
    come from the implicit function theorem, also for values that `function` closes over.
    Inside a game's `play`, a value that did not converge is NaN.

    >>> solve = lambda a: dg.fixed_point(lambda x, a: a * jnp.cos(x), 1.0, a).value
    >>> round(float(solve(1.0)), 6), round(float(jax.grad(solve)(1.0)), 6)
    (0.739085, 0.441611)
    """
    require_count("max_steps", max_steps)
    if isinstance(start, list | tuple) and all(isinstance(x, int | float) for x in start):
        as_array = jnp.asarray(start, float)
        try:  # a list of numbers means an array, unless the function returns such a list too
            returned = jax.eval_shape(lambda x: function(x, args), as_array)
            start = start if isinstance(returned, list | tuple) else as_array
        except (TypeError, ValueError):
            pass
    start = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), start)
    args = jax.tree.map(lambda leaf: jnp.asarray(leaf) if isinstance(leaf, float) else leaf, args)
    found = _fixed_point(function, start, args, max_steps)
    if not _MARKING.get():
        return found
    mark = jnp.where(found.converged, 0.0, jnp.nan)
    return found._replace(value=jax.tree.map(lambda leaf: leaf + mark, found.value))


@contextlib.contextmanager
def unsolved_as_nan() -> Iterator[None]:
    """Makes a `fixed_point` that fails NaN, for callers who may not look at `converged`."""
    token = _MARKING.set(True)
    try:
        yield
    finally:
        _MARKING.reset(token)


@eqx.filter_jit
def _fixed_point(
    function: Callable[[PyTree, PyTree], PyTree], start: PyTree, args: PyTree, max_steps: int
) -> FixedPoint:
    flat, unravel = ravel_pytree(start)

    def on_vectors(point: Vector) -> Vector:
        image = ravel_pytree(function(unravel(point), args))[0]
        if image.shape != point.shape:
            raise DataError(
                f"The function returns {image.size} numbers for a start of {point.size}. "
                "It must return the shape that it is given."
            )
        return image.astype(point.dtype)

    near = newton(on_vectors, flat, Dense, max_steps // 2 + 1)
    # From a solution this takes no step; from a stall it starts again.
    again = follow(on_vectors, jnp.where(near.converged, near.value, flat), Dense, max_steps)
    root = jnp.where(near.converged, near.value, again.value)
    value = unravel(implicit(on_vectors, root, Dense))
    return FixedPoint(value, near.converged | again.converged, near.steps + again.steps)


def implicit(function: Map, root: Vector, system: System = Dense) -> Vector:
    """`root`, a fixed point of `function`, with the implicit function theorem's derivatives."""
    if in_numpy():  # where nothing is differentiated
        return root
    return sealed(_implicit, explicit(function, root), root, system=system)


@eqx.filter_custom_jvp
def _implicit(function: Map, root: Vector, *, system: System) -> Vector:
    return root


@_implicit.def_jvp
def _implicit_jvp(
    primals: tuple[PyTree, ...], tangents: tuple[PyTree, ...], *, system: System
) -> tuple[Vector, Vector]:
    (function, root), (change, _) = primals, tangents
    root = sealed(_implicit, function, root, system=system)  # so that this rule has derivatives too
    if not jax.tree.leaves(change):
        return root, jnp.zeros_like(root)
    _, shift = eqx.filter_jvp(lambda f: f(root), (function,), (change,))
    if shift is None:
        return root, jnp.zeros_like(root)
    return root, system.at(function, root)[1].solve(shift)[0]


def shrunk(bounded: Map, ones: Vector) -> Bool[Array, " unknowns"]:
    """Where a linear bound on a map's slopes shrinks one positive vector. If it does everywhere,
    the map contracts. Powers of the bound give a good vector."""
    vector = jax.lax.fori_loop(0, 8, lambda _, x: 1 + bounded(x), ones, unroll=len(ones) < 100)
    return bounded(vector) < vector


def _frozen(function: Map, start: Vector) -> tuple[Map, Vector]:
    """The map and the start, cut off from all derivatives, so that no loop is differentiated."""
    start = jax.lax.stop_gradient(start)
    return without_derivatives(explicit(function, start)), start


def _is_small(residual: Vector, point: Vector) -> Bool[Array, ""]:
    tolerance = 1e-11 if jnp.finfo(point.dtype).bits == 64 else 2e-6
    return jnp.all(jnp.abs(residual) <= tolerance * (1 + jnp.abs(point)), axis=0)


def _squared(vector: Vector) -> Array:
    return jnp.sum(vector**2, axis=0)


class _Path(NamedTuple):
    point: Vector
    residual: Vector
    linearised: PyTree
    step: Vector
    control: Array  # the share of a Newton step in `newton`, and the damping in `follow`
    steps: Array


def _run(
    function: Map,
    start: Vector,
    system: System,
    max_steps: int,
    rule: Callable[[_Path, Vector], tuple[Array, Array]],
    propose: Callable[[_Path], tuple[Vector, Array]],
    control: float,
) -> FixedPoint:
    """Try steps until the residual is negligible. `rule` judges one; `propose` makes the next."""
    function, start = _frozen(function, start)

    def unfinished(path: _Path) -> Array:
        alive = jnp.isfinite(path.residual).all(0) & jnp.isfinite(path.control)
        going = alive & ~_is_small(path.residual, path.point) & (path.steps < max_steps)
        return (path.steps < 0) | going

    def advance(path: _Path) -> _Path:
        trial = path.point + path.step
        image, linearised = system.at(function, trial)
        accept, adjusted = rule(path, image - trial)
        first, going = path.steps < 0, unfinished(path)
        point, residual, linearised = jax.tree.map(
            lambda new, old: jnp.where(accept & going | first, new, old),
            (trial, image - trial, linearised),
            (path.point, path.residual, path.linearised),
        )
        adjusted = jnp.where(first, path.control, adjusted)
        moved = _Path(point, residual, linearised, path.step, adjusted, path.steps + going)
        step, adjusted = propose(moved)
        return moved._replace(
            step=jnp.where(going, step, path.step), control=jnp.where(going, adjusted, path.control)
        )

    blank = blank_result(lambda x: system.at(function, x)[1], start)
    zeros = jnp.zeros_like(start)
    begin = _Path(
        start, zeros, blank, zeros, control + zeros[0], jnp.full(start.shape[1:], -1, jnp.int32)
    )
    end = jax.lax.while_loop(lambda path: unfinished(path).any(), advance, begin)
    converged = _is_small(end.residual, end.point)
    # The step in hand is free, and takes a regular root from the tolerance down to rounding.
    polish = converged & _is_small(end.step * 1e-3, end.point)
    return FixedPoint(jnp.where(polish, end.point + end.step, end.point), converged, end.steps)


def newton(function: Map, start: Vector, system: System, max_steps: int = 60) -> FixedPoint:
    """Any nearby fixed point, stable or not, by Newton steps with backtracking. No derivatives."""

    def rule(path: _Path, residual: Vector) -> tuple[Array, Array]:
        accept = _squared(residual) < (1 - 1e-4 * path.control) * _squared(path.residual)
        share = jnp.where(accept, jnp.minimum(4 * path.control, 1.0), path.control / 4)
        return accept, jnp.where(share < 1e-6, jnp.nan, share)

    def propose(path: _Path) -> tuple[Vector, Array]:
        return path.control * path.linearised.solve(path.residual)[0], path.control

    return _run(function, start, system, max_steps, rule, propose, 1.0)


def plain_newton(function: Map, start: Vector, system: System, max_steps: Array) -> FixedPoint:
    """Full Newton steps on a smooth map, with none of the guards of `newton`. No derivatives.

    It has converged when all its problems have: each last step was so short that the residual,
    which is of the order of its square, is rounding.
    """

    def advance(state: FixedPoint) -> FixedPoint:
        image, linearised = system.at(function, state.value)
        step = linearised.solve(image - state.value)[0]
        return FixedPoint(
            state.value + step, jnp.sum(step**2, axis=0).max() < short**2, state.steps + 1
        )

    short = float(jnp.finfo(start.dtype).eps) ** 0.45
    begin = FixedPoint(start, jnp.bool_(False), jnp.int32(0))
    return jax.lax.while_loop(lambda x: ~x.converged & (x.steps < max_steps), advance, begin)


def follow(function: Map, start: Vector, system: System, max_steps: int = MAX_STEPS) -> FixedPoint:
    """The fixed point to which slow best replies lead from `start`. No derivatives.

    These are implicit Euler steps along `function(x) - x` (pseudo-transient continuation). They
    become Newton steps wherever the linearisation holds, and never turn towards a saddle.
    """

    def rule(path: _Path, residual: Vector) -> tuple[Array, Array]:
        surprise = _squared(residual - path.control * path.step)
        size = _squared(path.residual)
        accept = (surprise <= 0.25 * size) & jnp.any(path.step != 0, axis=0)
        eased = path.control * jnp.where(surprise <= 0.01 * size, 0.1, 0.5)
        # A zero step was refused by `propose`, which has raised the damping already.
        raised = jnp.where(jnp.any(path.step != 0, axis=0), 3 * path.control + 0.25, path.control)
        return accept, jnp.where(accept, eased, raised)

    def propose(path: _Path) -> tuple[Vector, Array]:
        step, attracts = path.linearised.solve(path.residual, path.control)
        raised = 3 * path.control + 0.1 * jnp.sqrt(jnp.abs(path.residual).max(0))
        return jnp.where(attracts, step, 0.0), jnp.where(attracts, path.control, raised)

    return _run(function, start, system, max_steps, rule, propose, 0.0)
