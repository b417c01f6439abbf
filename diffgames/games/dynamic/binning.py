"""How far a dynamic game's bins move its estimates.

The players see where a term lies within its bin, and the fit does not. Reweighting each row by the
likelihood that ignores this, over one that does not, gives the sample that the fit assumed.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffgames.data import Market, Markets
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
        "Binning loses {variance_lost} of a moving term's variance, and moves an estimate by about "
        "{binning_shift} standard errors.",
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


def review(game: DynamicGame, markets: Markets, fit: Fit) -> dict[str, Array]:
    """The largest move of a reported estimate, in standard errors, if any term has bins."""
    if (lost := game.states.grid.value.lost) is None:
        return {}
    binned, exact = _log_likelihoods(game, markets)
    weights = jnp.where(markets.mass > 0, jnp.expm1(binned - exact), 0.0)
    moves = jnp.abs((markets.counts * weights) @ fit.influence)
    errors = jnp.sqrt(jnp.diagonal(fit.covariance))
    shown = ~np.isin(fit.names, fit.hidden)
    shift = jnp.max(jnp.where(shown & (errors > 0), moves / errors, 0.0))
    return {"variance_lost": lost, "binning_shift": shift, "coarse_bins": ~(shift <= MOST_SHIFT)}


def _log_likelihoods(game: DynamicGame, markets: Markets) -> Float[Array, "2 markets"]:
    """Each row's at its point, and at its own terms, in which values are taken to be linear."""
    grid, pools, players = game.states.grid.value, game.pools(markets.rows()), markets.n_players
    points = grid.values.reshape(len(grid.values), -1)
    centred = points - points.mean(0)
    regression = centred @ linear.generalised_inverse(centred.T @ centred)[0]

    def of_kind(market: Market) -> tuple[Array, Array]:
        gains = game.pool_equilibrium(market).gains[:, :, 0]
        return gains, jnp.einsum("pt,pli->lti", regression, gains.reshape(len(points), -1, players))

    gains, slopes = pools.map(of_kind)
    point, last = jnp.divmod(pools.state, 2**players)
    within = markets.covariates[:, :, np.array(grid.places)] - grid.values[point]
    within = (within * markets.available[:, :, None]).reshape(markets.n_markets, -1)
    binned = gains[pools.kind, pools.state]
    exact = binned + jnp.einsum("nt,nti->ni", within, slopes[pools.kind, last])
    logs = game.shock.log_choice_probabilities(as_values(jnp.stack([binned, exact]).reshape(-1, 1)))
    return jnp.sum(logs.reshape(2, -1, players, 2) * pooling.chosen(markets)[None], axis=(2, 3))
