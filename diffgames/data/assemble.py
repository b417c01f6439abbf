"""From a table and formulas to the arrays of `Markets`."""

import json
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from diffgames.data import checks, files, formulas, layouts, limits
from diffgames.data.errors import DataError, quoted, require_known, warn
from diffgames.data.layouts import Block, Layout
from diffgames.data.markets import LoadedRecipe
from diffgames.data.options import as_names
from diffgames.data.table import Table, plain


class _Terms(NamedTuple):
    """One block's terms in the markets that are kept."""

    block: Block
    market: Int[np.ndarray, " rows"]
    player: Int[np.ndarray, " rows"]
    values: Float[np.ndarray, "rows terms"]
    names: list[str]


def build(
    source: Any,
    given: Any,
    options: dict[str, Any],
    missing: str,
    like: Any,
    reading: dict[str, Any],
) -> tuple[dict[str, Any], str, int]:
    """The arguments of `Markets.from_arrays`, the recipe that repeats them, and the drops."""
    require_known("value of missing", [missing], ["drop", "raise"])
    recipe = _recipe(given, options, like)
    table = files.read(source, layouts.columns_read(recipe), reading)
    for option in ("cluster", "weights", "counts"):  # new data need not have been sampled
        if recipe[option] and not options[option] and not table.has(recipe[option]):
            recipe[option] = None
    layout = layouts.arrange(table, recipe, new_data=like is not None)
    carried = _carried(table, layout, recipe)
    kept = _complete_markets(layout, carried, missing)
    renumber = np.cumsum(kept) - 1
    n, n_players = int(kept.sum()), len(layout.players)

    actions, available = np.zeros((n, n_players)), np.zeros((n, n_players), bool)
    parts, states = [], []
    for number, block in enumerate(layout.blocks):
        rows = kept[block.market]
        market, player = renumber[block.market[rows]], block.player[rows]
        frame = _trimmed(block.frame if rows.all() else block.frame[rows], like is None)
        state = None if like is None else recipe["states"][number]
        values, names, state = formulas.matrix(block.side, frame, state, len(layout.blocks))
        if not np.isfinite(values).all():
            row, column = np.argwhere(~np.isfinite(values))[0]
            raise DataError(
                f"The term {names[column]!r} is {values[row, column]} in "
                f"{table.row(block.row[rows][row])}. Drop that row or change the term: a log "
                "needs positive values."
            )
        if like is None:
            checks.full_rank(values, names, f"in {block.label}")
        actions[market, player], available[market, player] = block.action[rows], True
        parts.append(_Terms(block, market, player, values, names))
        states.append(state)

    terms = list(dict.fromkeys(name for part in parts for name in part.names))
    if like is not None and terms != recipe["terms"]:
        raise DataError(
            f"The new data give the terms {quoted(terms)}, but the fit has "
            f"{quoted(recipe['terms'])}. Use the fit's formulas, and columns of the same kinds."
        )
    size = n * n_players * len(terms)
    limits.require_within("covariate values", size, limits.CELLS, "Use fewer terms or markets.")
    covariates = np.zeros((n, n_players, len(terms)))
    uses: dict[str, list[str]] = {}
    for part in parts:
        whole = len(part.block.players) == 1 and np.array_equal(part.market, np.arange(n))
        for name, column in zip(part.names, part.values.T, strict=True):
            cells = (slice(None), part.player[0]) if whole else (part.market, part.player)
            covariates[(*cells, terms.index(name))] = column
        uses |= dict.fromkeys(part.block.players, part.names)
    if like is None:
        recipe |= dict(players=list(layout.players), states=states, terms=terms)
    arrays = dict(
        actions=actions,
        covariates=covariates,
        players=layout.players,
        terms=terms,
        n_actions=recipe.get("n_actions"),
        uses=uses,
        common=_common(covariates, available, layout.players, terms, uses),
        available=available,
        columns={name: carried[name][kept] for name in recipe["keep"]},
    )
    for option, argument in (("weights", "weights"), ("counts", "counts"), ("cluster", "clusters")):
        if recipe[option] is not None:
            arrays[argument] = carried[recipe[option]][kept]
    if like is None:
        recipe["n_actions"] = checks.actions(actions, available, layout.players, None)[1]
        if n_players > 1:  # one player's column may be a count of entrants
            checks.no_gap(actions, layout.players)
    return arrays, json.dumps(recipe), len(kept) - n


