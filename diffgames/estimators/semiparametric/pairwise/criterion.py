"""Equations 4 and 5: markets with the same choice probabilities have the same index."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from diffgames.numerics import Local, Status, fail_if, linear, minimise
from diffgames.smoothing.local import Smoother
from diffgames.smoothing.single_index import Choices, Params, PerParam


class Matched(NamedTuple):
    """The minimum of the kernel-weighted mean of squared differences in the index."""

    params: Params
    objective: Float[Array, ""]
    status: Int[Array, ""]
    suspects: Bool[Array, " params"]


def minimise_differences(
    index: Callable[[Params], Choices], start: Params, matching: Smoother, is_linear: bool
) -> Matched:
    """Equation 5 if the index is linear, and else the search of section 5.1.

    `matching` holds each player's smoother on its choice probabilities, along a leading axis.
    """

    def squares(params: Params) -> tuple[Float[Array, "1+params 1+params"], Choices]:
        columns = jnp.concatenate([index(params)[..., None], jax.jacfwd(index)(params)], axis=-1)
        # Under vmap, sums that choose between two routes would take both.
        columns, pulls, pairs = jax.lax.map(
            lambda own: _differences(*own), (matching, columns.swapaxes(0, 1))
        )
        total = columns.reshape(-1, len(params) + 1).T @ pulls.reshape(-1, len(params) + 1)
        return total / pairs.sum(), pulls[..., 0].swapaxes(0, 1) / pairs.sum()

    if is_linear:
        total, _ = squares(start)
        move = -linear.inverse(total[1:, 1:]) @ total[1:, 0]
        flat = linear.unidentified(total)[1:]  # a term may also repeat the unit
        status = fail_if(flat.any(), Status.NOT_IDENTIFIED)
        return Matched(start + move, 2 * (total[0, 0] + total[0, 1:] @ move), status, flat)

    # The optimiser measures steps as if this were a log-likelihood, so take out the units.
    first = jnp.var(index(start))
    scale = jax.lax.stop_gradient(matching.mass.sum() / jnp.where(first > 0, first, 1.0))

    def objective(params: Params) -> Local:
        total, pulls = squares(params)
        bend = jax.hessian(lambda moved: jnp.sum(pulls * index(moved)))(params)
        parts = (total[0, 0] / 2, total[1:, 0], total[1:, 1:] + bend, total[1:, 1:])
        return Local(*(scale * part for part in parts))

    optimum = minimise(objective, start)
    return Matched(
        optimum.params, 4 * optimum.local.value / scale, optimum.status, optimum.suspects
    )


def _differences(
    matching: Smoother, columns: Float[Array, "markets acting columns"]
) -> tuple[PerParam, PerParam, Float[Array, ""]]:
    """The columns, each market's weighted sum of its differences from all others, and the weight.

    The sum over pairs of a product of differences is the product of the first two, so no pair is
    ever listed.
    """
    # Measured from one market, a column that never varies is exactly 0.
    columns = columns - columns[jnp.argmax(matching.mass)][None]
    flat = columns.reshape(len(columns), -1)
    sums = matching.sums(jnp.pad(flat, ((0, 0), (1, 0)), constant_values=1.0))
    pulls = matching.mass[:, None] * (sums[:, :1] * flat - sums[:, 1:])
    return columns, pulls.reshape(columns.shape), matching.mass @ sums[:, 0]
