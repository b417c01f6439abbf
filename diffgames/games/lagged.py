"""The rows of a panel that a game can use. Only one that reads last actions needs to know them."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool

from diffgames.data import Markets, subsets
from diffgames.data.markets import taken
from diffgames.games import hooks
from diffgames.games.hooks import Hooks
from diffgames.inputs import DataError, is_concrete
from diffgames.parameters import with_parts


def known(markets: Markets) -> Bool[Array, " markets"] | None:
    """The rows whose last actions are known; None if all are."""
    if markets.history is None or markets.previous is None:
        return None
    if not is_concrete(markets.previous):
        return markets.previous[:, 0] >= 0
    rows: Any = np.asarray(markets.previous)[:, 0] >= 0
    if not rows.any():
        raise DataError(
            "No row follows another period of its market, so the last actions are unknown. Check "
            "market= and period=, or name the columns that hold them with previous=."
        )
    return None if rows.all() else rows


def usable(game: Hooks | None, markets: Markets) -> Bool[Array, " markets"] | None:
    """The rows that this game can describe; None if it can all."""
    return known(markets) if markets.history is not None and _reads_them(game, markets) else None


def counted(game: Hooks | None, markets: Markets) -> Markets:
    """Markets of the same shape, in which neither the other rows nor those of weight 0 occur."""
    markets, rows = subsets.weighed(markets), usable(game, markets)
    return markets if rows is None else subsets.restricted(markets, rows & (markets.weights != 0))


def only(game: Hooks | None, markets: Markets) -> Markets:
    """Those rows alone. Under a trace, where shapes cannot follow values, all rows."""
    rows = usable(game, markets) if is_concrete(markets) else None
    return markets if rows is None else taken(markets, np.flatnonzero(rows))


def _reads_them(game: Hooks | None, markets: Markets) -> bool:
    if game is None or game.is_dynamic:
        return game is not None
    if all(part.is_plain for part in with_parts(game)):
        return False
    # What the user wrote reads them if it cannot be traced without them.
    market = dataclasses.replace(markets.market(0), previous=None)
    try:
        jax.eval_shape(lambda: hooks.by_player(game, market))
    except (AttributeError, TypeError, ValueError):
        return True
    return False
