"""A branch that stays a branch under `vmap`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool

from diffgames.numerics.custom_rules import explicit, without_derivatives


def only_if(needed: Bool[ArrayLike, ""], work: Callable[[], Any]) -> Any:
    """`work()` if it is needed, and otherwise zeros of its shape. No derivatives.

    Under `vmap`, `lax.cond` runs both branches, while a loop runs only if some member asks for it.
    """

    # The loop's flag passes through the work's inputs, or XLA would lift the work out of the loop.
    def once(state: tuple[Array, Any]) -> tuple[Array, Any]:
        flag, tied = jax.lax.optimization_barrier((state[0], traced))
        return jnp.zeros_like(flag), tied(nothing)

    nothing = jnp.zeros(())
    traced = without_derivatives(explicit(lambda _: work(), nothing))
    shapes = jax.eval_shape(lambda function: function(nothing), traced)
    zeros = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    return jax.lax.while_loop(lambda state: state[0], once, (jnp.asarray(needed), zeros))[1]
