"""Critical values and p-values."""

import jax.numpy as jnp
from jax.scipy import special
from jaxtyping import Array, ArrayLike, Float

from diffgames.inputs import DataError, is_concrete


def require_level(level: float) -> None:
    """Refuse a confidence level that is not a probability."""
    if is_concrete(level) and not 0 < level < 1:
        raise DataError(f"The level must lie between 0 and 1, such as 0.95, not {level!r}.")


def normal_critical_value(level: float) -> float:
    """How many standard errors a two-sided interval reaches on each side."""
    from statistics import NormalDist

    require_level(level)
    return NormalDist().inv_cdf((1 + level) / 2)


def chi_squared_p_value(
    statistic: Float[ArrayLike, "..."], degrees: Float[ArrayLike, "..."]
) -> Float[Array, "..."]:
    """The upper tail of the chi-squared law; NaN with no degrees of freedom."""
    half = jnp.asarray(degrees, float) / 2
    return jnp.where(half > 0, special.gammaincc(half, jnp.maximum(statistic, 0.0) / 2), jnp.nan)


def chi_squared_critical_value(level: float, degrees: int) -> float:
    """The quantile of the chi-squared law."""
    from scipy.special import chdtri

    require_level(level)
    return float(chdtri(degrees, 1 - level))
