"""Choice probabilities estimated by a logit on a basis of functions."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from diffgames.numerics import Local, Status, linear, minimise

# A prior standard deviation of 10 on a standardised coefficient. It keeps the fit finite where
# the basis is collinear or separates the outcomes, and is negligible elsewhere.
RIDGE = 0.01


def series_logit(
    basis: Float[Array, "rows columns"],
    counts: Float[Array, "rows outcomes"],
    n_linear: int,
    in_use: Bool[Array, " columns"] | None = None,
    allowed: Bool[Array, "rows outcomes"] | None = None,
) -> tuple[Float[Array, "rows outcomes"], Bool[Array, ""]]:
    """Fitted probabilities, differentiable in the basis and the counts, and whether it converged.

    Columns after the first `n_linear` are shrunk by as much as the data show them to be noise.
    Noisy fitted values would bias any coefficient on them towards 0. Columns that are not
    `in_use` must be 0, and are as if they were not there. An outcome that is not `allowed` gets 0.
    """
    shape = (counts.shape[1] - 1, basis.shape[1])

    def logs(indices: Float[Array, " others"], own: Array | None) -> Float[Array, " outcomes"]:
        indices = jnp.pad(indices, (1, 0))
        return jax.nn.log_softmax(indices if own is None else jnp.where(own, indices, -1e3))

    def loss(indices: Float[Array, " others"], seen: Array, own: Array | None) -> Float[Array, ""]:
        return -jnp.sum(seen * logs(indices, own))

    def objective(ridge: Float[Array, " params"], coefficients: Float[Array, " params"]) -> Local:
        # Differentiating in the indices leaves one matrix product for the many coefficients.
        indices = basis @ coefficients.reshape(shape).T
        losses, slopes = jax.vmap(jax.value_and_grad(loss))(indices, counts, allowed)
        bends = jax.vmap(jax.hessian(loss))(indices, counts, allowed)
        hessian = jnp.einsum("nakb,nl->akbl", bends[:, :, None] * basis[:, None, :, None], basis)
        hessian = hessian.reshape(len(coefficients), -1) + jnp.diag(ridge)
        value = losses.sum() + ridge * coefficients @ coefficients / 2
        gradient = (slopes.T @ basis).ravel() + ridge * coefficients
        return Local(value, gradient, hessian, hessian)

    curved = np.flatnonzero(np.tile(np.arange(shape[1]) >= n_linear, shape[0]))
    idle = 0 if in_use is None else shape[0] * jnp.sum(~in_use[n_linear:])
    weak = jnp.full(shape[0] * shape[1], RIDGE)

    def fit(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        optimum = minimise(functools.partial(objective, state[1]), state[0])
        # Empirical Bayes: the prior's variance is the excess of a Wald statistic over its mean.
        information = linear.inverse(linear.inverse(optimum.local.hessian)[np.ix_(curved, curved)])
        excess = optimum.params[curved] @ information @ optimum.params[curved] - len(curved) + idle
        total = jnp.maximum(jnp.trace(information) - RIDGE * idle, 0.0)
        ridge = weak.at[curved].add(total / (1 + jax.nn.softplus(excess)))
        return (optimum.params, ridge), optimum.status

    (params, _), statuses = jax.lax.scan(fit, (0 * weak, weak), length=2 if len(curved) else 1)
    fitted = jnp.exp(jax.vmap(logs)(basis @ params.reshape(shape).T, allowed))
    return fitted, statuses[-1] == Status.CONVERGED
