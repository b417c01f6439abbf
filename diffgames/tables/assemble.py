"""From a table and formulas to the arrays of `Markets`."""

import json
import os
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from diffgames.inputs import DataError, as_names, checks, limits, quoted, require_known, warn
from diffgames.tables import (
    changes,
    files,
    formulas,
    frames,
    layouts,
    levels,
    panels,
    peers,
    recipes,
)
from diffgames.tables.actions import families
from diffgames.tables.changes import Part
from diffgames.tables.labelled import Column
from diffgames.tables.layouts import Block, Layout
from diffgames.tables.recipes import Recipe
from diffgames.tables.sources import Sources
from diffgames.tables.table import Table

CACHED_ROWS = 8192  # so few are filled without leaving the processor's cache


class Built(NamedTuple):
    """The arguments of `Markets.from_arrays`, and what else markets from a table hold."""

    arrays: dict[str, Any]
    recipe: str
    sources: Sources | None
    n_dropped: int
    n_actions: int
    previous: Int[np.ndarray, "markets players"] | None
    history: tuple[np.ndarray, ...] | None
    index: pd.Index


def build(
    source: object,
    given: object,
    options: dict[str, Any],
    missing: str,
    like: object,
    reading: dict[str, object],
    needs_actions: bool = True,
) -> Built:
    """Read the table and evaluate its formulas. Unless it `needs_actions`, a missing one is 0."""
    require_known("value of missing", [missing], ["drop", "raise"])
    links = (options := dict(options)).pop("links", None)
    table, recipe = _opened(source, given, options, like, reading)
    if (like is None or links is not None) and peers.are_unnamed(table, recipe, links is not None):
        recipe.setdefault("linked", links is not None and like is None)
    unnamed = "linked" in recipe
    layout = layouts.arrange(table, recipe)
    carried, clusters = _carried(table, layout, recipe)
    unseen = layout.missing_actions * needs_actions
    layout.gaps[:0] = [] if unnamed and missing == "drop" else unseen
    given = [*carried.items(), *clusters.items()]
    kept = _complete_markets(table, layout, given, missing, "players" if unnamed else "markets")

    n_dropped, counted = int((~kept).sum()), kept.copy()
    for name in ("weights", "counts"):
        counted &= carried[recipe[name]] != 0 if recipe[name] else True
    parts, kept = _parts(table, layout, kept, counted, recipe)

    arrays = _arrays(layout, parts, kept, recipe)
    arrays["columns"] = {name: carried[name][kept] for name in recipe["keep"]}
    arrays |= {name: carried[recipe[name]][kept] for name in ("weights", "counts") if recipe[name]}
    if ways := [codes[kept] for codes in clusters.values()]:
        arrays["clusters"] = np.stack(ways, axis=1) if len(ways) > 1 else ways[0]
    actions, available = arrays["actions"], arrays["available"]
    if unnamed:
        arrays |= peers.arrays(table, recipe, links, kept)
        arrays |= peers.sampling(arrays, unseen, kept, recipe)
    if labels := recipe.get("action_names"):
        arrays["n_actions"] = len(labels)
    if labels and "by_action" in recipe:
        learned = [part.design.learned for part in parts]
        arrays["by_action"] = families(recipe["by_action"], labels, arrays["terms"], learned)
    if like is None:
        recipe |= dict(
            players=list(layout.players),
            states=[part.design.learned.as_json() for part in parts],
            actions={key: learned.as_json() for key, learned in layout.learned.items()},
            terms=arrays["terms"],
            n_actions=checks.actions(actions, available, layout.players, labels and len(labels))[1],
        )
        if len(layout.players) > 1 or unnamed:  # one player's column may be a count of entrants
            checks.no_gap(actions, layout.players)
    else:
        checks.actions(actions, available, layout.players, recipe["n_actions"])
    sources = changes.sources_of(parts, layout.players, available)
    previous = history = None
    if any(map(recipe.get, recipes.PANEL)) and not unnamed:
        previous, history = panels.linked(table, layout, recipe, kept, arrays["covariates"])
    if history is not None:
        arrays.setdefault("clusters", history[1])
    index = _index(source, table, layout, recipe)[kept]
    recipe.pop("needs_links", None)
    sizes = n_dropped, recipe["n_actions"]
    return Built(arrays, json.dumps(recipe), sources, *sizes, previous, history, index)


def _index(source: object, table: Table, layout: Layout, recipe: Recipe) -> pd.Index:
    """A label for each market: its row's, or in a long table what names it."""
    if recipe["player"] is None:
        rows = table.frame.index
        return source.index[rows] if isinstance(source, pd.DataFrame) else rows
    firsts = np.unique(layout.market_of_row, return_index=True)[1]
    names = [*recipe["market"], *as_names(recipe.get("period"))]
    names += [recipe["player"]] * ("linked" in recipe)
    columns = [np.asarray(table.identifiers(name))[firsts] for name in names]
    if isinstance(source, pd.DataFrame):  # in the frame's own types, so that a join finds them
        columns = [table.frame[table.find(name)].iloc[firsts] for name in names]
    index = pd.MultiIndex.from_arrays(columns, names=names)
    return index if len(names) > 1 else index.get_level_values(0)


