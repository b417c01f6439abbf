"""Keeps a custom derivative rule alive inside `lax.scan`."""

from collections.abc import Callable
from typing import Any

import equinox as eqx


def sealed(function: Callable[..., Any], *args: Any, **static: Any) -> Any:
    """Call a function that has a custom rule, so that the rule survives to every order.

    After reverse mode has passed through a `scan` or `lax.map`, JAX inlines such a function and
    forgets its rule, so a second derivative is silently wrong. It leaves a checkpoint whole.
    """
    return eqx.filter_checkpoint(lambda *given: function(*given, **static), prevent_cse=False)(
        *args
    )
