"""Wide tables, templates and long tables, each rearranged into rows of (market, player)."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from pandas.api.types import union_categoricals

from diffgames.inputs import DataError, as_names, checks, limits, quoted, require_known
from diffgames.tables import formulas, levels, periods, recipes
from diffgames.tables.actions import numbered
from diffgames.tables.formulas import design
from diffgames.tables.formulas.factors import PLACEHOLDER
from diffgames.tables.formulas.learned import Learned
from diffgames.tables.formulas.templates import require_plain_names, untemplate
from diffgames.tables.labelled import Coding, Column, Labelled, is_missing, recoded
from diffgames.tables.recipes import Recipe
from diffgames.tables.table import Table


class Block(NamedTuple):
    """The rows to which one formula applies. `row` is where each is in the user's table."""

    label: str
    side: str
    players: tuple[str, ...]
    columns: dict[str, Column]
    learned: Learned | None
    action: Float[np.ndarray, " rows"]
    market: Int[np.ndarray, " rows"]
    player: Int[np.ndarray, " rows"]
    row: Int[np.ndarray, " rows"]


@dataclass
class Layout:
    """A table's blocks, each row's market, and the markets where a column is missing.

    `learned` holds what the left sides took from the data, such as a median. In a panel, a market
    here is one in one period, and `periods` says which market and which period.
    """

    players: tuple[str, ...]
    market_of_row: Int[np.ndarray, " rows"]
    blocks: list[Block] = field(default_factory=list)
    gaps: list[tuple[str, Int[np.ndarray, " missing"]]] = field(default_factory=list)
    missing_actions: list[tuple[str, Int[np.ndarray, " missing"]]] = field(default_factory=list)
    learned: dict[str, Learned] = field(default_factory=dict)
    periods: Int[np.ndarray, "2 markets"] | None = None
    has_actions: bool = True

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
    rows: Int[np.ndarray, " rows"]  # in rising order


def columns_read(recipe: Recipe) -> set[str]:
    """The names of the columns that the recipe asks for."""
    options = ("market", "keep", "player", "period", *recipes.SAMPLING)
    names = {name for option in options for name in as_names(recipe.get(option))}
    for text in recipe["formulas"]:
        names |= {name for side in formulas.split(text) for name in formulas.variables(side)}
    players = recipe["players"] or [""]
    templated = [name for name in names if PLACEHOLDER in name][: limits.TERMS]
    return names | {_filled(name, player) for name in templated for player in players}


def arrange(table: Table, recipe: Recipe) -> Layout:
    """Lay out the table as the recipe asks. New data, with a fit's recipe, may lack the actions."""
    texts, players = recipe["formulas"], tuple(recipe["players"])
    sides = [formulas.split(text) for text in texts]
    templated = any(PLACEHOLDER in text for text in texts)
    named_rows = "linked" not in recipe  # players without names are laid out as one
    panel = recipe.get("period") is not None and named_rows
    if panel and not recipe["market"]:
        raise DataError("A panel needs market= too: the column that names each row's market.")
    long = named_rows and ((bool(recipe["market"]) and not panel) or recipe["player"] is not None)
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
        if not design.action_factor(sides[0][0]).is_column:
            require_plain_names(sides[0][0], players)
        layout = Layout(players, everything)
        groups = [[_Seat(name, sides[0][0], everything) for name in players]]
    else:
        named = tuple(_action_column(left, "") for left, _ in sides)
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
    if panel:
        layout.periods = _periods(table, layout, recipe)
    checks.labels("players", layout.players, len(layout.players), "")
    checks.no_collisions(layout.players, ())
    states = recipe.get("states", [None] * len(sides))
    for (_, right), seats, state in zip(sides, groups, states, strict=True):
        learned = Learned.from_json(state) if "states" in recipe else None
        layout.blocks.append(_block(table, layout, recipe, right, seats, learned))
    return layout


def _filled(template: str, player: str) -> str:
    """A column's name. The player's name goes into no formula, only into names and text."""
    if template.count(PLACEHOLDER) * len(player) > limits.FORMULA:
        raise DataError(f"The player's name {player!r} is too long for a column. Shorten it.")
    return template.replace(PLACEHOLDER, player)


def column_of(option: str | dict[str, str] | None, player: str) -> str | None:
    """A player's column, from a template or from a dict by player."""
    template = option.get(player) if isinstance(option, dict) else option
    return None if template is None else _filled(template, player)


def _action_variable(left: str) -> str:
    names = list(design.action_factor(left).variables())
    if len(names) == 2 and PLACEHOLDER in names:  # as in I(winner == {player}), for numbers
        names.remove(PLACEHOLDER)
    if len(names) != 1:
        raise DataError(
            f"The left side {left!r} must use exactly one column, which names the player. "
            "Give each player its own formula."
        )
    return names[0]


def _action_column(left: str, player: str) -> str:
    return _filled(_action_variable(left), player)


