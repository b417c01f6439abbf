"""What may happen in a market when no rule says which of its equilibria is played."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from diffgames.data import Markets, subsets
from diffgames.games.hooks import Hooks
from diffgames.numerics import blocks, compiled
from diffgames.selection import Candidates


class Possible(NamedTuple):
    """A market's outcomes in each equilibrium.

    A part is something hidden, such as an order of moves, under which an equilibrium is chosen
    anew. Values are multiplied by their part's probability, so that parts add up.
    """

    acting: Float[Array, "parts slots players actions"]
    outcomes: Float[Array, "parts slots outcomes"]  # those that a counterfactual reports
    playable: Bool[Array, "parts slots"]

    @classmethod
    def of(
        cls, listed: Candidates, chance: Any, acting: Array, outcomes: Array | None, *more: Array
    ) -> "Possible":
        """One part. Without `outcomes`, they are the actions but 0, and then the `more`."""
        if outcomes is None:
            outcomes = jnp.hstack([acting[:, :, 1:].reshape(len(acting), -1), *more])
        stable = listed.found & jnp.asarray(listed.stable)
        playable = jnp.where(stable.any(), stable, listed.found)
        return cls(chance * acting[None], chance * outcomes[None], playable[None])

    def ends(self, values: Float[Array, "parts slots values"]) -> Float[Array, "2 values"]:
        """The least and the greatest sum over the parts; NaN if one has no equilibrium."""
        signed = jnp.stack([values, -values])
        least = jnp.where(self.playable[None, :, :, None], signed, jnp.inf).min(2).sum(1)
        return jnp.where(jnp.isfinite(least), least * jnp.array([[1.0], [-1.0]]), jnp.nan)


def undecided(game: Hooks, markets: Markets) -> Bool[Array, " markets"]:
    """The markets with several equilibria. None is, if the game has a rule or cannot tell."""
    if not game.assumed_rule():
        return jnp.asarray(np.zeros(markets.n_markets, bool))
    return _several(game, subsets.weighed(markets)._replace(recipe=None))


@compiled
def _several(game: Hooks, markets: Markets) -> Bool[Array, " markets"]:
    return jax.lax.stop_gradient(game).has_several(markets)


@compiled
def unproved(game: Hooks, markets: Markets) -> Float[Array, ""]:
    """In how many markets the list of equilibria is not proved complete."""
    return markets.occurrences @ ~blocks.map_rows(
        game.lists_all, game.solved_in(markets).rows(), 256
    )
