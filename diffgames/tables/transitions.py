"""A table of a Markov chain's moves, with its rows and columns matched to the points by label."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from diffgames.inputs import DataError, quoted
from diffgames.tables import files
from diffgames.tables.table import Table, plain

Points = Float[np.ndarray, "points variables"]
Places = Int[np.ndarray, " labels"]

NUMBER = re.compile(r"(?:(?<![^\W_])-)?\d+(?:\.\d+)?(?:e-?\d+)?")
TOTAL = re.compile(r"((row|column|grand)_)?(totals?|sum|all)")


def read(
    source: Any, points: Points, players: Sequence[str], n_actions: int, n_profiles: int
) -> Float[np.ndarray, "_ points points"]:
    """One matrix, or one for each profile, from a file or a data frame. Counts become shares."""
    if isinstance(source, pd.DataFrame):  # the index may name the rows, with or without a name
        source = source.set_axis(list(map(str, source.columns)), axis=1)
        names = [name or " " * (k + 1) for k, name in enumerate(source.index.names)]
        source = source.rename_axis(names).reset_index(allow_duplicates=True)
    table, size = files.read(source, set(), {}), len(points)
    frame = table.frame.loc[:, ~table.frame.isna().all().to_numpy()]
    names = [name or f"column {k + 1}" for k, name in enumerate(frame.columns)]
    totals = frame.astype("string").map(_is_total, na_action="ignore").fillna(False).any(axis=1)
    table.frame = frame.set_axis(names, axis=1)[~totals.to_numpy(bool)]
    table.as_written, names = None, [name for name in names if not _is_total(name)]
    if len(names) < size or len(table.frame) not in (size, size * n_profiles):
        raise DataError(
            f"The transition has {len(table.frame)} rows and {len(names)} columns, and the moving "
            f"terms have {size} points. Under a header, give a row for each, or for each in every "
            "profile of actions. If the panel does not show every value, list them with values=."
        )
    moves = _moves(names, size)
    values = np.column_stack([table.numbers(name) for name in moves])
    if (columns := _places(moves, points)) is None and any(map(NUMBER.search, moves)):
        raise _unmatched(f"columns {quoted(moves, 6)}", points)
    columns = np.arange(size) if columns is None else columns
    later = table.frame[names[names.index(moves[-1]) + 1 :]].apply(pd.to_numeric, errors="coerce")
    sums = [name for name in later if np.allclose(later[name], values.sum(1))]  # under any name
    others = [name for name in names if name not in (*moves, *sums)]
    profiles, others = _profiles(table, others, players, n_actions, size)
    named = dict(zip(moves, columns.tolist(), strict=True))
    cells = size * profiles + _rows(table, others, points, named, profiles)
    if len(set(cells)) < len(cells):
        raise DataError("The transition lists one point twice. Give each a row of its own.")
    if (values == values.round()).all() and (values.sum(1) > 0).all():
        values = values / values.sum(1, keepdims=True)
    return values[np.argsort(cells)][:, np.argsort(columns)].reshape(-1, size, size)


def _is_total(label: str) -> bool:
    return bool(TOTAL.fullmatch(plain(label)))


def _moves(names: list[str], size: int) -> list[str]:
    """The last columns that differ only in their numbers, or else just the last."""
    stems = [NUMBER.sub("#", name) for name in names]
    stem = next((x for x in reversed(stems) if "#" in x and stems.count(x) >= size), None)
    return [name for name, own in zip(names, stems, strict=True) if own == stem] or names[-size:]


def _places(labels: Sequence[str], points: Points) -> Places | None:
    """The point that each label names, or that it counts to. None unless they name all."""
    size, width = points.shape
    plain_commas = width == 1 and "(" not in labels[0]  # so they are decimal marks
    found = [NUMBER.findall(x.replace(",", ".") if plain_commas else x) for x in labels]
    if all(len(own) >= width for own in found):
        numbers = np.array([own[-width:] for own in found], float)
        spacing = [np.diff(np.unique(own)).min(initial=1.0) for own in points.T]
        near = np.all(np.abs(numbers[:, None] - points[None]) <= 0.01 * np.array(spacing), axis=2)
        if near.any(1).all() and near.any(0).all():
            return near.argmax(1)
    if not all(found):
        return None
    distinct, ranks = np.unique([float(own[-1]) for own in found], return_inverse=True)
    # Bins from pandas.cut rise with their ends. Counting from 1 could instead be other values.
    ranges = all(re.fullmatch(r"[(\[].+, .+[)\]]", label) for label in labels) and width == 1
    from_one = not (width == 1 and np.isin(distinct, points).any())
    counting = np.array_equal(distinct - (from_one and distinct[0] == 1), np.arange(size))
    return ranks if len(distinct) == size and (ranges or counting) else None


def _profiles(
    table: Table, others: list[str], players: Sequence[str], n_actions: int, size: int
) -> tuple[Places, list[str]]:
    """Each row's profile, from each player's column or else by blocks, and the columns left."""
    if len(table.frame) == size:
        return np.zeros(size, int), others
    coded = [x for x in others if set(table.identifiers(x).categories) == set(range(n_actions))]
    marks = (rf"(?<!\d){who}$|^{who}(?![^\W_])" for who in map(re.escape, players))
    pairs = zip(players, marks, strict=True)
    own = [
        [x for x in coded if re.search(mark, x) or plain(x) == plain(who)] for who, mark in pairs
    ]
    if len(table.frame) == size * n_actions ** len(own) and all(len(x) == 1 for x in own):
        named = [name for (name,) in own]
        actions = np.column_stack([table.numbers(name) for name in named]).astype(int)
        places = actions @ n_actions ** np.arange(len(players))[::-1]
        return places, [x for x in others if x not in named]
    return np.arange(len(table.frame)) // size, others


def _rows(
    table: Table, others: list[str], points: Points, columns: dict[str, int], profiles: Places
) -> Places:
    """Each row's point, from the columns that are left, or else by its position."""
    labels = {name: list(map(str, table.identifiers(name))) for name in others}
    counting = [list(map(str, first + np.arange(len(profiles)))) for first in (0, 1)]
    if not (labels := {name: own for name, own in labels.items() if own not in counting}):
        return pd.Series(profiles).groupby(profiles).cumcount().to_numpy()
    joined = [" ".join(row) for row in zip(*labels.values(), strict=True)]
    if set(joined) == set(columns):
        return np.array([columns[label] for label in joined])
    if len(labels) > points.shape[1] or (places := _places(joined, points)) is None:
        raise _unmatched(f"rows, in {quoted(labels)},", points)
    return places


def _unmatched(what: str, points: Points) -> DataError:
    shown = "; ".join(", ".join(f"{x:g}" for x in point) for point in points[:8])
    return DataError(
        f"The labels of the transition's {what} are not the points of the state variables, which "
        f"are {shown}{' and so on' * (len(points) > 8)}. Label them so, name a column of actions "
        "after its player, and remove any other column. Or list the points with values=."
    )
