"""A change in a column, carried through every term that uses it."""

from __future__ import annotations

import dataclasses
import json
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from diffgames.inputs import DataError, checks, is_concrete, quoted
from diffgames.tables import formulas, recipes
from diffgames.tables.formulas.learned import Learned, encode
from diffgames.tables.labelled import Coding, Column, Labelled
from diffgames.tables.sources import Sources

if TYPE_CHECKING:
    from diffgames.data import Markets

Cells = Float[np.ndarray, "markets players"]
Terms = Float[np.ndarray, "markets players terms"]

_STEP = 1e-4  # of the column's spread; with extrapolation, about the best for 64 bits
_GOOD, _TOLERABLE = 1e-8, 1e-4


class Part(NamedTuple):
    """One formula's columns and terms, in the markets that are kept."""

    side: str
    players: tuple[str, ...]
    market: Int[np.ndarray, " rows"]
    player: Int[np.ndarray, " rows"]
    columns: dict[str, Column]
    design: formulas.Design


def sources_of(
    parts: list[Part], players: tuple[str, ...], available: Bool[np.ndarray, "markets players"]
) -> Sources | None:
    """The columns behind the terms, unless each term is just a column or a level of one."""
    origins = [term for part in parts for term in part.design.origins]
    if all(len(term) == 1 and (term[0].is_column or not term[0].tree) for term in origins):
        return None
    names = list(dict.fromkeys(name for part in parts for name in part.columns))
    values = np.zeros((*available.shape, len(names)))
    terms: dict[str, dict[str, None]] = {name: {} for name in names}
    readers = np.zeros((len(names), len(players)), bool)
    fixed, blocks = set(), []
    for part in parts:
        for term, origin in zip(part.design.names, part.design.origins, strict=True):
            for name in (name for factor in origin for name in factor.columns.values()):
                terms[name][term] = None
        kinds = {}
        for name, column in part.columns.items():
            k = names.index(name)
            values[part.market, part.player, k], kinds[name] = _packed(name, column, part.design)
            readers[k] |= np.isin(players, part.players)
            if "levels" in kinds[name] or kinds[name].get("coding", [0, 0])[1] == "truth":
                fixed.add(name)
            if name in part.design.learned.levels:
                fixed.add(name)
        blocks.append({"side": part.side, "players": part.players, "kinds": kinds})
    common = checks.same_for_all(values, available, readers)
    return Sources(
        jnp.asarray(values),
        tuple(names),
        tuple(tuple(own) for own in terms.values()),
        tuple(map(tuple, readers.tolist())),
        tuple(name for name in names if name not in fixed),
        tuple(name for name, same in zip(names, common, strict=True) if same),
        json.dumps(blocks),
    )


def values_of(markets: Markets, column: str) -> Cells:
    """A column that is about to move, once it is clear that its terms can follow."""
    sources = _sources(markets)
    if not is_concrete(sources, markets.covariates, markets.available):
        raise traced(column)
    if column not in sources.numeric:
        raise DataError(
            f"{column!r} also serves as a category, so it cannot move as an amount. Change the "
            "table, and use from_table(table, like=fit)."
        )
    values = np.asarray(sources.values)[:, :, sources.names.index(column)]
    expected, held = _terms(markets, column, values), _held(markets, column)
    precision = 1e3 * np.finfo(values.dtype).eps ** 0.75
    scales = np.abs(held).max((0, 1))
    if (stale := ~(np.abs(expected - held) <= precision * scales).all((0, 1))).any():
        raise DataError(
            f"The term {sources.terms_of(column)[int(np.argmax(stale))]!r} was changed on its own, "
            f"so it no longer follows from {column!r}. Change the table, and use "
            "from_table(table, like=fit)."
        )
    return values


def traced(column: str) -> DataError:
    """The error for a change that would have to run a formula inside compiled code."""
    return DataError(
        f"{column!r} enters other terms, which can follow it only outside jit, vmap and grad. "
        "Change the markets before the trace, or move each term with with_term(..., alone=True)."
    )


def moved(markets: Markets, column: str, new: Cells, differs: bool) -> dict[str, Any]:
    """The fields that change with this column. If it `differs` by player, so do its terms."""
    sources = _sources(markets)
    own, terms = sources.terms_of(column), _terms(markets, column, new)
    if not np.isfinite(terms).all():
        market, _, k = np.argwhere(~np.isfinite(terms))[0]
        raise DataError(
            f"With the new {column!r}, the term {own[k]!r} is not finite in market {market + 1}. "
            "Make a smaller change: a log needs positive values."
        )
    covariates, values = np.array(markets.covariates), np.array(sources.values)
    covariates[:, :, [markets.terms.index(term) for term in own]] = terms
    values[:, :, sources.names.index(column)] = new
    common = tuple(name for name in sources.common if name != column or not differs)
    return dict(
        covariates=jnp.asarray(covariates),
        common=tuple(term for term in markets.common if term not in own or not differs),
        sources=dataclasses.replace(sources, values=jnp.asarray(values), common=common),
    )