def identifiers(table: Table, names: list[str]) -> dict[str, pd.Categorical]:
    """Columns that name markets, periods or players, and so have no gap."""
    ids = {name: table.identifiers(name) for name in names}
    for name, values in ids.items():
        if (values.codes < 0).any():
            raise DataError(
                f"Column {name!r} is missing in {table.row(int(np.argmax(values.codes < 0)))}, so "
                "that row belongs to no market, period or player. Fill it in or drop the row."
                + table.hint_on_marks([name])
            )
        levels.check_spelling(name, values.categories, is_term=False)
    return ids


def grouped(table: Table, names: list[str], sort: bool = False) -> Int[np.ndarray, " rows"]:
    """A number for each combination of these columns."""
    keys = pd.DataFrame({name: ids.codes for name, ids in identifiers(table, names).items()})
    return keys.groupby(list(keys), sort=sort).ngroup().to_numpy()


def _periods(table: Table, layout: Layout, recipe: Recipe) -> Int[np.ndarray, "2 markets"]:
    """Each market and period. Markets are numbered by name, whatever the order of the rows."""
    identifiers(table, [recipe["period"]])
    firsts = np.unique(layout.market_of_row, return_index=True)[1]
    market = grouped(table, recipe["market"], True)[firsts]
    return np.stack([market, periods.numbered(table, recipe, firsts, market)])


def _long(table: Table, recipe: Recipe) -> tuple[Layout, dict[str, np.ndarray]]:
    if not recipe["market"] or recipe["player"] is None:
        raise DataError(
            "A long table needs both market= and player=, each the name of a column. A wide panel "
            "needs market= and period=."
        )
    market = grouped(table, [*recipe["market"], *as_names(recipe.get("period"))])
    who = identifiers(table, [recipe["player"]])[recipe["player"]].remove_unused_categories()
    remedy = f"Check that {recipe['player']!r} names players and is not an identifier of rows."
    limits.require_within("players", len(who.categories), limits.PLAYERS, remedy)
    found = _as_listed(who, recipe["players"])
    if recipe["players"] and not set(found) & set(recipe["players"]):  # listed by their codes
        who = table.identifiers(recipe["player"], by_label=False).remove_unused_categories()
        found = _as_listed(who, recipe["players"])
    players = tuple(recipe["players"] or found)
    if extra := [name for name in found if name not in players]:
        raise DataError(
            f"The table has rows for {quoted(extra)}. List them in players, or drop them."
        )
    if "states" not in recipe:
        require_known("player", players, found)
    if (twice := pd.Series(market * len(found) + who.codes).duplicated()).any():
        row = int(np.argmax(twice))
        place, more = (" and period", "") if recipe.get("period") else ("", ", such as the year")
        raise DataError(
            f"{who[row]} has a second row in one market{place}, at {table.row(row)}. Drop it, or "
            f"name more columns in market={more}."
        )
    rows = {name: np.flatnonzero(who.codes == code) for code, name in enumerate(found)}
    return Layout(players, market), {name: rows.get(name, np.zeros(0, int)) for name in players}


def _as_listed(who: pd.Categorical, listed: list[str]) -> list[str]:
    """The players' names, spelled as in the list where that has 1 for 01."""
    names = [str(name) for name in who.categories]
    spelled = {levels.number(name): name for name in listed if name not in names}
    spelled.pop(None, None)
    renamed = [name if name in listed else spelled.get(levels.number(name), name) for name in names]
    return renamed if len(set(renamed)) == len(names) else names


def _where_available(
    table: Table,
    layout: Layout,
    seat: _Seat,
    available: str | dict[str, str] | None,
    actions: Float[np.ndarray, " rows"],
) -> _Seat:
    if isinstance(available, dict):
        require_known("player", available, layout.players)
    if (name := column_of(available, seat.player)) is None:
        return seat
    flags = table.numbers(name)[seat.rows]
    if not np.isin(flags[~np.isnan(flags)], (0, 1)).all():
        raise DataError(f"Column {name!r} says who can act, so it must hold 0 and 1. Recode it.")
    layout.gaps.append((name, layout.market_of_row[seat.rows[np.isnan(flags)]]))
    barred = seat.rows[flags == 0]
    if np.any(acts := np.nan_to_num(actions[barred]) != 0):
        raise DataError(
            f"{seat.player} acts in {table.row(barred[np.argmax(acts)])}, where {name!r} says "
            "that it cannot. Correct one of the two."
        )
    return seat._replace(rows=seat.rows[flags == 1])


