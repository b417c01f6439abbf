"""The rows of a panel that a game can use. Only one that reads last actions needs to know them."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from diffgames.data import Market, Markets, subsets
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
    if markets.peers and markets.clusters is None and game and game.offers("hidden_types"):
        markets = markets._replace(clusters=markets.peers.market)  # whose players share a type
    return markets if rows is None else subsets.restricted(markets, rows & (markets.weights != 0))


def unweighted(game: Hooks | None, markets: Markets) -> Markets:
    """The same, with a weight and count of 1 for every row that the game can describe."""
    if not isinstance(markets, Markets):
        raise DataError("A game needs Markets. Build them with Markets.from_table.")
    ones = jnp.ones(markets.n_markets)
    return counted(game, markets._replace(weights=ones, counts=ones))


def only(game: Hooks | None, markets: Markets) -> Markets:
    """Those rows alone. Under a trace, where shapes cannot follow values, all rows."""
    rows = usable(game, markets) if is_concrete(markets) else None
    return markets if rows is None else taken(markets, np.flatnonzero(rows))


def are_read(function: Callable[[Market], object], market: Market) -> bool:
    """Whether what the user wrote reads them, as it then cannot be traced without them."""
    try:
        jax.eval_shape(lambda: function(dataclasses.replace(market, previous=None)))
    except (AttributeError, TypeError, ValueError):
        return True
    return False


def _reads_them(game: Hooks | None, markets: Markets) -> bool:
    if game is None or (stated := game.reads_last_actions()) is not None:
        return game is not None and bool(stated)
    if all(part.is_plain for part in with_parts(game)):
        return False
    return are_read(lambda market: hooks.by_player(game, market), markets.market(0))
