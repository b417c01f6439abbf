"""The rows of a panel, each linked to its market's period before."""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from diffgames.inputs import DataError, checks, require_known
from diffgames.tables import layouts
from diffgames.tables.layouts import Layout
from diffgames.tables.recipes import Recipe
from diffgames.tables.table import Table

Actions = Float[np.ndarray, "markets players"]


def linked(
    table: Table,
    layout: Layout,
    recipe: Recipe,
    kept: Bool[np.ndarray, " markets"],
    covariates: Float[np.ndarray, "kept players terms"],
) -> tuple[Int[np.ndarray, "kept players"], tuple[np.ndarray, ...] | None]:
    """The kept markets' last actions, all -1 where any is unknown, and the fields of `History`."""
    stated = _stated(table, layout, recipe)
    if layout.periods is None:
        if np.isnan(stated[kept]).any():
            raise DataError(
                "A column of previous= has a missing value. Fill it in, or pass market= and "
                "period=, so that such a row serves as its market's initial state."
            )
        return np.asarray(checks.previous(stated[kept], layout.players, recipe["n_actions"])), None

    market, period = layout.periods
    before = _rows_before(market, period)
    played = np.where((before >= 0)[:, None], _played(table, layout, recipe)[before], np.nan)
    if (clash := (stated != played) & ~np.isnan(stated + played)).any():
        row, player = np.argwhere(clash)[0]
        raise DataError(
            f"previous= says that {layout.players[player]} took action {stated[row, player]:g} in "
            f"the period before {table.row(int(np.argmax(layout.market_of_row == row)))}, but that "
            f"period's own row says {played[row, player]:g}. Correct one, or leave out previous=."
        )
    previous = np.where(np.isnan(stated), played, stated)[kept]
    known = ~np.isnan(previous).any(1)
    has_terms = ((before >= 0) & kept[before])[kept]
    earlier = covariates[(np.cumsum(kept) - 1)[before[kept]]]
    history = np.where(has_terms[:, None, None], earlier, np.nan), market[kept], period[kept]
    previous = checks.previous(np.nan_to_num(previous), layout.players, recipe["n_actions"])
    return np.where(known[:, None], previous, -1), history


def _rows_before(
    market: Int[np.ndarray, " markets"], period: Int[np.ndarray, " markets"]
) -> Int[np.ndarray, " markets"]:
    """The place of the same market one period earlier, or -1."""
    keys = market.astype(np.int64) * (period.max() + 2) + period
    return pd.Index(keys).get_indexer(keys - 1)


def _played(table: Table, layout: Layout, recipe: Recipe) -> Actions:
    """Everyone's action, or NaN where it is missing. A player who cannot act takes action 0."""
    actions = np.zeros((layout.n_markets, len(layout.players)))
    for block in layout.blocks:
        actions[block.market, block.player] = block.action
    return actions if layout.has_actions else actions * np.nan


def _stated(table: Table, layout: Layout, recipe: Recipe) -> Actions:
    """The columns of `previous=`, with NaN where they say nothing."""
    previous = recipe.get("previous")
    stated = np.full((layout.n_markets, len(layout.players)), np.nan)
    if previous is None:
        return stated
    if isinstance(previous, dict):
        require_known("player", previous, layout.players)
    names = [layouts.column_of(previous, player) for player in layout.players]
    wide = recipe["player"] is None
    if None in names or (wide and len(set(names)) < len(names)):
        raise DataError(
            "previous= needs a column for each player: a template such as 'last{player}', or a "
            "dict from player to column."
        )
    if not wide:  # a player with no row was out, unless its row before says otherwise
        before = -1 if layout.periods is None else _rows_before(*layout.periods)
        stated[:] = np.where(np.reshape(before, (-1, 1)) < 0, 0.0, np.nan)
    for k, name in enumerate(names):
        values = table.numbers(str(name))
        if wide:
            stated[:, k] = values
        for block in () if wide else layout.blocks:
            own = block.player == k
            stated[block.market[own], k] = values[block.row[own]]
    return stated
