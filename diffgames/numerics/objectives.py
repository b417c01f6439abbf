"""Likelihoods and moment criteria as objectives, with every derivative from autodiff."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from diffgames.arrays import xp
from diffgames.numerics import blocks, lapack, linear
from diffgames.numerics.optimiser import Local, Objective

Params = Float[Array, " params"]

LOCAL = 5.0  # the longest step, in standard errors, whose change of gradient measures a curvature


def likelihood(
    log_likelihood: Callable[[Params, PyTree], Float[Array, ""]],
    rows: PyTree,
    mass: Float[Array, " rows"],
    block: int = blocks.BLOCK,
) -> Objective:
    """Minus the weighted sum of `log_likelihood(params, row)`. Its `aux` is each row's score."""
    return block_likelihood(jax.vmap(log_likelihood, in_axes=(None, 0)), rows, mass, block)


def block_likelihood(
    log_likelihoods: Callable[[Params, PyTree], Float[Array, " block"]],
    rows: PyTree,
    mass: Float[Array, " rows"],
    block: int = blocks.BLOCK,
) -> Objective:
    """The same, from a function of a block of rows."""

    def objective(params: Params) -> Local:
        def on_block(rows: PyTree, mass: Array) -> tuple[PyTree, Array]:
            def total(params: Params) -> tuple[Array, Array]:
                each = log_likelihoods(params, rows)
                return -jnp.sum(mass * each), each

            def slope(params: Params) -> tuple[PyTree, PyTree]:
                (value, each), gradient = jax.value_and_grad(total, has_aux=True)(params)
                return (gradient, each), (value, gradient)

            # One forward pass over the gradient gives the Hessian and the scores together.
            (hessian, scores), (value, gradient) = jax.jacfwd(slope, has_aux=True)(params)
            return (value, gradient, hessian, scores.T @ (mass[:, None] * scores)), scores

        totals, scores = blocks.sum_blocks(on_block, rows, mass, block)
        value, gradient, hessian, metric = totals
        return Local(value, gradient, hessian, metric, scores)

    return objective


class Secants(NamedTuple):
    """What a `first_order` objective keeps of the last point."""

    params: Params
    gradient: Params
    correction: Float[Array, "params params"]
    peaks: Params  # the most information that each parameter has had


def first_order(
    log_likelihoods: Callable[[Params, PyTree], Float[Array, " block"]],
    rows: PyTree,
    mass: Float[Array, " rows"],
) -> Objective:
    """A `block_likelihood` with no second derivatives, whose first guess is `no_secants`.

    Its curvature is the scores' outer product, and a correction that each step's change of gradient
    updates (Bunch, Gay and Welsch, 1993), so that a wrong model is not much slower.
    """

    def objective(params: Params, guess: Secants) -> Local:
        def on_block(rows: PyTree, mass: Array) -> tuple[PyTree, None]:
            scores, each = jax.jacfwd(lambda x: (log_likelihoods(x, rows),) * 2, has_aux=True)(
                params
            )
            return (-mass @ each, -mass @ scores, scores.T @ (mass[:, None] * scores)), None

        (value, gradient, metric), _ = blocks.sum_blocks(on_block, rows, mass)
        return with_secants(Local(value, gradient, metric, metric), params, guess)

    return objective


def with_secants(local: Local, params: Params, guess: Secants) -> Local:
    """An approximate Hessian, corrected by the last step's change of gradient."""
    step, change = params - guess.params, local.gradient - guess.gradient
    pushed = (local.hessian + guess.correction) @ step
    seen, expected = step @ change, step @ pushed
    update = xp.outer(change, change) / seen - xp.outer(pushed, pushed) / expected
    # A long step averages over curvatures that no longer hold.
    useful = (seen > 0) & (expected > 0) & (expected < LOCAL**2)
    correction = xp.where(useful, guess.correction + update, 0.0)
    peaks = xp.maximum(guess.peaks, local.metric.diagonal())
    kept = Secants(params, local.gradient, correction, peaks)
    return local._replace(hessian=local.hessian + correction, guess=kept)