def slopes(markets: Markets, column: str) -> Terms:
    """The derivative of each term that uses this column, in the order of `terms_of`.

    A formula may call any of NumPy, so these are differences: each cell takes the step at which
    halving it changes least. Where no step will do, the term jumps or ends there.
    """
    values, own = values_of(markets, column).astype(float), _sources(markets).terms_of(column)
    reads = np.asarray(markets.available) & _readers(markets, column)
    spread = values[reads].std() or np.abs(values[reads]).max(initial=0) or 1.0
    level = np.abs(_held(markets, column))
    typical = level.max((0, 1)) / max(spread, np.abs(values).max())
    best, doubt = np.zeros(level.shape), np.full(level.shape, np.inf)
    for step in _steps(values, spread):
        try:
            wide, narrow = (_difference(markets, column, values, h) for h in (step, step / 2))
        except DataError:  # a level or a bound that the moved values miss
            break
        with np.errstate(invalid="ignore"):
            error = np.abs(wide - narrow) + 4e-16 * level / step[:, :, None] * (narrow != 0)
            best = np.where(error < doubt, (4 * narrow - wide) / 3, best)
        doubt = np.fmin(error, doubt)
        if (doubt <= _GOOD * (np.abs(best) + typical)).all():
            break
    remedy = "Use counterfactual, on markets with the values that interest you."
    if (rough := ~(doubt <= _TOLERABLE * (np.abs(best) + typical))).any():
        market, _, k = np.argwhere(rough)[0]
        raise DataError(
            f"The terms of {column!r} have no derivative in market {market + 1}: "
            f"{quoted(own if rough.all() else [own[k]], 5)} jumps or ends there. {remedy}"
        )
    if not best.any():
        raise DataError(f"{column!r} enters only through steps, which have no slope. {remedy}")
    return best


def _steps(values: Cells, spread: float) -> Iterator[Cells]:
    """Steps that suit the whole column, then each value (as a log needs), then a nearby kink."""
    floor = 1e-11 * np.abs(values)
    yield np.maximum(_STEP * spread, floor)
    yield _STEP * np.where(values == 0, 1e-2 * spread, np.minimum(np.abs(values), 1e-2 * spread))
    yield np.maximum(1e-4 * _STEP * spread, floor)


def _difference(markets: Markets, column: str, values: Cells, step: Cells) -> Terms:
    above, below = values + step, values - step
    high, low = (_terms(markets, column, end, extends=True) for end in (above, below))
    with np.errstate(invalid="ignore"):
        return (high - low) / (above - below)[:, :, None]


def _sources(markets: Markets) -> Sources:
    return cast(Sources, markets.sources)  # the callers have found a column in them


def _readers(markets: Markets, column: str) -> Bool[np.ndarray, " players"]:
    return np.array(_sources(markets).readers[_sources(markets).names.index(column)])


def _held(markets: Markets, column: str) -> Terms:
    """The column's terms as the markets hold them."""
    places = [markets.terms.index(term) for term in _sources(markets).terms_of(column)]
    return np.asarray(markets.covariates)[:, :, places] * np.asarray(markets.available)[:, :, None]


def _terms(markets: Markets, column: str, new: Cells, extends: bool = False) -> Terms:
    """The column's terms, computed again with these values of it."""
    sources, recipe = _sources(markets), recipes.opened(str(markets.recipe))
    own, values = sources.terms_of(column), np.asarray(sources.values, float)
    result = np.zeros((*new.shape, len(own)))
    for block, state in zip(json.loads(sources.blocks), recipe["states"], strict=True):
        if column not in block["kinds"]:
            continue
        cells = np.asarray(markets.available) & np.isin(markets.players, block["players"])
        columns = {
            name: _unpacked(
                (new if name == column else values[:, :, sources.names.index(name)])[cells], kind
            )
            for name, kind in block["kinds"].items()
        }
        trusted = not (recipe.get("loaded") or isinstance(markets.recipe, recipes.LoadedRecipe))
        learned, n_rows = Learned.from_json(state), int(cells.sum())
        design = formulas.matrix(
            block["side"], columns, n_rows, learned, trusted=trusted, extends=extends
        )
        for name, term in zip(design.names, design.values.T, strict=True):
            if name in own:
                result[cells, own.index(name)] = term
    return result


def _packed(
    name: str, column: Column, design: formulas.Design
) -> tuple[Float[np.ndarray, " rows"], dict[str, Any]]:
    """A column as numbers, and what else it takes to restore it."""
    if isinstance(column, Labelled):
        readers = [each for term in design.origins for each in term if name in each.variables()]
        if all(each.is_column for each in readers) and name not in design.learned.levels:
            return column.numbers(), {}
        return column.codes, {"coding": column.coding.as_json()}
    if isinstance(column, pd.Categorical):
        # The fit's levels come first, so that samples of the same form compile once.
        found = encode(column.categories.tolist())
        levels = list(dict.fromkeys([*design.learned.categories.get(name, []), *found]))
        places = {level: place for place, level in enumerate(levels)}
        return np.array([places[level] for level in found], float)[column.codes], {"levels": levels}
    return column, {}


def _unpacked(values: Float[np.ndarray, " rows"], kind: dict[str, Any]) -> Column:
    if "levels" in kind:
        return pd.Categorical.from_codes(values.astype(int), pd.Index(kind["levels"]))
    if "coding" in kind:
        return Labelled(values.astype(float), Coding.from_json(kind["coding"]))
    return values.astype(float)
