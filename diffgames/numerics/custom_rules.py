"""What solvers need to replace a loop's derivatives with their own rule."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun


def sealed(function: Callable[..., Any], *args: Any, **static: Any) -> Any:
    """Call a function that has a custom rule, so that the rule survives to every order.

    After reverse mode has passed through a `scan` or `lax.map`, JAX inlines such a function and
    forgets its rule, so a second derivative is silently wrong. It leaves a checkpoint whole.
    """
    return eqx.filter_checkpoint(lambda *given: function(*given, **static), prevent_cse=False)(
        *args
    )


def without_derivatives(tree: Any) -> Any:
    """`stop_gradient` for a pytree that may hold things other than arrays."""
    arrays, rest = eqx.partition(tree, eqx.is_array)
    return eqx.combine(jax.lax.stop_gradient(arrays), rest)


class _Explicit(eqx.Module):
    constants: list[Any]
    program: Any = eqx.field(static=True)
    structure: Any = eqx.field(static=True)

    def __call__(self, point: Any) -> Any:
        results = jaxpr_as_fun(ClosedJaxpr(self.program, self.constants))(*jax.tree.leaves(point))
        return jax.tree.unflatten(self.structure, results)


def explicit(function: Callable[[Any], Any], point: Any) -> Callable[[Any], Any]:
    """A function of one argument as a pytree of all that it closes over, which a rule can perturb.

    Equinox's `filter_closure_convert` would refuse a later point that differs only in sharding.
    """
    example = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), point)
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(example)
    constants = [jnp.asarray(constant) for constant in traced.consts]
    return _Explicit(constants, traced.jaxpr, jax.tree.structure(shapes))
