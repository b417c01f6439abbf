"""Instruments close to the optimal ones, and the rank condition, from noisy simulated slopes."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from diffgames.numerics import lapack, linear
from diffgames.smoothing import polynomials

Instruments = Float[Array, "markets profiles moments"]

MOST_COLUMNS, HIGHEST_DEGREE = 21, 5
CLEAR = 10.0  # an identified direction's squared slope is at least this times its noise


class Survey(NamedTuple):
    """Simulated probabilities and their slopes in the parameters, from two sets of draws."""

    probabilities: Float[Array, "markets 2 profiles"]
    slopes: Float[Array, "markets 2 profiles params"]


def log_stability(table: Float[Array, "*profiles players"]) -> Float[Array, " profiles"]:
    """Roughly, the log chance that each profile is a pure equilibrium, given mean payoffs.

    Its slope resembles the profile's score, and needs no simulation.
    """
    logs = sum(jax.nn.log_softmax(1.7 * table[..., i], axis=i) for i in range(table.shape[-1]))
    return jnp.logaddexp(jnp.ravel(logs), math.log(1e-3))  # mixing reaches unstable profiles too


def estimate(
    spare: Survey,
    guides: Instruments,
    indices: Float[Array, "markets indices"],
    mass: Float[Array, " markets"],
    draws: int,
) -> Instruments:
    """The score of each profile, which is the optimal instrument, freed of most simulation noise.

    One market's simulated score is mostly noise. So it is regressed on `guides`, and what they
    miss on a polynomial in `indices`. That fit, and then the last remainder, count only as far
    as the two sets of draws agree on them.
    """
    probabilities = spare.probabilities.mean(1)

    def missed(scores: Instruments) -> Float[Array, "2 markets profiles params"]:
        explained = spare.probabilities[..., None] * _centred(scores, probabilities)[:, None]
        return jnp.swapaxes(spare.slopes - explained, 0, 1)

    def agreed(pair: Float[Array, "2 markets profiles params"]) -> Instruments:
        mean, noise = (pair[0] + pair[1]) / 2, (pair[0] - pair[1]) / 2
        spread = variance(mean, probabilities, mass)
        signal = spread - variance(noise, probabilities, mass)
        return mean @ (linear.generalised_inverse(spread)[0] @ signal)

    products = jnp.einsum("n,npk,npl->kl", mass, guides, spare.slopes.mean(1))
    weight, _ = linear.generalised_inverse(variance(guides, probabilities, mass))
    scores = guides @ (weight @ products)

    most = min(MOST_COLUMNS, len(mass) / 20)
    terms = polynomials.richest_monomials(indices.shape[1], most, HIGHEST_DEGREE)
    bounded = jnp.tanh(polynomials.standardise(indices, mass) / 1.5)  # no market dominates
    basis = polynomials.polynomial_basis(bounded, mass, terms)
    grams = jnp.einsum("np,nb,nc->pbc", mass[:, None] * (probabilities + 0.1 / draws), basis, basis)
    inverses, _ = jax.vmap(linear.generalised_inverse)(grams)
    weighted = mass[:, None] * basis
    coefficients = jnp.einsum("pbc,nc,snpk->spbk", inverses, weighted, missed(scores))
    scores += agreed(jnp.einsum("nb,spbk->snpk", basis, coefficients))

    return scores + agreed(missed(scores) / (probabilities + 1 / draws)[None, :, :, None])


def _centred(instruments: Instruments, probabilities: Array) -> Instruments:
    return instruments - jnp.sum(probabilities[:, :, None] * instruments, axis=1, keepdims=True)


def variance(
    instruments: Instruments,
    probabilities: Float[Array, "markets profiles"],
    mass: Float[Array, " markets"],
) -> Float[Array, "moments moments"]:
    """The covariance of the moments' total, if profiles are played with these probabilities."""
    centred = _centred(instruments, probabilities)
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
    white = lapack.inverse(lapack.cholesky(noise + floor)).T
    ratios, directions = lapack.eigh(white.T @ signal @ white)
    loadings = jnp.abs(white @ directions)
    return jnp.any((ratios < CLEAR)[None] & (loadings > 0.15 * loadings.max(0)[None]), axis=1)
