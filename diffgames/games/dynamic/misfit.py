"""A test that a dynamic game's residuals are uncorrelated, over time and between players.

A residual is a player's position less its expectation in the state. Under the model nothing that
came before predicts it, nor does another player's. What the players know and we do not breaks both.
"""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffgames.data import Market, Markets
from diffgames.games.dynamic import solved
from diffgames.games.notes import Note
from diffgames.games.residuals import over_pairs
from diffgames.numerics import linear, sandwich, statistics

if TYPE_CHECKING:
    from diffgames.games.dynamic.game import DynamicGame
    from diffgames.results import Fit

NOTES = (
    Note(
        "Test of misfit, that residuals are uncorrelated over time and between players: p-value "
        "{misfit_p_value}",
        when="misfit_tested",
    ),
    Note(
        "The residuals are correlated, so the players may know something that the terms miss, such "
        "as a lasting type of market. That biases the effect of rivals upwards. Add terms that "
        "tell markets apart.",
        when="misfit",
    ),
)


def _chances(game: DynamicGame, market: Market) -> Float[Array, "states deciders actions"]:
    problem, gains = game.pool_problem(market), game.anchored_gains(market)
    return solved.by_player(problem, problem.attached(gains, problem.inverse(gains)))


def review(markets: Markets, fit: Fit) -> dict[str, Array]:
    """The diagnostics behind `NOTES`. The test allows for the estimate's own error."""
    names = ["correlation_z"] * (markets.n_players > 1) + ["serial_z"] * bool(markets.history)
    if not names:
        return {}
    share, pools = markets.mass / markets.mass.sum(), fit.game.pools(markets.rows())

    def means(vector: Array) -> tuple[Array, Float[Array, "2 markets tests"]]:
        game, positions = fit.game.with_vector(vector), np.arange(markets.n_actions)
        chances = pools.of_rows(pools.map(functools.partial(_chances, game)))
        expected, counted = chances @ positions, (share > 0)[:, None]
        each = jnp.where(counted, markets.actions - expected, 0.0)
        noise = jnp.where(counted, chances @ positions**2 - expected**2, 0.0)
        # Each product of residuals, and its variance given all that came before.
        found = {"correlation_z": (over_pairs(each), over_pairs(noise))}
        if markets.history:
            past = markets.history.earlier_sums(each.sum(1))
            found["serial_z"] = each.sum(1) * past, noise.sum(1) * past**2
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
