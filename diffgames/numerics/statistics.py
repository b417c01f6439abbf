"""Critical values and p-values."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special
from jaxtyping import Array, ArrayLike, Float, Int

from diffgames.arrays import in_numpy, xp
from diffgames.inputs import DataError, is_concrete

# Of an estimated covariance: G - 1 for G clusters. None stands for infinitely many.
Degrees = Int[ArrayLike, "..."] | None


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
    """The upper tail of the chi-squared distribution; NaN with no degrees of freedom."""
    if in_numpy():
        from scipy.special import chdtrc

        return xp.where(
            xp.asarray(degrees) > 0, chdtrc(degrees, xp.maximum(statistic, 0.0)), np.nan
        )
    if isinstance(degrees, int) and degrees == 1:  # the general form compiles two long loops
        return special.erfc(jnp.sqrt(jnp.maximum(statistic, 1e-300) / 2))
    half = jnp.asarray(degrees, float) / 2
    return jnp.where(half > 0, special.gammaincc(half, jnp.maximum(statistic, 0.0) / 2), jnp.nan)


def chi_squared_critical_value(level: float, degrees: int) -> float:
    """The quantile of the chi-squared distribution."""
    from scipy.special import chdtri

    require_level(level)
    return float(chdtri(degrees, 1 - level))


def wald_p_value(
    statistic: Float[ArrayLike, "..."], restrictions: Float[ArrayLike, "..."], degrees: Degrees
) -> Float[Array, "..."]:
    """The upper tail of Hotelling's T², which is chi-squared with no `degrees`.

    T² (d - q + 1) / (d q) is F(q, d - q + 1). With more restrictions than degrees it is NaN.
    """
    if degrees is None:
        return chi_squared_p_value(statistic, restrictions)
    q, d = (jax.lax.stop_gradient(jnp.asarray(x, float)) for x in (restrictions, degrees))
    tail = special.betainc((d - q + 1) / 2, q / 2, d / (d + jnp.maximum(statistic, 0.0)))
    return jnp.where((q > 0) & (q <= d), tail, jnp.nan)


def weighted_p_value(
    statistic: Float[Array, ""], weights: Float[Array, "size size"], degrees: Degrees
) -> Float[Array, ""]:
    """The upper tail of a sum of squared normals, weighted by the eigenvalues of `weights`.

    It matches two moments (Satterthwaite, 1946), and is an F where the weights are estimated on
    few `degrees` (Thomas and Rao, 1987).
    """
    mean, squares = jnp.trace(weights), jnp.sum(weights * weights.T)
    if degrees is None:
        terms = jax.lax.stop_gradient(mean**2 / squares)
        return chi_squared_p_value(statistic * terms / mean, terms)
    d, ratio = jnp.asarray(degrees, float), jnp.maximum(statistic, 0.0) / mean
    terms = jax.lax.stop_gradient(mean**2 / squares)
    return special.betainc(terms * d / 2, terms / 2, d / (d + ratio))


def wald_critical_value(
    level: float, restrictions: int, degrees: Degrees
) -> Array | np.ndarray | float:
    """The statistic whose `wald_p_value` is 1 less the level."""
    if degrees is None:
        return chi_squared_critical_value(level, restrictions)
    require_level(level)
    if is_concrete(degrees):  # SciPy compiles nothing
        from scipy.special import fdtri

        d = np.asarray(degrees, float)
        rest = np.where(d >= restrictions, d - restrictions + 1, np.nan)
        return fdtri(restrictions, rest, level) * restrictions * d / rest

    def halve(k: Array, log: Array) -> Array:
        excess = wald_p_value(jnp.exp(log), restrictions, degrees) - (1 - level)
        return log + jnp.sign(excess) * 32 * 0.5**k

    return jnp.exp(jax.lax.fori_loop(0, 52, halve, jnp.zeros(jnp.shape(degrees))))


def critical_value(level: float, degrees: Degrees) -> Any:
    """How many standard errors a two-sided interval reaches: Student's t, or else the normal's."""
    if degrees is None:
        return normal_critical_value(level)
    return wald_critical_value(level, 1, degrees) ** 0.5


def lower_tail(ratio: Float[ArrayLike, "..."], degrees: Degrees) -> Array | np.ndarray:
    """The distribution function of Student's t, or else of the normal."""
    if is_concrete(ratio, degrees):
        from scipy.special import ndtr, stdtr

        ratio = np.asarray(ratio)
        return ndtr(ratio) if degrees is None else stdtr(np.asarray(degrees, float), ratio)
    if degrees is None:
        return special.ndtr(ratio)
    tail = wald_p_value(jnp.square(ratio), 1, degrees) / 2
    return jnp.where(jnp.asarray(ratio) < 0, tail, 1 - tail)


def reaches_zero(low: Array, high: Array) -> Array:
    """Whether a standard deviation's interval must extend to 0, given its Wald interval.

    Near 0 it is the variance that is normal, and its interval reaches 0 twice as soon.
    """
    return 3 * low < high