def _recipe(given: Any, options: dict[str, Any], like: Any) -> dict[str, Any]:
    """What to build, as plain data: from the arguments, or from an earlier fit."""
    options = options | {name: list(as_names(options[name])) for name in ("keep", "market")}
    options["players"] = list(as_names(options["players"]))
    if not isinstance(options["available"], str | None):
        options["available"] = dict(options["available"])
    if like is None:
        if not given:
            raise DataError("Give a formula for each player, such as 'WalMart ~ population'.")
        return options | {"formulas": list(as_names(given))}
    if getattr(like, "recipe", None) is None:
        raise DataError(
            "like= needs a fit or markets that were built by from_table. For others, use "
            "from_arrays, or with_term on the old markets."
        )
    recipe = json.loads(like.recipe)
    if isinstance(like.recipe, LoadedRecipe):
        recipe["loaded"] = True
    if given:
        recipe |= {"formulas": list(as_names(given)), "loaded": False}
        if len(recipe["formulas"]) != len(recipe["states"]):
            raise DataError(f"The fit has {len(recipe['states'])} formulas. Pass them all.")
    return recipe | {name: value for name, value in options.items() if value}


def _carried(table: Table, layout: Layout, recipe: dict[str, Any]) -> dict[str, np.ndarray]:
    """Weights, counts, clusters and kept columns: one value per market, NaN where missing."""
    numeric = [name for name in (recipe["weights"], recipe["counts"], *recipe["keep"]) if name]
    columns = {name: table.numbers(name) for name in numeric}
    if recipe["cluster"] is not None and recipe["cluster"] not in columns:
        codes = table.identifiers(recipe["cluster"]).codes
        columns[recipe["cluster"]] = np.where(codes < 0, np.nan, codes)
    return {name: layout.per_market(table, name, values) for name, values in columns.items()}


def _complete_markets(
    layout: Layout, carried: dict[str, np.ndarray], missing: str
) -> Bool[np.ndarray, " markets"]:
    """The markets in which nothing that is used is missing."""
    kept = np.ones(layout.n_markets, bool)
    culprits: dict[str, None] = {}
    gaps = [(name, np.flatnonzero(np.isnan(values))) for name, values in carried.items()]
    for name, markets in gaps + layout.gaps:
        if len(markets):
            kept[markets], culprits[name] = False, None
    if not culprits:
        return kept
    found = f"{(~kept).sum()} of {len(kept)} markets have a missing value in {quoted(culprits)}"
    if not kept.any():
        raise DataError(f"{found}, so none is left. Fill in or leave out those columns.")
    if missing == "raise":
        raise DataError(f"{found}. Fill them in, or pass missing='drop' to drop those markets.")
    warn(f"{found}, and were dropped. Fill them in to keep them.")
    return kept


def _trimmed(frame: pd.DataFrame, drop_levels: bool) -> pd.DataFrame:
    """Categories lose their unused levels, which would give columns of zeros."""
    frame = frame.reset_index(drop=True)
    for name in frame.select_dtypes("category"):
        frame[name] = frame[name].cat.remove_unused_categories()
        spellings: dict[str, str] = {}
        for level in map(str, frame[name].cat.categories):
            if (other := spellings.setdefault(plain(level), level)) != level and len(level) > 1:
                raise DataError(
                    f"The category {name!r} has both {other!r} and {level!r}. Spell them alike "
                    "if they are one level, and further apart if they are two."
                )
        if drop_levels and len(frame[name].cat.categories) == 1:
            raise DataError(
                f"The category {name!r} is {frame[name].iloc[0]!r} in every market, so it has "
                "no effect to estimate. Remove it."
            )
    return frame


def _common(
    covariates: Float[np.ndarray, "markets players terms"],
    available: Bool[np.ndarray, "markets players"],
    players: tuple[str, ...],
    terms: list[str],
    uses: dict[str, list[str]],
) -> list[str]:
    """The terms whose value is the same for every player who has them."""
    common = []
    for k, term in enumerate(terms):
        has = available & np.array([term in uses[player] for player in players])
        values = covariates[:, :, k]
        if available.all():
            own = np.flatnonzero(has[0])
            common += [term] * all(np.array_equal(values[:, own[0]], values[:, i]) for i in own[1:])
            continue
        first = np.take_along_axis(values, has.argmax(1)[:, None], 1)
        if ((values == first) | ~has).all():
            common.append(term)
    return common
