"""How far a dynamic game's bins move its estimates.

The players see where a term lies within its bin, and the fit does not. Reweighting each row by the
likelihood that ignores this, over one that does not, gives the sample that the fit assumed.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffgames.data import Market, Markets
from diffgames.equilibria.markov.problem import FORBIDDEN
from diffgames.equilibria.profiles import as_values
from diffgames.games import pools as pooling
from diffgames.games.notes import Note
from diffgames.numerics import Status, linear

if TYPE_CHECKING:
    from diffgames.games.dynamic.game import DynamicGame
    from diffgames.results import Fit

MOST_SHIFT = 0.4  # standard errors; a bias of that size leaves a coverage of .93

NOTES = (
    Note(
        "Binning loses {variance_lost} of a state variable's variance, and moves an estimate by "
        "about {binning_shift} standard errors.",
        when="variance_lost",
    ),
    Note(
        "The bins are too coarse: the players see where a term lies within its bin, and ignoring "
        "that moves an estimate by about {binning_shift} standard errors. Give States more bins=, "
        "or edges that follow a long tail. Twice the bins leave about a third of the move, which "
        f"must be under {MOST_SHIFT}.",
        when="coarse_bins",
        fails=Status.TOO_COARSE,
    ),
)


def verdict(
    game: DynamicGame, gaps: Float[Array, " markets"], markets: Markets, fit: Fit
) -> dict[str, Array]:
    """The largest move of a reported estimate, in standard errors, that these `gaps` imply."""
    lost, weights = game.states.grid.value.lost, jnp.where(markets.mass > 0, jnp.expm1(gaps), 0.0)
    moves = jnp.abs((markets.counts * weights) @ fit.influence)
    errors = jnp.sqrt(jnp.diagonal(fit.covariance))
    shown = ~np.isin(fit.names, fit.hidden)
    shift = jnp.max(jnp.where(shown & (errors > 0), moves / errors, 0.0))
    return {"variance_lost": lost, "binning_shift": shift, "coarse_bins": ~(shift <= MOST_SHIFT)}


def gaps(game: DynamicGame, markets: Markets) -> Float[Array, " markets"]:
    """Each row's log-likelihood at its point, less that at its own terms, in which values are taken
    to be linear."""
    grid, rows = game.states.grid.value, markets.rows()
    pools, points = game.pools(rows), grid.values.reshape(len(grid.values), -1)
    centred = points - points.mean(0)
    regression = centred @ linear.generalised_inverse(centred.T @ centred)[0]

    def of_kind(market: Market) -> tuple[Array, Array]:
        gains = game.anchored_gains(market)
        by_point = gains.reshape(len(points), -1, *gains.shape[1:])
        return gains, jnp.einsum("pt,plia->liat", regression, by_point)

    def logs(gains: Float[Array, "markets players acting"]) -> Float[Array, " markets"]:
        values, allowed = jax.vmap(as_values)(gains), game.allowed_actions(rows)
        values = values if allowed is None else jnp.where(allowed, values, FORBIDDEN)
        each = jax.vmap(game.shock.log_choice_probabilities)(values)
        return jnp.sum(each * pooling.chosen(markets), axis=(1, 2))

    gains, slopes = pools.map(of_kind)
    point, last = jnp.divmod(pools.state, slopes.shape[1])
    within = markets.covariates[:, :, np.array(grid.places)] - grid.values[point[:, 0]]
    within = (within * markets.available[:, :, None]).reshape(markets.n_markets, -1)
    binned, own = pools.of_rows(gains), pools._replace(state=last).of_rows(slopes)
    return logs(binned) - logs(binned + jnp.einsum("nt,niat->nia", within, own))