def no_secants(start: Params) -> Secants:
    """The guess with which a search of a `first_order` objective begins."""
    zeros = xp.zeros_like(start)
    return Secants(start, zeros, xp.diag(zeros), zeros)


def binary_scoring(
    log_odds: Callable[[Params, PyTree], Float[Array, "outcomes block"]],
    rows: PyTree,
    signs: Float[Array, "rows outcomes"],
    mass: Float[Array, " rows"],
) -> Objective:
    """A `likelihood` of independent outcomes, with Fisher's information in place of the Hessian.

    That takes first derivatives only. `signs` is 1 or -1 by the outcome, and 0 where there is none.
    """

    def objective(params: Params) -> Local:
        def on_block(block: tuple[PyTree, Array], mass: Array) -> tuple[PyTree, Array]:
            rows, signs = block[0], block[1].T
            slopes, odds = jax.jacfwd(lambda x: (log_odds(x, rows),) * 2, has_aux=True)(params)
            value = -jnp.sum(signs**2 * jax.nn.log_sigmoid(signs * odds) * mass[None])
            missed = jax.nn.sigmoid(-signs * odds)
            scores = jnp.sum((signs * missed)[..., None] * slopes, axis=0)
            weighted = (signs**2 * missed * (1 - missed) * mass[None])[..., None] * slopes
            return (value, -mass @ scores, jnp.einsum("onk,onl->kl", weighted, slopes)), scores

        (value, gradient, information), scores = blocks.sum_blocks(on_block, (rows, signs), mass)
        return Local(value, gradient, information, information, scores)

    return objective


def likelihood_influence(local: Local) -> Float[Array, "rows params"]:
    """How one unit of mass on each row moves the optimum of a `likelihood`."""
    return local.aux @ linear.inverse(local.free.hessian)


class Moments(NamedTuple):
    """Moment conditions: each row's, and their weighted sum, which often has a cheaper form.

    `covariance` is that of the sum, where the model implies one.
    """

    each: Float[Array, "rows moments"]
    total: Float[Array, " moments"]
    covariance: Float[Array, "moments moments"] | None = None


class MomentFit(NamedTuple):
    """The `aux` of a `moment_criterion`."""

    moments: Moments
    jacobian: Float[Array, "moments params"]
    weight: Float[Array, "moments moments"]


def moment_criterion(
    moments: Callable[[Params], Moments],
    weight: Callable[[Moments], Float[Array, "moments moments"]],
) -> Objective:
    """Half of `total @ weight @ total`. The efficient weight inverts the total's covariance."""

    def criterion(params: Params) -> tuple[Array, tuple[Moments, Array]]:
        found = moments(params)
        matrix = weight(found)
        return found.total @ matrix @ found.total / 2, (found, matrix)

    def slope(params: Params) -> tuple[PyTree, PyTree]:
        (value, (found, matrix)), gradient = jax.value_and_grad(criterion, has_aux=True)(params)
        return (gradient, found.total), (value, gradient, found, matrix)

    def objective(params: Params) -> Local:
        (hessian, jacobian), (value, gradient, found, matrix) = jax.jacfwd(slope, has_aux=True)(
            params
        )
        metric = jacobian.T @ matrix @ jacobian
        return Local(value, gradient, hessian, metric, MomentFit(found, jacobian, matrix))

    return objective


def moment_influence(local: Local, ridged: bool = False) -> Float[Array, "rows params"]:
    """How one unit of mass on each row moves the optimum of a `moment_criterion`.

    If it is `ridged`, this is as if no ridge held a share at its boundary. The slopes in such a
    share's log odds all but vanish, so they are taken in units of the ridge.
    """
    (found, jacobian, weight), metric = local.aux, local.free.metric
    if not ridged:
        return -found.each @ (weight @ jacobian @ linear.inverse(metric))
    scale = linear.diagonal_scale(metric)
    axes = lapack.inverse(lapack.cholesky(metric / xp.outer(scale, scale))).T / scale[:, None]
    slopes = jacobian @ axes
    floor = xp.finfo(scale.dtype).eps ** 0.5 * xp.eye(len(scale))
    inverse = linear.inverse(slopes.T @ weight @ slopes + floor)
    return -found.each @ (weight @ slopes @ inverse @ axes.T)
