"""Choice probabilities estimated by a logit on a basis of functions."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from diffgames.numerics.optimiser import Local, minimise
from diffgames.numerics.status import Status

# A prior standard deviation of 10 on a standardised coefficient. It keeps the fit finite where
# the basis is collinear or separates the outcomes, and is negligible elsewhere.
RIDGE = 0.01


def series_logit(
    basis: Float[Array, "rows columns"],
    outcomes: Int[Array, " rows"],
    mass: Float[Array, " rows"],
    n_outcomes: int,
) -> tuple[Float[Array, "rows outcomes"], Bool[Array, ""]]:
    """Fitted probabilities, differentiable in the data and the mass, and whether it converged."""
    chosen = jax.nn.one_hot(outcomes, n_outcomes, dtype=basis.dtype)
    shape = (n_outcomes - 1, basis.shape[1])

    def logs(indices: Float[Array, " others"]) -> Float[Array, " outcomes"]:
        return jax.nn.log_softmax(jnp.pad(indices, (1, 0)))

    def loss(indices: Float[Array, " others"], chosen: Array) -> Float[Array, ""]:
        return -jnp.sum(chosen * logs(indices))

    def objective(coefficients: Float[Array, " params"]) -> Local:
        # Differentiating in the indices leaves one matrix product for the many coefficients.
        indices = basis @ coefficients.reshape(shape).T
        losses, slopes = jax.vmap(jax.value_and_grad(loss))(indices, chosen)
        bends = mass[:, None, None] * jax.vmap(jax.hessian(loss))(indices, chosen)
        hessian = jnp.einsum("nakb,nl->akbl", bends[:, :, None] * basis[:, None, :, None], basis)
        hessian = hessian.reshape(len(coefficients), -1) + RIDGE * jnp.eye(len(coefficients))
        value = mass @ losses + RIDGE * coefficients @ coefficients / 2
        gradient = ((mass[:, None] * slopes).T @ basis).ravel() + RIDGE * coefficients
        return Local(value, gradient, hessian, hessian)

    optimum = minimise(objective, jnp.zeros(shape[0] * shape[1]))
    fitted = jnp.exp(jax.vmap(logs)(basis @ optimum.params.reshape(shape).T))
    return fitted, optimum.status == Status.CONVERGED
