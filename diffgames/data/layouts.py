"""Wide tables, templates and long tables, each rearranged into rows of (market, player)."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from pandas.api.types import union_categoricals

from diffgames.data import checks, formulas, limits
from diffgames.data.errors import DataError, quoted, require_known
from diffgames.data.formulas import PLACEHOLDER
from diffgames.data.table import Table


class Block(NamedTuple):
    """The rows to which one formula applies. `row` is where each is in the user's table."""

    label: str
    side: str
    players: tuple[str, ...]
    frame: pd.DataFrame
    action: Float[np.ndarray, " rows"]
    market: Int[np.ndarray, " rows"]
    player: Int[np.ndarray, " rows"]
    row: Int[np.ndarray, " rows"]


@dataclass
class Layout:
    """A table's blocks, each row's market, and the markets where a column is missing."""

    players: tuple[str, ...]
    market_of_row: Int[np.ndarray, " rows"]
    blocks: list[Block] = field(default_factory=list)
    gaps: list[tuple[str, Int[np.ndarray, " missing"]]] = field(default_factory=list)

    @property
    def n_markets(self) -> int:
        """The number of markets, before any is dropped."""
        return int(self.market_of_row.max()) + 1

    def per_market(
        self, table: Table, name: str, values: Float[np.ndarray, " rows"]
    ) -> Float[np.ndarray, " markets"]:
        """A column that describes the market, and so must agree across the market's rows."""
        result, known = np.full(self.n_markets, np.nan), ~np.isnan(values)
        result[self.market_of_row[known]] = values[known]
        if np.any(differs := known & (result[self.market_of_row] != values)):
            raise DataError(
                f"Column {name!r} must have one value per market, but "
                f"{table.row(int(np.argmax(differs)))} differs from another row of its market. "
                "Make them agree, or use it as a term."
            )
        return result


class _Seat(NamedTuple):
    """One player's share of a block: its action's expression and the table's rows that are its."""

    player: str
    left: str
    rows: Int[np.ndarray, " rows"]


def columns_read(recipe: dict[str, Any]) -> set[str]:
    """The names of the columns that the recipe asks for."""
    names = {*recipe["market"], *recipe["keep"]}
    names |= {recipe[option] for option in ("player", "cluster", "weights", "counts")} - {None}
    for text in recipe["formulas"]:
        for side in formulas.split(text):
            side, templates = formulas.untemplate(side) if PLACEHOLDER in side else (side, {})
            for variable in formulas.variables(side):
                template = templates.get(variable, variable)
                names |= {template.replace(PLACEHOLDER, name) for name in recipe["players"] or [""]}
    return names


def arrange(table: Table, recipe: dict[str, Any], new_data: bool) -> Layout:
    """Lay out the table as the recipe asks. New data may lack the actions."""
    texts, players = recipe["formulas"], tuple(recipe["players"])
    sides = [formulas.split(text) for text in texts]
    templated = any(PLACEHOLDER in text for text in texts)
    long = bool(recipe["market"]) or recipe["player"] is not None
    if (templated or long) and (len(texts) > 1 or (templated and long)):
        raise DataError(
            "A template with {player}, or a long table, takes one formula for all players, and "
            "they cannot be combined. Give one formula, or a plain formula for each player."
        )
    everything = np.arange(len(table.frame))
    if long:
        layout, rows = _long(table, recipe)
        groups = [[_Seat(name, sides[0][0], rows[name]) for name in layout.players]]
    elif templated:
        if not players or PLACEHOLDER not in sides[0][0]:
            raise DataError(
                "A template needs {player} in its action and a list of players, as in "
                "'enters{player} ~ size' with players=['A', 'B'] (--players A,B)."
            )
        layout = Layout(players, everything)
        groups = [[_Seat(name, _fill(sides[0][0], name), everything) for name in players]]
    else:
        named = tuple(_action_column(left) for left, _ in sides)
        if players and len(players) != len(named):
            raise DataError(
                f"There are {len(players)} players but {len(named)} formulas. Put {{player}} in "
                "one formula to use it for all, or leave out players."
            )
        layout = Layout(players or named, everything)
        if players and set(players) == set(named):
            layout.players = named
        pairs = zip(layout.players, sides, strict=True)
        groups = [[_Seat(name, left, everything)] for name, (left, _) in pairs]
    checks.labels("players", layout.players, len(layout.players), "")
    checks.no_collisions(layout.players, ())
    for (_, right), seats in zip(sides, groups, strict=True):
        side, templates = formulas.untemplate(right) if templated else (right, {})
        if recipe.get("loaded"):
            for text in (side, *(seat.left for seat in seats)):
                formulas.require_replayable(text)
        seats = [_where_available(table, layout, seat, recipe["available"]) for seat in seats]
        layout.blocks.append(_block(table, layout, side, templates, seats, new_data))
    return layout


def _fill(left: str, player: str) -> str:
    """A template's left side for one player, whose name need not be an identifier."""
    side, templates = formulas.untemplate(left)
    if side.strip("`") in templates:
        return f"`{templates[side.strip('`')].replace(PLACEHOLDER, player)}`"
    return left.replace(PLACEHOLDER, player)


def _action_column(left: str) -> str:
    names = list(formulas.variables(left))
    if len(names) != 1:
        raise DataError(
            f"The left side {left!r} must use exactly one column, which names the player. "
            "Give each player its own formula."
        )
    return names[0]


