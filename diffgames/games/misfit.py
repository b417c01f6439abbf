"""A test that a dynamic game's residuals are uncorrelated, over time and between players.

A residual is a player's position less its expectation in the state. Under the model nothing that
came before predicts it, nor does another player's. What the players know and we do not breaks both.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffgames.data import Markets
from diffgames.data.units import Units
from diffgames.games.mixture import Mixed
from diffgames.games.notes import Note
from diffgames.games.residuals import over_pairs
from diffgames.numerics import linear, sandwich, statistics

if TYPE_CHECKING:
    from diffgames.results import Fit

NOTES = (
    Note(
        "Test of misfit, that residuals are uncorrelated over time and between players: p-value "
        "{misfit_p_value}",
        when="misfit_tested",
    ),
    Note(
        "The residuals are correlated, so the players may know something that the terms miss, such "
        "as a lasting type of market. That biases the effect of rivals upwards. Fit "
        "dg.Mixture(game), or a mixture with more types, or add terms that tell markets apart.",
        when="misfit",
    ),
)


def review(
    markets: Markets, fit: Fit, plays: Callable[[Any], Mixed], units: Units
) -> dict[str, Array]:
    """The diagnostics behind `NOTES`. The test allows for the estimate's own error.

    Args:
        plays: From a game, each player's probabilities in each row under each hidden type, and the
            types' own given the earlier rows of the `units`.
    """
    names = ["correlation_z"] * (markets.n_players > 1) + ["serial_z"] * bool(markets.history)
    if not names:
        return {}
    share, positions = markets.mass / markets.mass.sum(), np.arange(markets.n_actions)

    def means(vector: Array) -> tuple[Array, Float[Array, "2 markets tests"]]:
        weights, chances = plays(fit.game.with_vector(vector))

        def mean(values: Float[Array, "types markets"]) -> Float[Array, " markets"]:
            return jnp.sum(weights * values, axis=0)

        counted = (share > 0)[:, None]
        own, squares = (jnp.where(counted[None], chances @ positions**k, 0.0) for k in (1, 2))
        expected = jnp.sum(weights[..., None] * own, axis=0)
        each, noise = counted * (markets.actions - expected), squares - own**2
        gaps = own - expected[None]
        total, common = gaps.sum(2), mean(pairs := over_pairs(gaps))
        # Each product of residuals, and its variance given all that came before.
        crossed = jnp.sum(noise * (total[..., None] - gaps) ** 2, axis=2)
        spread = mean(over_pairs(noise) + crossed + (pairs - common[None]) ** 2)
        found = {"correlation_z": (over_pairs(each) - common, spread)}
        if markets.history:
            past = units.earlier(each.sum(1))
            found["serial_z"] = each.sum(1) * past, mean(noise.sum(2) + total**2) * past**2
        both = jnp.array([found[name] for name in names]).transpose(1, 2, 0)
        return share @ both[0], both

    slopes, (values, variances) = jax.jacrev(means, has_aux=True)(fit.estimates)
    mean, weights = share @ values, markets.scaled_weights / markets.mass.sum()
    influence = weights[:, None] * (values - mean[None]) + fit.influence @ slopes.T
    # Where players seldom move, the products' own squares are a poor guide to their variance.
    implied, seen = ((share * weights) @ x for x in (variances, (values - mean[None]) ** 2))
    influence *= jnp.sqrt(implied / jnp.where(seen > 0, seen, 1.0))[None]
    covariance = sandwich.scaled_covariance(influence, markets.counts, markets.clusters)
    inverse, rank = linear.generalised_inverse(covariance)
    p_value = statistics.wald_p_value(mean @ inverse @ mean, rank, fit.degrees_of_freedom)
    p_value = jnp.where(fit.converged & (rank > 0), p_value, jnp.nan)
    found = dict(zip(names, mean / jnp.sqrt(covariance.diagonal()), strict=True))
    verdict = {"misfit_tested": jnp.isfinite(p_value), "misfit": p_value < 0.05}
    return found | verdict | {"misfit_p_value": p_value}
