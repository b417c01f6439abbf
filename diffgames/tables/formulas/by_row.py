"""Whether an expression of the user's own gives each row a value from that row alone.

A rank, a running total or a group's mean does not, so no fit could apply it to other data.
"""

import dataclasses
from collections.abc import Mapping

import numpy as np
import pandas as pd

from diffgames.tables.formulas.evaluation import Category, Evaluator
from diffgames.tables.formulas.factors import Factor
from diffgames.tables.labelled import Column, Labelled

_SAMPLE = 2000


def holds(factor: Factor, value: object, evaluator: Evaluator) -> bool:
    """Whether rows keep their `value` alone, in other company and in another order."""
    n, expected = evaluator.n_rows, _cells(value)
    columns = {name: evaluator.columns[name] for name in factor.variables()}
    if not columns or not expected.ndim:
        return True

    def at(rows: np.ndarray, moved: int = 0) -> np.ndarray:
        chosen = {name: _moved(column[rows], moved) for name, column in columns.items()}
        again = dataclasses.replace(
            evaluator, columns=chosen, n_rows=len(rows), replays=True, extends=True, built=0
        )
        return _cells(again.whole(factor))[moved:]

    shuffled = np.random.default_rng(0).permutation(n)[:_SAMPLE]
    for rows in (shuffled, shuffled[::2], shuffled[:1], *_extremes(columns)):
        try:
            if not _same(at(rows), expected[rows]):
                return False
        except Exception:  # the user's Python, which may raise anything
            return False
    try:  # a few rows say little on their own, so put them after others
        return _same(at(np.tile(shuffled, 2), len(shuffled)), expected[shuffled])
    except Exception:  # the made-up rows may be outside its domain
        return True


def _extremes(columns: Mapping[str, Column]) -> list[np.ndarray]:
    """The rows with a column's least and greatest value, which trimming would change."""
    numeric = [column for column in columns.values() if isinstance(column, np.ndarray)]
    return [np.array([find(column)]) for column in numeric for find in (np.argmin, np.argmax)]


def _moved(column: Column, count: int) -> Column:
    if not isinstance(column, np.ndarray):
        return column
    return np.concatenate([2 * column[:count] + 1, column[count:]])


def _cells(value: object) -> np.ndarray:
    value = value.data if isinstance(value, Category) else value
    if isinstance(value, Labelled):
        return value.codes
    return np.asarray(pd.DataFrame(dict(value)) if isinstance(value, dict) else value)


def _same(found: np.ndarray, expected: np.ndarray) -> bool:
    if found.shape != expected.shape:
        return False
    if found.dtype.kind == expected.dtype.kind == "f":
        return np.allclose(found, expected, rtol=1e-11, atol=1e-13, equal_nan=True)
    return bool(np.all(found == expected))