def _long(table: Table, recipe: dict[str, Any]) -> tuple[Layout, dict[str, np.ndarray]]:
    if not recipe["market"] or recipe["player"] is None:
        raise DataError("A long table needs both market= and player=, each the name of a column.")
    ids = {name: table.identifiers(name) for name in (*recipe["market"], recipe["player"])}
    for name, values in ids.items():
        if (values.codes < 0).any():
            raise DataError(
                f"Column {name!r} is missing in {table.row(int(np.argmax(values.codes < 0)))}, so "
                "that row belongs to no market or player. Fill it in or drop the row."
            )
    keys = pd.DataFrame({name: ids[name].codes for name in recipe["market"]})
    market = keys.groupby(list(keys), sort=False).ngroup().to_numpy()
    who = ids[recipe["player"]].remove_unused_categories()
    remedy = f"Check that {recipe['player']!r} names players and is not an identifier of rows."
    limits.require_within("players", len(who.categories), limits.PLAYERS, remedy)
    found = [str(name) for name in who.categories]
    players = tuple(recipe["players"] or found)
    if extra := [name for name in found if name not in players]:
        raise DataError(
            f"The table has rows for {quoted(extra)}. List them in players, or drop them."
        )
    if "states" not in recipe:
        require_known("player", players, found)
    if (twice := pd.Series(market * len(found) + who.codes).duplicated()).any():
        row = int(np.argmax(twice))
        raise DataError(
            f"{who[row]} has a second row in one market, at {table.row(row)}. Drop it, or name "
            "more columns in market=, such as the year."
        )
    rows = {name: np.flatnonzero(who.codes == code) for code, name in enumerate(found)}
    return Layout(players, market), {name: rows.get(name, np.zeros(0, int)) for name in players}


def _where_available(
    table: Table, layout: Layout, seat: _Seat, available: str | dict[str, str] | None
) -> _Seat:
    if isinstance(available, dict):
        require_known("player", available, layout.players)
        available = available.get(seat.player)
    if available is None:
        return seat
    name = available.replace(PLACEHOLDER, seat.player)
    flags = table.numbers(name)[seat.rows]
    if not np.isin(flags[~np.isnan(flags)], (0, 1)).all():
        raise DataError(f"Column {name!r} says who can act, so it must hold 0 and 1. Recode it.")
    layout.gaps.append((name, layout.market_of_row[seat.rows[np.isnan(flags)]]))
    if table.has(_action_column(seat.left)):
        barred = seat.rows[flags == 0]
        if np.any(acts := np.nan_to_num(_actions(table, seat.left)[barred]) != 0):
            raise DataError(
                f"{seat.player} acts in {table.row(barred[np.argmax(acts)])}, where {name!r} says "
                "that it cannot. Correct one of the two."
            )
    return seat._replace(rows=seat.rows[flags == 1])


def _actions(table: Table, left: str) -> Float[np.ndarray, " rows"]:
    name = _action_column(left)
    if left.strip("`") == name:
        return table.numbers(name)
    column = table.covariate(name, category=False)
    return np.where(pd.isna(column), np.nan, formulas.evaluate(left, pd.DataFrame({name: column})))


def _block(
    table: Table,
    layout: Layout,
    side: str,
    templates: dict[str, str],
    seats: list[_Seat],
    new_data: bool,
) -> Block:
    read: dict[str, Any] = {}

    def take(name: str, values: Any, seat: _Seat) -> Any:
        own = values[seat.rows]
        layout.gaps.append((name, layout.market_of_row[seat.rows[np.asarray(pd.isna(own))]]))
        return own

    actions = []
    for seat in seats:
        name = _action_column(seat.left)
        if seat.left not in read:
            absent = new_data and not table.has(name)
            read[seat.left] = np.zeros(len(table.frame)) if absent else _actions(table, seat.left)
        actions.append(take(name, read[seat.left], seat))
    columns, read = {}, {}
    for variable, category in formulas.variables(side).items():
        pieces = []
        for seat in seats:
            name = templates.get(variable, variable).replace(PLACEHOLDER, seat.player)
            if name == _action_column(seat.left):
                raise DataError(f"{name!r} is on both sides of a formula. Remove it on the right.")
            if name not in read:
                read[name] = table.covariate(name, category)
            pieces.append(take(name, read[name], seat))
        columns[variable] = _joined(variable, pieces)
    rows = np.concatenate([seat.rows for seat in seats])
    numbers = [layout.players.index(seat.player) for seat in seats]
    return Block(
        label=f"{seats[0].player}'s formula" if len(seats) == 1 else "the formula",
        side=side,
        players=tuple(seat.player for seat in seats),
        frame=pd.DataFrame(columns, index=pd.RangeIndex(len(rows))),
        action=np.concatenate(actions),
        market=layout.market_of_row[rows],
        player=np.repeat(numbers, [len(seat.rows) for seat in seats]),
        row=rows,
    )


def _joined(variable: str, pieces: list[Any]) -> Any:
    if all(isinstance(piece, np.ndarray) for piece in pieces):
        return np.concatenate(pieces)
    try:
        return union_categoricals(pieces)
    except TypeError:
        raise DataError(
            f"The columns of {variable!r} hold numbers for some players and words for others. "
            "Make them all one kind."
        ) from None
