"""Checks on the options of games, estimators and tests."""

from collections.abc import Iterable
from numbers import Real
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from diffgames.inputs.errors import DataError


def require_count(name: str, value: object, least: int = 1, most: int | None = None) -> None:
    """Refuse an option that must be a whole number from `least` to `most`."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or value.__index__() < least:
        raise DataError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    if most is not None and value.__index__() > most:
        raise DataError(f"{name} is {value.__index__():,}, and the limit is {most:,}. Lower it.")


def as_names(names: str | Iterable[str] | None) -> tuple[str, ...]:
    """One name or several, as a tuple; a lone string is not split into letters."""
    if names is None:
        return ()
    return (names,) if isinstance(names, str) else tuple(str(name) for name in names)


def as_positive(option: str, value: object) -> float:
    """An option that must be a positive number."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < np.inf:
        raise DataError(f"{option} must be a positive number, not {value!r}.")
    return float(value)


def as_tail_share(option: str, value: object) -> float:
    """An option that must be a share of one tail."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < 0.5:
        raise DataError(f"{option} must be at least 0 and below 0.5, such as 0.02, not {value!r}.")
    return float(value)


def as_key(key: Any, purpose: str) -> PRNGKeyArray:
    """A random key from a key or a whole number."""
    if isinstance(key, int | np.integer) and not isinstance(key, bool) and abs(int(key)) < 2**63:
        return jax.random.key(key)
    if eqx.is_array(key) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.ndim == 0:
        return key
    if eqx.is_array(key) and key.dtype == np.uint32 and key.shape == (2,):
        return jax.random.wrap_key_data(key)
    raise DataError(f"{purpose} draws random numbers. Pass one key: key=jax.random.key(0).")
