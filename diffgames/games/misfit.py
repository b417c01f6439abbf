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
from jaxtyping import Array, Bool, Float, Int

from diffgames.data import Markets
from diffgames.data.units import Units
from diffgames.games.notes import Note
from diffgames.games.pools import Pools
from diffgames.games.residuals import over_pairs
from diffgames.numerics import blocks, linear, sandwich, statistics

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
    markets: Markets,
    fit: Fit,
    pools: Pools,
    plays: Callable[[Any], tuple[Array, Array]],
    units: Units,
) -> dict[str, Array]:
    """The diagnostics behind `NOTES`. The test allows for the estimate's own error.

    Args:
        plays: From a game, its hidden types' probabilities in each row, given the earlier rows of
            the `units`, and under each type the players' in each kind and state of the `pools`.
    """
    names = ["correlation_z"] * (markets.n_players > 1) + ["serial_z"] * bool(markets.history)
    if not names:
        return {}
    share = markets.mass / markets.mass.sum()

    def means(vector: Array) -> tuple[Array, Float[Array, "2 markets tests"]]:
        weights, chances = plays(fit.game.with_vector(vector))

        # Only four numbers are kept of a row, and not each player's under each type.
        @jax.checkpoint
        def of_block(block: tuple[Array, ...]) -> tuple[Array, ...]:
            kind, state, placed, available, *rest = block
            own = pools._replace(kind=kind, state=state, placed=placed)
            return _residuals(own.plays(chances, available), *rest)

        rows = pools.kind, pools.state, pools.placed, markets.available
        data = *rows, weights.T, markets.actions, share > 0
        total, variance, *products = blocks.map_blocks(of_block, data)
        found = {"correlation_z": tuple(products)}
        if markets.history:
            past = units.earlier(total)
            found["serial_z"] = total * past, variance * past**2
        both = jnp.array([found[name] for name in names]).transpose(1, 2, 0)
        return share @ both[0], both

    _, pull, both = jax.vjp(means, fit.estimates, has_aux=True)
    (slopes,), (values, variances) = blocks.map_tasks(pull, jnp.eye(len(names))), both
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


def _residuals(
    chances: Float[Array, "types markets players actions"],
    weights: Float[Array, "markets types"],
    actions: Int[Array, "markets players"],
    counted: Bool[Array, " markets"],
) -> tuple[Array, Array, Array, Array]:
    """The players' total residual, and their products over pairs less what types explain; each
    followed by its variance given all that came before."""

    def mean(values: Float[Array, "types markets"]) -> Float[Array, " markets"]:
        return jnp.sum(weights.T * values, axis=0)

    positions = np.arange(chances.shape[-1])
    own, squares = (jnp.where(counted[None, :, None], chances @ positions**k, 0.0) for k in (1, 2))
    expected = jnp.sum(weights.T[..., None] * own, axis=0)
    each, noise = counted[:, None] * (actions - expected), squares - own**2
    gaps = own - expected[None]
    total, common = gaps.sum(2), mean(pairs := over_pairs(gaps))
    crossed = jnp.sum(noise * (total[..., None] - gaps) ** 2, axis=2)
    spread = mean(over_pairs(noise) + crossed + (pairs - common[None]) ** 2)
    return each.sum(1), mean(noise.sum(2) + total**2), over_pairs(each) - common, spread
