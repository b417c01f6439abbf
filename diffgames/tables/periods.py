"""A panel's step, and its periods as whole numbers that differ by 1 between neighbours."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from diffgames.inputs import DataError, warn
from diffgames.tables import calendars
from diffgames.tables.recipes import Recipe
from diffgames.tables.table import Table

# In steps. Months differ in days, and those written as 2010.08 and 2010.17 are still neighbours.
SHORTEST, LONGEST = 0.8, 1.45


class _Steps(NamedTuple):
    """One reading of the periods. Rows are sorted by market and time."""

    unit: str
    step: float
    order: Int[np.ndarray, " rows"]
    times: Float[np.ndarray, " rows"]
    steps: Float[np.ndarray, " rows"]  # from the row before; NaN in a market's first

    def merit(self) -> tuple[bool, int]:
        return not np.any(self.steps < SHORTEST), int(np.sum(self.steps < LONGEST))

    def in_words(self, steps: float) -> str:
        size, unit = steps * self.step, self.unit
        if unit == "months" and size % 12 == 0:
            size, unit = size / 12, "years"
        return f"{size:.6g}" + f" {unit[:-1] if size == 1 else unit}" * (unit != "units")


def numbered(
    table: Table, recipe: Recipe, rows: Int[np.ndarray, " rows"], market: Int[np.ndarray, " rows"]
) -> Int[np.ndarray, " rows"]:
    """The periods of these rows. The step is the usual distance within a market, or a fit's."""
    name = recipe["period"]
    labels = table.identifiers(name, by_label=False)[rows].remove_unused_categories()
    kind = table.frame[table.find(name)].dtype
    if listed := isinstance(kind, pd.CategoricalDtype) and bool(kind.ordered):
        places = pd.Index(map(str, kind.categories)).get_indexer(labels.categories.map(str))
        readings = {"categories": places.astype(float)}
    else:
        readings = calendars.readings(name, labels.categories)
    unit, step = recipe.get("step", (None, None))
    if unit in readings:
        readings = {unit: readings[unit]}
    each = [
        _measured(own, times[labels.codes], market, step if own == unit else None, listed)
        for own, times in readings.items()
    ]
    found = max(each, key=_Steps.merit)
    repeated = pd.DataFrame({"market": market, "period": labels.codes}).duplicated().to_numpy()
    if repeated.any():
        raise DataError(
            f"The market and period of {table.row(int(rows[repeated.argmax()]))} occur twice. "
            "Drop one row, name more columns in market=, or pass player= if each row is a player's."
        )
    _require_regular(found, table, recipe, rows, found.unit == unit)
    if "states" not in recipe and np.isfinite(found.steps).any():
        recipe["step"] = [found.unit, found.step]
    _warn_of_gap(found, name, labels[found.order])
    moves = np.where(found.steps < LONGEST, 1, np.maximum(2, np.round(found.steps)))
    since = np.round((found.times - found.times.min()) / found.step)  # for a market's first row
    moves = np.minimum(np.where(np.isnan(moves), since, moves), len(rows) + 1)
    periods = pd.Series(moves).groupby(market[found.order]).cumsum()
    return periods.to_numpy(int)[np.argsort(found.order)]


def _measured(
    unit: str, times: np.ndarray, market: np.ndarray, step: float | None, listed: bool
) -> _Steps:
    order = np.lexsort([times, market])
    distances = np.diff(times[order], prepend=np.nan)
    distances[np.diff(market[order], prepend=-1) != 0] = np.nan
    seen = np.sort(distances[distances > 0])
    if step is None and len(seen):
        alike = np.searchsorted(seen, seen * 1.15, "right") - np.arange(len(seen))
        step = float(seen[0 if listed else alike.argmax()])
    return _Steps(unit, step or 1.0, order, times[order], distances / (step or 1.0))


def _require_regular(
    found: _Steps, table: Table, recipe: Recipe, rows: np.ndarray, is_a_fits: bool
) -> None:
    """Refuse rows that are less than a step apart, and new data that never take a fit's step."""
    if np.isnan(found.steps).all():
        return
    place, step = int(np.nanargmin(found.steps)), found.in_words(1)
    least, row = found.steps[place], int(rows[found.order[place]])
    unlinked = least >= LONGEST and recipe.get("needs_links") and not recipe.get("previous")
    if is_a_fits and (least < SHORTEST or unlinked):
        raise DataError(
            f"In {recipe['period']!r} the nearest rows are {found.in_words(least)} apart, and the "
            f"fit's step is {step}. Give periods at that step, or the last actions in previous= "
            "and no period=."
        )
    if least < SHORTEST:
        market = ", ".join(str(table.identifiers(name)[row]) for name in recipe["market"])
        raise DataError(
            f"In {recipe['period']!r}, market {market} steps by {found.in_words(least)} to "
            f"{table.row(row)}, and the usual step is {step}. Correct or drop that row, or number "
            "each market's periods 1, 2, ... If the shortest is the step, make the periods an "
            "ordered category that lists them all."
        )


def _warn_of_gap(found: _Steps, name: str, labels: pd.Categorical) -> None:
    """A period that no market has may be no gap at all, as a weekend is not."""
    times, firsts = np.unique(found.times, return_index=True)
    gaps = np.diff(times) >= LONGEST * found.step
    if gaps.any() and np.any(found.steps >= LONGEST):
        before, after = (labels[firsts[gaps.argmax() + k]] for k in (0, 1))
        warn(
            f"In {name!r}, {after} lies further from {before} than other periods do from each "
            "other, so it does not count as the next period. If it is, number the periods 1, 2, ..."
        )
