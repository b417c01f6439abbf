"""What solvers need to replace a loop's derivatives with their own rule."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxpr_as_fun
from jaxtyping import Array, PyTree

from diffgames.arrays import in_numpy


def sealed(function: Callable[..., PyTree], *args: PyTree, **static: object) -> PyTree:
    """Call a function that has a custom rule, so that the rule survives to every order.

    After reverse mode has passed through a `scan` or `lax.map`, JAX inlines such a function and
    forgets its rule, so a second derivative is silently wrong. It leaves a checkpoint whole.
    """
    return eqx.filter_checkpoint(lambda *given: function(*given, **static), prevent_cse=False)(
        *args
    )


def without_derivatives(tree: PyTree) -> PyTree:
    """`stop_gradient` for a pytree that may hold things other than arrays."""
    if in_numpy():
        return tree
    arrays, rest = eqx.partition(tree, eqx.is_array)
    return eqx.combine(jax.lax.stop_gradient(arrays), rest)


def by_gradient(function: Callable[..., Array], point: PyTree, *rest: PyTree) -> Array:
    """`function(point, *rest)`, a number, whose gradient in `point` is worked out at once.

    Reverse mode through an enclosing loop or branch then stores that gradient and nothing else.
    """
    return _by_gradient(point, rest, function=function)


@eqx.filter_custom_jvp
def _by_gradient(point: PyTree, rest: PyTree, *, function: Callable[..., Array]) -> Array:
    return function(point, *rest)


@_by_gradient.def_jvp
def _by_gradient_jvp(
    primals: tuple[PyTree, ...], tangents: tuple[PyTree, ...], *, function: Callable[..., Array]
) -> PyTree:
    (point, rest), changes = primals, tangents[0]
    moving = jax.tree.map(lambda _, change: change is not None, point, changes)
    own, still = eqx.partition(point, moving)
    value, slopes = jax.value_and_grad(lambda x: function(eqx.combine(x, still), *rest))(own)
    pairs = zip(jax.tree.leaves(slopes), jax.tree.leaves(changes), strict=True)
    return value, sum((jnp.sum(slope * change) for slope, change in pairs), jnp.zeros_like(value))


class _Explicit(eqx.Module):
    constants: list[Array]
    program: Jaxpr = eqx.field(static=True)
    structure: jax.tree_util.PyTreeDef = eqx.field(static=True)

    def __call__(self, point: PyTree) -> PyTree:
        results = jaxpr_as_fun(ClosedJaxpr(self.program, self.constants))(*jax.tree.leaves(point))
        return jax.tree.unflatten(self.structure, results)


def explicit(function: Callable[[PyTree], PyTree], point: PyTree) -> Callable[[PyTree], PyTree]:
    """A function of one argument as a pytree of all that it closes over, which a rule can perturb.

    Equinox's `filter_closure_convert` would refuse a later point that differs only in sharding.
    """
    example = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), point)
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(example)
    constants = [jnp.asarray(constant) for constant in traced.consts]
    return _Explicit(constants, traced.jaxpr, jax.tree.structure(shapes))