def _opened(
    source: object, given: Any, options: dict[str, Any], like: Any, reading: dict[str, Any]
) -> tuple[Table, Recipe]:
    """The table, with any arrays among the options as columns, and what to build from it."""
    options, extra = recipes.sampling_arrays(dict.fromkeys(recipes.OPTIONS) | options)
    marks = files.as_marks(reading.get("missing_values"))
    recipe = recipes.make(given, options | {"missing_values": marks}, like)
    reading = reading | {"missing_values": recipe.get("missing_values")}
    table = files.read(source, layouts.columns_read(recipe), reading)
    for name, values in extra.items():
        _attach(table, source, name, values)
    for option in recipes.SAMPLING:  # new data need not have been sampled
        if not options[option] and not all(map(table.has, as_names(recipe[option]))):
            recipe[option] = None
    return table, recipe


def _arrays(
    layout: Layout, parts: list[Part], kept: Bool[np.ndarray, " markets"], recipe: Recipe
) -> dict[str, Any]:
    """The actions and terms of the markets that are kept, as arguments of `from_arrays`."""
    shape = (int(kept.sum()), len(layout.players))
    actions, available = np.zeros(shape), np.zeros(shape, bool)
    for block, part in zip(layout.blocks, parts, strict=True):
        cells = part.market * shape[1] + part.player  # one index is far faster than two
        actions.ravel()[cells] = block.action if kept.all() else block.action[kept[block.market]]
        available.ravel()[cells] = True
    actions[np.isnan(actions)] = 0
    terms = list(dict.fromkeys(name for part in parts for name in part.design.names))
    if terms != recipe.get("terms", terms):
        raise DataError(
            f"The new data give the terms {quoted(terms)}, but the fit has "
            f"{quoted(recipe['terms'])}. Use the fit's formulas, and columns of the same kinds."
        )
    covariates = _covariates(parts, terms, shape)
    uses = {player: part.design.names for part in parts for player in part.players}
    users = np.array([[term in uses[player] for player in layout.players] for term in terms])
    common = checks.same_for_all(covariates, available, users)
    return dict(
        actions=actions,
        covariates=covariates,
        players=layout.players,
        terms=terms,
        uses=uses,
        common=[term for term, same in zip(terms, common, strict=True) if same],
        available=available,
        alike=bool(recipe.get("alike")),
    )


def _attach(table: Table, source: object, name: str, values: object) -> None:
    """Make an array a column. It has a value for each row, with or without the empty ones."""
    if isinstance(values, pd.Series) and isinstance(source, pd.DataFrame):
        index = source.index
        if index.is_unique and values.index.is_unique and index.isin(values.index).all():
            values = values.loc[index]
    column, rows = frames.as_frame({name: values})[name], table.frame.index
    if len(column) not in (len(rows), table.n_rows_read):
        if name == "cluster=" and isinstance(values, list | tuple) and len(values) < 10:
            raise recipes.too_many_ways(values)
        raise DataError(
            f"{name} has {len(column):,} values, and the table has {len(rows):,} rows. Give one "
            "for each row, or the name of a column."
        )
    table.add(name, column.set_axis(rows) if len(column) == len(rows) else column.loc[rows])


