"""Whether a game can describe some markets, and whether its `play` gives probabilities."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from diffgames.data import Market, Markets
from diffgames.data.markets import require_names
from diffgames.equilibria import layer, profiles
from diffgames.inputs import DataError, is_concrete, limits
from diffgames.numerics import blocks, compiled
from diffgames.parameters import with_parts

if TYPE_CHECKING:
    from diffgames.games.hooks import Hooks

FAULTS = (
    "gives a negative probability {where}. Keep each between 0 and 1, as a sigmoid does.",
    "gives probabilities that do not sum to 1 {where}. Return one for each whole profile of "
    "actions, not for each player, and divide them by their sum.",
    "gives probability to an action that market.available rules out, {where}. Multiply each "
    "player's probability of acting by market.available.",
)


def require_drawn(actions: Int[Array, "markets players"]) -> None:
    """Refuse simulated actions with the -1 that marks a market which was not solved."""
    if is_concrete(actions) and (np.asarray(actions) < 0).any():
        raise DataError(
            "The game has no solution in some markets, so it cannot be simulated. Check the "
            "parameters and covariates for NaN."
        )


def check(game: Hooks, markets: Markets) -> None:
    """Refuse markets that the game, or one of its parts, cannot describe."""
    if not game.offers("outcome_names"):
        limits.require_few_actions(markets.n_actions)
    if not game.offers("solved_in"):
        require_names(markets, "This game")
    for part in with_parts(game):
        part.check_markets(markets)


def _judged(game: Hooks, market: Market) -> tuple[Float[Array, "*profiles"], Bool[Array, " 3"]]:
    """What `play` returns, and which of `FAULTS` that has."""
    limits.require_few_profiles(len(market.players), market.n_actions)
    with layer.unsolved_as_nan():
        returned = game.play(market)
    chances = jnp.asarray(np.nan if returned is None else returned, float)
    if chances.shape != (shape := (market.n_actions,) * len(market.players)):
        raise DataError(
            f"{type(game).__name__}.play must return the probability of each profile, with an axis "
            f"per player: shape {list(shape)}, not {list(chances.shape)}. For two independent "
            "players that is jnp.outer of their own probabilities."
        )
    absent = jnp.where(market.available[:, None], 0.0, profiles.marginals(chances)[:, 1:])
    gaps = jnp.stack([-chances.min(), jnp.abs(chances.sum() - 1), absent.max()])
    return chances, gaps > (1e-6 if jnp.finfo(chances.dtype).bits == 64 else 1e-4)


def checked_play(game: Hooks, market: Market) -> Float[Array, "*profiles"]:
    """`play`, or NaN where it has a fault, since compiled code cannot raise."""
    if not game.checks_play:
        return game.play(market)
    chances, faults = _judged(game, market)
    return chances + jnp.where(faults.any(), jnp.nan, 0.0)


@compiled
def _count_faults(game: Hooks, rows: Market) -> Int[Array, " 3"]:
    return blocks.map_rows(lambda market: _judged(game, market)[1], rows).sum(0)


def require_valid(game: Hooks, markets: Markets, when: str = "") -> None:
    """Say what is wrong with `play` in these markets, if anything is and can be read."""
    if not game.checks_play or not is_concrete(counts := _count_faults(game, markets.rows())):
        return
    for fault, count in zip(FAULTS, np.asarray(counts), strict=True):
        if count:
            where = f"in {count} of {markets.n_markets} markets{when}"
            raise DataError(f"{type(game).__name__}.play {fault.format(where=where)}")
