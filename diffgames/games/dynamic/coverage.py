"""How much of a dynamic game's states, and of its transition, a panel shows."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax.numpy as jnp
from jaxtyping import Array

from diffgames.data import Markets
from diffgames.games.notes import Note
from diffgames.numerics import Status

if TYPE_CHECKING:
    from diffgames.games.dynamic.game import DynamicGame

NOTES = (
    Note("States: {states}, of which {unseen_states} never occur. Market types: {kinds}"),
    Note(
        "No row is at {never_left} points of the state variables. The estimates do not depend "
        "on what follows those, and no counterfactual can start there.",
        when="never_left",
    ),
    Note(
        "The panel never shows what follows {never_played} pairs of a point and a profile, "
        "which the players could reach, so their values cannot be worked out. Leave out "
        "by_profile=, use fewer bins, or state what follows with transition=.",
        when="never_played",
        fails=Status.ASSUMPTION_FAILS,
    ),
)


def diagnose(game: DynamicGame, markets: Markets) -> dict[str, Array]:
    """The diagnostics behind `NOTES`."""
    pools = game.pools(markets.rows())
    seen = pools.totals(markets.occurrences[:, None] + 0 * pools.state)[:, :, 0] > 0
    followed = game.states.followed()
    return {
        "states": jnp.int32(game.states.n_states),
        "unseen_states": jnp.sum(~seen.any(0)),
        "kinds": jnp.sum(seen.any(1)),
        "never_left": jnp.sum(~followed.any(0)),
        "never_played": jnp.sum(~followed & followed.any(0)[None]),
    }
