"""Players with different numbers of actions. Arrays keep the largest, and the rest never pay."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np

from diffgames.data import Markets
from diffgames.equilibria.profiles import Gains
from diffgames.inputs import DataError, is_concrete, require_count, require_known

NEVER = -1000.0  # a gain that no shock overcomes, and whose logit probability is exactly 0


def counts_of(given: Mapping[str, int] | None, markets: Markets) -> tuple[int, ...] | None:
    """Each player's number of actions, or None if all have the markets' number."""
    if not isinstance(given, Mapping | None):
        raise DataError(f"actions must be a dict such as {{{markets.players[0]!r}: 2}}.")
    require_known("player", given or {}, markets.players)
    counts = tuple((given or {}).get(player, markets.n_actions) for player in markets.players)
    for player, count in (given or {}).items():
        require_count(f"{player}'s number of actions", count, 2, most=markets.n_actions)
    if min(counts) == markets.n_actions:
        return None
    require_possible(counts, markets)
    return tuple(map(int, counts))


def require_possible(counts: tuple[int, ...] | None, markets: Markets) -> None:
    """Refuse markets in which a player took an action that it does not have."""
    if counts is None or not is_concrete(markets.actions):
        return
    highest = np.asarray(markets.actions).max(0)
    for player, count, taken in zip(markets.players, counts, highest, strict=True):
        if taken >= count:
            raise DataError(
                f"{player} has {count} actions, from 0 to {count - 1}, but takes action {taken} in "
                "some market. Recode it, or raise its number in actions=."
            )


def closed(gains: Gains, counts: tuple[int, ...]) -> Gains:
    """The gains, with `NEVER` for each action that a player lacks."""
    has = np.arange(1, gains.shape[1] + 1)[None] < np.array(counts)[:, None]
    return jnp.where(has, gains, NEVER)