def _actions(
    table: Table, layout: Layout, recipe: Recipe, seat: _Seat, key: str
) -> Float[np.ndarray, " rows"]:
    """A left side in every row of the table, with NaN where its column is missing."""
    variable, name = _action_variable(seat.left), _action_column(seat.left, seat.player)
    learned, factor = recipes.action_state(recipe, key), design.action_factor(seat.left)
    if learned is not None and not table.has(name):
        layout.has_actions = False
        return np.zeros(len(table.frame))
    if factor.is_column and (labels := recipe.get("action_names")):
        return numbered(table, name, labels)
    if factor.is_column:
        return table.numbers(name)
    column = _read(table, name, variable, False, learned)
    known = ~is_missing(column)
    columns = {variable: column[known]}
    if PLACEHOLDER in factor.variables() and variable != PLACEHOLDER:
        if (number := levels.number(seat.player)) is None:
            raise DataError(f"In {seat.left!r}, put '{PLACEHOLDER}' in quotes, as it is a name.")
        columns[PLACEHOLDER] = np.full(known.sum(), float(number))
    result, trusted = np.full(len(known), np.nan), not recipe.get("loaded")
    result[known], layout.learned[key] = design.action(
        seat.left, columns, int(known.sum()), learned, trusted, seat.player
    )
    return result


def _read(
    table: Table, name: str, variable: str, category: bool, learned: Learned | None
) -> Column:
    """A column, which in new data is of the kind that it was in the fit."""
    if learned is None:
        return table.covariate(name, category)
    column = table.covariate(name, category or learned.wants_labels(variable))
    if variable in learned.codings:
        return recoded(name, column, learned.codings[variable])
    return column


def _block(
    table: Table,
    layout: Layout,
    recipe: Recipe,
    right: str,
    seats: list[_Seat],
    learned: Learned | None,
) -> Block:
    side, templates = untemplate(right)

    def take(name: str, values: Column, seat: _Seat, gaps: list[Any] = layout.gaps) -> Any:
        own = values if len(seat.rows) == len(table.frame) else values[seat.rows]
        gaps.append((name, layout.market_of_row[seat.rows[is_missing(own)]]))
        return own

    lefts: dict[str, np.ndarray] = {}
    actions, seats = [], list(seats)
    for k, seat in enumerate(seats):
        key = seat.player if PLACEHOLDER in seat.left else seat.left
        if key not in lefts:
            lefts[key] = _actions(table, layout, recipe, seat, key)
        seats[k] = _where_available(table, layout, seat, recipe["available"], lefts[key])
        name = _action_column(seat.left, seat.player)
        actions.append(take(name, lefts[key], seats[k], layout.missing_actions))
    rows = _chained([seat.rows for seat in seats])
    variables = formulas.variables(side)
    size, remedy = len(rows) * len(variables), "Use fewer terms or markets."
    limits.require_within("covariate values", size, limits.CELLS, remedy)
    columns = {}
    for variable, category in variables.items():
        read: dict[str, Column] = {}
        pieces = []
        for seat in seats:
            name = _filled(templates.get(variable, variable), seat.player)
            if name == _action_column(seat.left, seat.player):
                raise DataError(f"{name!r} is on both sides of a formula. Remove it on the right.")
            if name not in read:
                read[name] = _read(table, name, variable, category, learned)
            pieces.append(take(name, read[name], seat))
        columns[variable] = _joined(variable, pieces, category)
    numbers = [layout.players.index(seat.player) for seat in seats]
    return Block(
        label=f"{seats[0].player}'s formula" if len(seats) == 1 else "the formula",
        side=side,
        players=tuple(seat.player for seat in seats),
        columns=columns,
        learned=learned,
        action=_chained(actions),
        market=layout.market_of_row[rows],
        player=np.repeat(np.array(numbers, np.int16), [len(seat.rows) for seat in seats]),
        row=rows,
    )


def _chained(pieces: list[np.ndarray]) -> np.ndarray:
    return np.concatenate(pieces) if len(pieces) > 1 else pieces[0]


def _joined(variable: str, pieces: list[Column], category: bool) -> Column:
    """Several players' columns as one."""
    labelled = [piece for piece in pieces if isinstance(piece, Labelled)]
    labels = {code: word for piece in labelled for code, word in piece.coding.labels.items()}
    agree = all(piece.coding.labels.items() <= labels.items() for piece in labelled)
    if len(labelled) == len(pieces) and agree:
        codes = np.concatenate([piece.codes for piece in labelled])
        readings = {piece.coding.reading for piece in labelled}
        same = len(readings) == 1
        return Labelled(codes, Coding(labels, readings.pop()) if same else Coding.of(codes, labels))
    plain = [piece.plain(category) if isinstance(piece, Labelled) else piece for piece in pieces]
    if all(isinstance(piece, np.ndarray) for piece in plain):
        return _chained(plain)
    try:
        return union_categoricals(plain)
    except TypeError:
        if all(isinstance(piece, pd.Categorical) for piece in plain):
            return union_categoricals(
                [pd.Categorical(piece).rename_categories(str) for piece in plain]
            )
        raise DataError(
            f"The columns of {variable!r} hold numbers for some players and words for others. "
            "Make them all one kind."
        ) from None
