"""A panel's column of periods, as whole numbers that differ by 1 between neighbours."""

import re

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from diffgames.inputs import DataError, warn
from diffgames.tables.table import Table

QUARTER = re.compile(r"(\d{4})[-. ]?q([1-4])", re.IGNORECASE)
MONTH = re.compile(r"(\d{4})(?:-|m)(\d\d?)", re.IGNORECASE)
DAY = re.compile(r"\d{4}-\d\d-\d\d([ T].*)?")
SLACK = 0.05  # of a step: months written as 2010.08 and 2010.17 are still neighbours


def numbered(table: Table, name: str) -> Int[np.ndarray, " rows"]:
    """Each row's period. The shortest distance between two periods is a step; a longer is a gap."""
    labels = table.identifiers(name, by_label=False).remove_unused_categories()
    times = _times(table, name, labels.categories)
    distinct, places = np.unique(times, return_inverse=True)
    distances = np.diff(distinct)
    steps = distances / distances.min(initial=np.inf)
    gaps = steps > 1.5 - SLACK
    if gaps.any():
        before, after = (labels.categories[np.argmax(places == gaps.argmax() + k)] for k in (0, 1))
        warn(
            f"In {name!r}, {after} lies further from {before} than other periods do from each "
            "other, so it does not count as the next period. If it is, number the periods 1, 2, ..."
        )
    return np.append(0, np.cumsum(1 + gaps))[places][labels.codes]


def _times(table: Table, name: str, labels: pd.Index) -> Float[np.ndarray, " labels"]:
    """Each label's place in time, in any unit."""
    if labels.dtype.kind in "fiu":
        return labels.to_numpy(float)
    kind = table.frame[table.find(name)].dtype
    if isinstance(kind, pd.CategoricalDtype) and kind.ordered:
        return pd.Index(map(str, kind.categories)).get_indexer(list(map(str, labels))).astype(float)
    words = [str(label).strip() for label in labels]
    for pattern, per_year in ((QUARTER, 4), (MONTH, 12)):
        if all(parts := [pattern.fullmatch(word) for word in words]):
            return np.array(
                [per_year * int(part[1]) + int(part[2]) for part in parts if part], float
            )
    if all(map(DAY.fullmatch, words)):
        dates = pd.to_datetime(words, format="ISO8601", errors="coerce", utc=True)
        if not dates.hasnans:
            months = np.asarray(12 * dates.year + dates.month, float)
            # Months and years differ in length, so they are counted where they tell dates apart.
            seconds = np.asarray((dates - dates.min()).total_seconds())
            return months if len(set(months)) == len(months) else seconds
    raise DataError(
        f"The periods in {name!r}, such as {words[0]!r}, have no order that we can be sure of. "
        "Use numbers, dates such as 2010-03-31, or labels such as 2010q1 and 2010m3."
    )
