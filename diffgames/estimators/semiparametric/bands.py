"""Errors of the curves that a semiparametric fit smooths: its shock distributions and mean payoffs.

A curve moves with the choices near each point, and with the estimates, which all markets move.
Each market's influence holds both, so weights and clusters count as they do in the fit.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffgames.data import INTERCEPT
from diffgames.numerics import blocks, compiled, linear, sandwich
from diffgames.parameters import free_places
from diffgames.results import Fit, ShockLaw
from diffgames.smoothing.local import PRIOR_ROWS, Smoother

# A band that is to cover must be wider than the smoothing bias, which falls with this squared.
UNDERSMOOTHING = 0.5

PerMarket = Float[Array, " markets"]
Spread = Float[Array, "2 costs"]


def _local_weights(smoother: Smoother, information: PerMarket, point: Array) -> PerMarket:
    """What a residual of 1, on a mass of 1, adds to the level of a local line at the point."""
    distances = (smoother.data - point[None]) / smoother.bandwidths[None]
    design = jnp.pad(distances, ((0, 0), (1, 0)), constant_values=1.0)
    nearby = jnp.prod(smoother.kernel(distances), axis=1)
    gram = design.T @ ((smoother.mass * nearby * information)[:, None] * design)
    return nearby * (design @ linear.inverse(gram + PRIOR_ROWS * jnp.eye(len(gram)))[0])


@compiled
def spread(fit: Fit, law: ShockLaw, player: int, point: Float[Array, " controls"]) -> Spread:
    """A less smooth distribution on the same points, and the standard errors of its log odds."""
    details, sample = fit.details, fit.details.sample
    weights, counts, clusters = details.sampling
    data = jnp.concatenate([details.index[:, player], sample.controls[:, player, : len(point)]], 1)
    used, chosen = sample.used[:, player], sample.chosen[:, player]
    smoother = Smoother.by_rule(data, sample.mass * used, sample.size, sample.smoothing)
    fitted, slope = (each[:, 0] for each in smoother.logit(chosen))
    residuals = chosen[:, 0] - fitted - slope[:, 0] * details.surprise[:, player, 0]
    pulls = (smoother.mass * slope[:, 0])[:, None] * details.gradient[:, player, 0]
    narrow = smoother.narrowed(UNDERSMOOTHING)
    points = jnp.column_stack([law.costs, jnp.tile(point[None], (len(law.costs), 1))])
    estimates = fit.influence[:, free_places(fit)]

    def error(at: Array) -> Float[Array, ""]:
        local = _local_weights(narrow, fitted * (1 - fitted), at)
        influence = weights * used * local * residuals - estimates @ (local @ pulls)
        return jnp.sqrt(sandwich.scaled_covariance(influence[:, None], counts, clusters)[0, 0])

    centre = narrow.logit(chosen, points, steps=5).value[:, 0]
    in_odds = blocks.map_tasks(error, points) + jnp.where(
        fit.converged, 0 * law.probabilities, jnp.nan
    )
    return jnp.stack([centre, in_odds])


def banded(law: ShockLaw, spread: Spread, reach: float) -> ShockLaw:
    """The distribution, with a band around the less smooth one, widened to hold both."""
    centre, in_odds = spread
    low, high = (
        jax.nn.sigmoid(jax.scipy.special.logit(centre) + x * in_odds) for x in (-reach, reach)
    )
    low, high = jnp.minimum(low, law.probabilities), jnp.maximum(high, law.probabilities)
    return ShockLaw(law.costs, law.probabilities, low, high, centre * (1 - centre) * in_odds)


@compiled
def payoff_covariance(
    fit: Fit, player: int, points: Float[Array, "points controls"]
) -> Float[Array, "points points"]:
    """Of the mean payoffs. Their linear part moves with the coefficients, whose influence holds all
    the first stages, and the rest is a local mean of residuals."""
    details: Any = fit.details
    sample, (weights, counts, clusters) = details.sample, details.sampling
    own = [f"{fit.players[player]}.{term}" for term in (INTERCEPT, *details.controls[player])]
    free = free_places(fit)
    columns = np.flatnonzero([fit.names[k] in own for k in free])
    terms, coefficients = details.gradient[:, player, 0, columns], fit.influence[:, free[columns]]
    used, payoffs = sample.used[:, player], details.payoffs[:, player]
    mass, data = sample.mass * used, sample.controls[:, player, : points.shape[1]]
    if points.shape[1]:
        smoother = Smoother.by_rule(data, mass, sample.size, sample.smoothing)
        residuals = payoffs - smoother.linear(payoffs[:, None]).value[:, 0]
        local = blocks.map_tasks(
            lambda at: _local_weights(smoother, jnp.ones_like(mass), at), points
        )
    else:
        residuals, local = (
            payoffs - mass @ payoffs / mass.sum(),
            jnp.ones((1, len(mass))) / mass.sum(),
        )
    there = local @ (mass[:, None] * terms)
    beyond = local.T - terms @ linear.inverse(terms.T @ (mass[:, None] * terms)) @ there.T
    influence = coefficients @ there.T + (weights * used * residuals)[:, None] * beyond
    return jnp.where(
        fit.converged, sandwich.scaled_covariance(influence, counts, clusters), jnp.nan
    )