def _carried(
    table: Table, layout: Layout, recipe: Recipe
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """Weights, counts and kept columns, and then clusters: a value per market, NaN if missing."""
    numeric = [*(name for name in (recipe["weights"], recipe["counts"]) if name), *recipe["keep"]]
    limits.require_within("kept columns", len(recipe["keep"]), limits.TERMS, "Keep fewer.")
    clusters = {}
    for name in as_names(recipe["cluster"]):
        found = table.identifiers(name)
        levels.check_spelling(name, found.categories, is_term=False)
        codes = np.where(found.codes < 0, np.nan, found.codes)
        clusters[name] = layout.per_market(table, name, codes)
    columns = {name: layout.per_market(table, name, table.numbers(name)) for name in set(numeric)}
    return {name: columns[name] for name in numeric}, clusters


def _complete_markets(
    table: Table, layout: Layout, carried: list[tuple[str, np.ndarray]], missing: str, rows: str
) -> Bool[np.ndarray, " markets"]:
    """The markets in which nothing that is used is missing."""
    kept = np.ones(layout.n_markets, bool)
    culprits: dict[str, None] = {}
    gaps = [(name, np.flatnonzero(np.isnan(values))) for name, values in carried]
    for name, markets in gaps + layout.gaps:
        if len(markets):
            kept[markets], culprits[name] = False, None
    if not culprits:
        return kept
    found = f"{(~kept).sum()} of {len(kept)} {rows} have a missing value in {quoted(culprits)}"
    hint = table.hint_on_marks(culprits)
    if not kept.any():
        raise DataError(f"{found}, so none is left. Fill in or leave out those columns.{hint}")
    if missing == "raise":
        raise DataError(
            f"{found}. Fill them in, or pass missing='drop' to drop those {rows}.{hint}"
        )
    warn(f"{found}, and were dropped. Fill them in to keep them.{hint}")
    return kept


def _parts(
    table: Table,
    layout: Layout,
    kept: Bool[np.ndarray, " markets"],
    counted: Bool[np.ndarray, " markets"],
    recipe: Recipe,
) -> tuple[list[Part], Bool[np.ndarray, " markets"]]:
    """Each block's terms, and the markets that they cover. Only the `counted` teach a formula."""

    def over(markets: np.ndarray, blocks: list[Block]) -> list[Part]:
        return [_part(table, block, markets, len(blocks), recipe) for block in blocks]

    if "states" in recipe or not counted.any() or np.array_equal(counted, kept):
        return over(kept, layout.blocks), kept
    parts = over(counted, layout.blocks)
    pairs = zip(layout.blocks, parts, strict=True)
    try:
        taught = [block._replace(learned=part.design.learned) for block, part in pairs]
        return over(kept, taught), kept
    except DataError as error:
        cause = str(error).partition(". ")[0]
        warn(
            f"The {(kept & ~counted).sum()} markets whose weight or count is 0 were left out, as "
            f"the other markets' terms do not extend to them ({cause}). Drop them to silence this."
        )
        return parts, counted


def _part(
    table: Table, block: Block, kept: Bool[np.ndarray, " markets"], copies: int, recipe: Recipe
) -> Part:
    """A block's terms in the markets that are kept."""
    rows, is_new = kept[block.market], block.learned is None
    columns = {
        name: _trimmed(name, column if rows.all() else column[rows], is_new)
        for name, column in block.columns.items()
    }
    trusted = not recipe.get("loaded")
    design = formulas.matrix(
        block.side, columns, int(rows.sum()), block.learned, copies=copies, trusted=trusted
    )
    if not np.isfinite(design.values).all():
        row, k = np.argwhere(~np.isfinite(design.values))[0]
        raise DataError(
            f"The term {design.names[k]!r} is {design.values[row, k]} in "
            f"{table.row(block.row[rows][row])}. Drop that row or change the term: a log "
            "needs positive values."
        )
    if is_new:
        checks.full_rank(design.values, design.names, f"in {block.label}")
    market, player = block.market, block.player
    if not kept.all():
        market, player = (np.cumsum(kept) - 1)[market[rows]], player[rows]
    return Part(block.side, block.players, market, player, columns, design)


def _trimmed(name: str, column: Column, is_new: bool) -> Column:
    """A category loses its unused levels, which would give columns of zeros."""
    if not isinstance(column, pd.Categorical):
        if is_new and not isinstance(column, np.ndarray) and column.coding.reading == "levels":
            _require_varied(name, column.categorical())
        return column
    column = column.remove_unused_categories()
    if is_new:
        levels.check_spelling(name, column.categories, is_term=True)
        _require_varied(name, column)
    return column


def _require_varied(name: str, column: pd.Categorical) -> None:
    if len(column.categories) == 1:
        raise DataError(
            f"The category {name!r} is {column[0]!r} in every market, so it has no effect to "
            "estimate. Remove it."
        )


def _covariates(
    parts: list[Part], terms: list[str], shape: tuple[int, int]
) -> Float[np.ndarray, "markets players terms"]:
    n, n_players = shape
    limits.require_within("terms", len(terms), limits.TERMS, "Drop some, or pool categories.")
    size = n * n_players * len(terms)
    limits.require_within("covariate values", size, limits.CELLS, "Use fewer terms or markets.")
    covariates: Any = checks.shareable_zeros(n, n_players, len(terms))

    def fill(part: Part) -> None:
        places = [terms.index(name) for name in part.design.names]
        whole = len(part.players) == 1 and np.array_equal(part.market, np.arange(n))  # so, slices
        for first in range(0, len(part.market), CACHED_ROWS):
            rows = slice(first, first + CACHED_ROWS)
            cells = (
                (rows, part.player[0])
                if whole
                else (part.market[rows, None], part.player[rows, None])
            )
            covariates[(*cells, places)] = part.design.values[rows]

    with ThreadPoolExecutor(os.cpu_count()) as pool:
        list(pool.map(fill, parts))
    covariates.base.flags.writeable = False  # so that `Markets` need not copy it
    return covariates
