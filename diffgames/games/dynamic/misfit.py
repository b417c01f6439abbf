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

    def means(vector: Array) -> tuple[Array, Float[Array, "markets tests"]]:
        chances = pools.of_rows(
            pools.map(functools.partial(_chances, fit.game.with_vector(vector)))
        )
        each = markets.actions - chances @ np.arange(markets.n_actions)
        total = jnp.sum(each := jnp.where((share > 0)[:, None], each, 0.0), axis=1)
        products = {"correlation_z": (total**2 - jnp.sum(each**2, axis=1)) / 2}
        if markets.history:
            products["serial_z"] = total * markets.history.earlier_sums(total)
        return share @ (values := jnp.column_stack([products[name] for name in names])), values

    slopes, values = jax.jacrev(means, has_aux=True)(fit.estimates)
    mean = share @ values
    own = markets.scaled_weights[:, None] * (values - mean[None]) / markets.mass.sum()
    influence = own + fit.influence @ slopes.T
    covariance = sandwich.scaled_covariance(influence, markets.counts, markets.clusters)
    inverse, rank = linear.generalised_inverse(covariance)
    p_value = statistics.wald_p_value(mean @ inverse @ mean, rank, fit.degrees_of_freedom)
    p_value = jnp.where(fit.converged & (rank > 0), p_value, jnp.nan)
    found = dict(zip(names, mean / jnp.sqrt(covariance.diagonal()), strict=True))
    verdict = {"misfit_tested": jnp.isfinite(p_value), "misfit": p_value < 0.05}
    return found | verdict | {"misfit_p_value": p_value}
