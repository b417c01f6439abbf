"""A table with a row for each player without a name, and the table of their links."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from diffgames.inputs import DataError, as_names, limits, links, quoted, warn
from diffgames.tables import files, layouts, levels
from diffgames.tables.formulas.factors import PLACEHOLDER
from diffgames.tables.recipes import Recipe
from diffgames.tables.table import Table

WEIGHT = "weight"
NUMBER = r"\s*[-+.,]?\d"


def are_unnamed(table: Table, recipe: Recipe, linked: bool) -> bool:
    """Whether each row is such a player. A panel with the same few in every market and period
    keeps them in slots, as a dynamic game needs."""
    long = recipe["market"] and not any(PLACEHOLDER in text for text in recipe["formulas"])
    if linked and not (recipe.get("alike") and recipe["player"]):
        raise DataError(
            "links= needs a row for each player: pass alike=True, and name their column with "
            "player=."
        )
    if recipe.get("directed") and not linked:
        raise DataError("directed=True needs links=. Give those, or leave it out.")
    if linked or not (recipe.get("alike") and long):
        return linked
    if recipe.get("previous") or not (recipe.get("period") and recipe["player"]):
        return not recipe.get("previous")
    names = table.identifiers(recipe["player"]).remove_unused_categories().categories
    cells = layouts.grouped(table, [*recipe["market"], recipe["period"]]).max() + 1
    return len(names) > limits.PLAYERS or len(names) * cells > len(table.frame)


def arrays(
    table: Table, recipe: Recipe, source: object, kept: Bool[np.ndarray, " rows"]
) -> dict[str, Any]:
    """The arguments of `from_arrays` that say who responds to whom, among the rows `kept`."""
    if recipe.get("previous"):
        raise DataError("Players with links play a static game. Leave out previous=.")
    if recipe["linked"] != (source is not None):
        raise DataError(
            "The fit's players have links, so new data need them too. Build the markets with "
            "from_table(table, like=fit, links=links)."
            if recipe["linked"]
            else "The fit's players have no links. Leave out links=, or fit again with them."
        )
    market, period = (_codes(table, as_names(recipe.get(x))) for x in ("market", "period"))
    found: dict[str, Any] = dict(market=market[kept], period=period[kept])
    if recipe["player"] is None:
        return found
    who = layouts.identifiers(table, [recipe["player"]])[recipe["player"]]
    rows = pd.DataFrame(dict(who=who.codes, market=market, period=period))
    if (twice := rows.duplicated()).any():
        raise DataError(
            f"{who[row := int(np.argmax(twice))]} has a second row in one market, at "
            f"{table.row(row)}. Drop it, or tell the rows apart with market= or period=."
        )
    if source is None:
        return found
    first, second, weights = _linked(files.read(source, set(), {}), table, recipe, who, rows)
    # A player who was dropped is no one's peer.
    places, both = np.cumsum(kept) - 1, kept[first] & kept[second]
    columns = [places[first], places[second], *([] if weights is None else [weights])]
    return found | dict(links=np.column_stack(columns)[both], directed=True)


def sampling(
    arrays: dict[str, Any],
    unseen: list[tuple[str, Int[np.ndarray, " missing"]]],
    kept: Bool[np.ndarray, " rows"],
    recipe: Recipe,
) -> dict[str, Any]:
    """The other arguments that differ. A player whose action is `unseen` is still a peer."""
    found: dict[str, Any] = {}
    if recipe.get("period") and "clusters" not in arrays:
        found["clusters"] = arrays["market"]
    for name, rows in unseen:
        if (blank := np.isin(np.flatnonzero(kept), rows)).any():
            found["counts"] = arrays.get("counts", 1.0) * ~blank
            warn(
                f"{name!r} is missing for {blank.sum()} of {len(blank)} players. Their peers still "
                "respond to them, but their own actions do not count."
            )
    return found


def _codes(table: Table, names: tuple[str, ...]) -> Int[np.ndarray, " rows"]:
    return layouts.grouped(table, list(names), True) if names else np.zeros(len(table.frame), int)


def _among(given: pd.Categorical, known: pd.Categorical) -> Int[np.ndarray, " links"]:
    """The code of each label among the `known`, or -1."""
    places = levels.places(given.categories.tolist(), known.categories.tolist())
    return np.append(np.array(places, int), -1)[given.codes]


def _linked(
    pairs: Table, table: Table, recipe: Recipe, who: pd.Categorical, rows: pd.DataFrame
) -> tuple[links.Ends, links.Ends, np.ndarray | None]:
    """The links between the table's rows, in each period in which both players have one."""
    ends = _ends(pairs, recipe, who)

    def describe(k: int) -> str:
        return f"The link from {ends[0][k]} to {ends[1][k]}, in {pairs.row(k)} of links=,"

    # A name stands for one player, or for one in each market.
    keys, own = {"who": rows.who}, {}
    if all(map(pairs.has, recipe["market"])):
        for k, name in enumerate(recipe["market"]):
            known = table.identifiers(name)
            keys[str(k)], own[str(k)] = known.codes, _among(pairs.identifiers(name), known)
    player, players = pd.MultiIndex.from_frame(pd.DataFrame(keys)).factorize()
    market = np.zeros(len(players), int)
    market[player] = rows.market
    if np.any(market[player] != rows.market):
        raise DataError(
            f"The same name in {recipe['player']!r} occurs in several markets, so a link could "
            f"mean either. Add {quoted(recipe['market'])} to the links, after the two players."
        )
    wanted = (pd.DataFrame({"who": _among(end, who)} | own) for end in ends)
    first, second = (players.get_indexer(pd.MultiIndex.from_frame(x)) for x in wanted)
    links.refuse(
        (first < 0) | (second < 0),
        describe,
        f"names a player who is not in {'that market' if own else 'the table'}. Add its row, or "
        "drop the link.",
    )
    weights = pairs.numbers(WEIGHT) if pairs.has(WEIGHT) else None
    directed = bool(recipe.get("directed"))
    first, second, weights = links.listed((first, second), weights, directed, market, describe)
    places = np.full((rows.period.max() + 1, len(players)), -1)
    places[rows.period, player] = np.arange(len(rows))
    first, second = places[:, first], places[:, second]
    both = (first >= 0) & (second >= 0)
    return first[both], second[both], None if weights is None else weights[np.nonzero(both)[1]]


def _ends(pairs: Table, recipe: Recipe, who: pd.Categorical) -> list[pd.Categorical]:
    """The first two columns, once no other is seen to hold what may be weights."""
    names = [str(name) for name in pairs.frame.columns]
    if len(names) < 2:
        raise DataError("links= has one column. Give it two, with a player in each.")
    if (_among(pd.Categorical(names[:2]), who) >= 0).all():
        raise DataError(
            f"The first row of links=, {quoted(names[:2])}, is a link. Put a row of column names "
            "above it."
        )
    meant = {pairs.find(name) for name in (WEIGHT, *recipe["market"]) if pairs.has(name)}
    numeric = (
        name
        for name, own in pairs.frame.iloc[:, 2:].items()
        if own.astype(str).str.match(NUMBER).any()
    )
    if others := [str(name) for name in numeric if name not in meant]:
        raise DataError(
            f"After its two players, links= has {quoted(others, 5)}. Name a column of weights "
            f"{WEIGHT!r}, and drop any other of numbers but the market's."
        )
    return [pairs.identifiers(name) for name in names[:2]]
