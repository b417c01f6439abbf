"""Instruments close to the optimal ones, and the rank condition, from noisy simulated slopes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from diffgames.numerics import linear
from diffgames.smoothing import polynomials

Instruments = Float[Array, "markets profiles moments"]

MOST_COLUMNS, HIGHEST_DEGREE = 21, 5
CLEAR = 10.0  # an identified direction's squared slope is at least this times its noise


class Survey(NamedTuple):
    """Simulated probabilities and their slopes in the parameters, from two sets of draws."""

    probabilities: Float[Array, "markets 2 profiles"]
    slopes: Float[Array, "markets 2 profiles params"]


def optimal(
    spare: Survey,
    indices: Float[Array, "markets indices"],
    mass: Float[Array, " markets"],
    draws: int,
) -> Instruments:
    """The score of each profile, which is the optimal instrument, freed of most simulation noise.

    One market's simulated score is mostly noise. So it is regressed on a polynomial in the
    players' mean gains, and of the remainder only the share on which both sets agree is kept.
    """
    probabilities, slopes = spare.probabilities.mean(1), spare.slopes.mean(1)
    most = min(MOST_COLUMNS, len(mass) / 20)
    terms = polynomials.richest_monomials(indices.shape[1], most, HIGHEST_DEGREE)
    bounded = jnp.tanh(polynomials.standardise(indices, mass) / 1.5)  # no market dominates
    basis = polynomials.polynomial_basis(bounded, mass, terms)

    def smooth(chances: Array, slopes: Array) -> Float[Array, "markets params"]:
        gram = basis.T @ ((mass * (chances + 0.1 / draws))[:, None] * basis)
        return basis @ (linear.generalised_inverse(gram)[0] @ (basis.T @ (mass[:, None] * slopes)))

    fitted = jax.vmap(smooth, 1, 1)(probabilities, slopes)
    rests = spare.slopes - spare.probabilities[..., None] * fitted[:, None]
    first, second = jnp.moveaxis(rests / (probabilities + 1 / draws)[:, None, :, None], 1, 0)
    rest, noise = (first + second) / 2, (first - second) / 2
    spread = variance(rest, probabilities, mass)
    signal = spread - variance(noise, probabilities, mass)
    return fitted + rest @ (linear.generalised_inverse(spread)[0] @ signal)


def variance(
    instruments: Instruments,
    probabilities: Float[Array, "markets profiles"],
    mass: Float[Array, " markets"],
) -> Float[Array, "moments moments"]:
    """The covariance of the moments' total, if profiles are played with these probabilities."""
    centred = instruments - jnp.sum(probabilities[:, :, None] * instruments, axis=1, keepdims=True)
    weighted = (mass[:, None] * probabilities)[:, :, None] * centred
    return jnp.einsum("npk,npl->kl", weighted, centred)


def unidentified(
    instruments: Instruments,
    weight: Float[Array, "moments moments"],
    jacobian: Float[Array, "moments params"],
    spare: Survey,
    mass: Float[Array, " markets"],
) -> Bool[Array, " params"]:
    """The parameters along which the Jacobian is no larger than its own simulation noise.

    This is the rank condition of section 4.2. Noise alone would give any Jacobian full rank.
    """
    signal = jacobian.T @ weight @ jacobian
    errors = mass[:, None, None] * (spare.slopes[:, 0] - spare.slopes[:, 1]) / 2
    errors = jnp.einsum("npm,npk->nmk", instruments, errors)
    # Noise adds about an equal share to each moment, and the rank test has one to spare.
    noise = jnp.einsum("nmk,ml,nlj->kj", errors, weight, errors) / len(weight)
    noise = noise * (len(weight) - len(signal) + 1)
    scale = linear.diagonal_scale(signal + noise)
    signal, noise = (matrix / jnp.outer(scale, scale) for matrix in (signal, noise))
    floor = jnp.finfo(scale.dtype).eps ** 0.7 * jnp.eye(len(scale))
    white = jnp.linalg.inv(jnp.linalg.cholesky(noise + floor)).T
    ratios, directions = jnp.linalg.eigh(white.T @ signal @ white)
    loadings = jnp.abs(white @ directions)
    return jnp.any((ratios < CLEAR)[None] & (loadings > 0.15 * loadings.max(0)[None]), axis=1)
