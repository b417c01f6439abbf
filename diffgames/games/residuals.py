"""Tests on a fitted game's residuals."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from diffgames.data import Market, Markets
from diffgames.games.notes import Note
from diffgames.numerics import blocks, sandwich, statistics

if TYPE_CHECKING:
    from diffgames.games import AbstractGame
    from diffgames.results import Fit

CORRELATION = (
    Note(
        "Test that the players' residuals are no more correlated than the game implies: "
        "z = {correlation_z}, p-value {correlation_p_value}",
        when="correlation_tested",
    ),
    Note(
        "The residuals are correlated, so the players may know something that the terms miss. A "
        "BayesianGame with market_effect=True allows for a positive correlation, and complete "
        "information for either sign.",
        when="correlated",
    ),
)


def _error(markets: Markets, fit: Fit, values: Array, through_fit: Array | float) -> Array:
    """The error of the mean of `values`, to which each market also adds `through_fit`."""
    share = markets.mass / markets.mass.sum()
    own = markets.scaled_weights * (values - share @ values) / markets.mass.sum()
    influence = (own + through_fit)[:, None]
    variance = sandwich.scaled_covariance(influence, markets.counts, markets.clusters)[0, 0]
    return jnp.where(jnp.isnan(fit.covariance).any(), jnp.nan, jnp.sqrt(variance))


def mean_with_error(
    markets: Markets, fit: Fit, per_market: Callable[[Any], Float[Array, " markets"]]
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The mean of `per_market(game)` at the estimate, and its error, which allows for the fit's."""
    share = markets.mass / markets.mass.sum()

    def mean(vector: Array) -> tuple[Array, Array]:
        values = per_market(fit.game.with_vector(vector))
        return share @ values, values

    (value, values), slope = jax.value_and_grad(mean, has_aux=True)(fit.estimates)
    return value, _error(markets, fit, values, fit.influence @ slope)


def over_pairs(residuals: Float[Array, "*markets players"]) -> Float[Array, "*markets"]:
    """The sum of the products of every two players' residuals."""
    return (residuals.sum(-1) ** 2 - jnp.sum(residuals**2, axis=-1)) / 2


def _excess(game: AbstractGame, market: Market) -> Float[Array, ""]:
    """The products of residuals over all pairs of players, less what the game expects of them."""
    each, counts = game.play_marginals(market)
    acting, numbers = 1 - each[:, 0], jnp.arange(len(counts))
    pairs = counts @ (numbers * (numbers - 1) / 2)
    return over_pairs((market.actions > 0) - acting) - (pairs - over_pairs(acting))


def correlation_test(markets: Markets, fit: Fit) -> dict[str, Array]:
    """The diagnostics behind `CORRELATION`. A residual is whether one acts, less its chance."""
    if markets.n_players == 1:
        return {}
    rows = markets.rows()
    if fit.game.acts_independently():
        # An error in one player's chance meets another's residual, of mean 0: estimation drops out.
        each = fit.game.block_residuals(rows).reshape(markets.n_markets, markets.n_players, -1)
        values = over_pairs(each.sum(-1))
        excess, error = markets.mass @ values / markets.mass.sum(), _error(markets, fit, values, 0)
    else:

        def each_at(game: AbstractGame) -> Array:
            return blocks.map_rows(jax.checkpoint(lambda row: _excess(game, row)), rows)

        excess, error = mean_with_error(markets, fit, each_at)
    z = excess / error
    p_value = statistics.wald_p_value(z**2, 1, fit.degrees_of_freedom)
    return {
        "correlation_z": z,
        "correlation_p_value": p_value,
        "correlation_tested": jnp.isfinite(z),
        "correlated": p_value < 0.05,
    }
