"""Theorem 1: signs and interaction effects, from how the excluded terms move the probabilities.

With `f` the shock's density, `p_ii = f (sign + effect phi_ii)` and `p_ij = f effect phi_ij` for
any rival `j`. So `determinant = p_ii phi_ij - p_ij phi_ii` is `sign f phi_ij`, and
`p_ij = sign effect determinant`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffgames.estimators.semiparametric.excluded.model import Each, Effects, Model, Signs
from diffgames.numerics import linear
from diffgames.smoothing import bandwidths

Pairs = Float[Array, "markets players rivals"]


class Derivatives(NamedTuple):
    """Derivatives in each rival's excluded term, per standard deviation of it."""

    cross: Pairs  # p_ij
    exposure: Pairs  # phi_ij
    determinant: Pairs
    own_exposure: Each  # phi_ii, per unit

    @classmethod
    def of(
        cls, model: Model, probabilities: Each, slopes: Float[Array, "markets players players"]
    ) -> "Derivatives":
        """From the probabilities' `slopes` in every player's excluded term."""

        def of_exposure(slope: Each) -> Each:
            return jax.jvp(model.exposure, (probabilities,), (slope,))[1]

        exposures = jax.vmap(of_exposure, 2, 2)(slopes)
        own = np.arange(model.markets.n_players)
        rivals = (own[:, None] + own[None, 1:]) % len(own)  # the paper uses the first of these
        spread = deviations(model)[rivals][None]
        cross, exposure = (each[:, own[:, None], rivals] * spread for each in (slopes, exposures))
        own_slope, own_exposure = slopes[:, own, own], exposures[:, own, own]
        determinant = own_slope[..., None] * exposure - cross * own_exposure[..., None]
        return cls(cross, exposure, determinant, own_exposure)

    def effects(self, model: Model, signs: Signs, weights: Pairs) -> Effects:
        """The effects that solve the weighted sum of `p_ij = sign effect determinant`."""
        modifiers = model.modifiers()
        weighted = jnp.sum(weights * self.determinant, axis=2)[..., None] * modifiers
        gram = jnp.einsum("npk,npl->pkl", weighted, modifiers)
        products = jnp.einsum("np,npk->pk", jnp.sum(weights * self.cross, axis=2), modifiers)
        return signs[:, None] * jnp.einsum("pkl,pl->pk", jax.vmap(linear.inverse)(gram), products)

    def stretch(self, model: Model, signs: Signs, effects: Effects) -> Each:
        """The slope of `V` in the player's own excluded term, times that term's sign."""
        return 1 + signs[None] * model.effect(effects) * self.own_exposure


def deviations(model: Model) -> Signs:
    """The standard deviation of each excluded term."""
    return bandwidths.mean_and_deviation(model.excluded, model.markets.mass * model.inside)[1]


def sign_of(total: Signs) -> Signs:
    """+1 or -1, never 0."""
    return jnp.where(total < 0, -1.0, 1.0)
