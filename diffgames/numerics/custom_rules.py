"""What solvers need to replace a loop's derivatives with their own rule."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax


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
