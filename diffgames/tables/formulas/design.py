"""From a side of a formula and its columns to a matrix of terms."""

import collections
import contextlib
import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import formulaic
import numpy as np
import pandas as pd
from formulaic.parser import types
from jaxtyping import Float

from diffgames.inputs import DataError, first_line, limits, shortened, warn
from diffgames.tables.formulas import by_row, categories, replayable, terms
from diffgames.tables.formulas.evaluation import Category, Evaluator
from diffgames.tables.formulas.factors import Factor
from diffgames.tables.formulas.learned import Learned
from diffgames.tables.labelled import Column, Labelled


class Design(NamedTuple):
    """A side's columns, their names, the term that gave each, and what builds them again."""

    values: Float[np.ndarray, "rows terms"]
    names: list[str]
    origins: list[terms.Term]
    learned: Learned


def matrix(
    side: str,
    columns: Mapping[str, Column],
    n_rows: int,
    learned: Learned | None = None,
    *,
    copies: int = 1,
    trusted: bool = True,
    extends: bool = False,
) -> Design:
    """The terms of a right side, with what a fit has `learned` if that is given.

    `copies` is how many times the caller will store the columns, for the limit on size.
    """
    parsed = terms.parse(side)
    evaluator = _evaluator(side, columns, n_rows, learned, trusted)
    evaluator.extends = extends
    values, widths = {}, {}
    for factor in parsed.factors():
        with _reported(factor.text):
            values[factor.text], widths[factor] = _encodable(factor, evaluator)
        _require_narrow({factor.text: max(widths[factor], len(widths) // 2)}, n_rows * copies)
    _require_narrow(
        {terms.written(t): math.prod(widths.get(each, 1) for each in t) for t in parsed.terms},
        n_rows * copies,
    )
    with _reported(side):
        numbers, names, counts = _multiplied_out(parsed, values, n_rows)
    if repeated := [name for name, times in collections.Counter(names).items() if times > 1]:
        raise DataError(f"Two terms are both named {repeated[0]!r}. Rename the column.")
    if learned is None:
        _report_vanished(parsed, counts)
    origins = [term for term, count in zip(parsed.terms, counts, strict=True) for _ in range(count)]
    return Design(numbers, names, origins, evaluator.learned)


def action_factor(side: str) -> Factor:
    """The one column or expression on the left of a formula."""
    parsed = terms.parse(side)
    found = [term for term in parsed.terms if term != (terms.ONE,)]
    if len(found) != 1 or len(found[0]) != 1 or parsed.vanished:
        raise DataError(
            f"The left side {shortened(side)!r} must be one column. Wrap arithmetic in I(...), and "
            "give each player its own formula."
        )
    return found[0][0]


def action(
    side: str,
    columns: Mapping[str, Column],
    n_rows: int,
    learned: Learned | None,
    trusted: bool,
    player: str,
) -> tuple[Float[np.ndarray, " rows"], Learned]:
    """The one number for each row that a left side computes."""
    evaluator = _evaluator(side, columns, n_rows, learned, trusted)
    evaluator.player, factor = player, action_factor(side)
    with _reported(side):
        value = _value(factor, evaluator)
        value = value.numbers() if isinstance(value, Labelled) else value
        if categories.is_category(value) or np.shape(value) != (n_rows,):
            raise DataError(
                f"The left side {shortened(side)!r} must give one number per row, such as I(x > 0)."
            )
        return np.asarray(value, float), evaluator.learned


def _evaluator(
    side: str, columns: Mapping[str, Column], n_rows: int, learned: Learned | None, trusted: bool
) -> Evaluator:
    if not trusted:
        replayable.require(side, learned.statistics if learned else {})
    if learned is not None:
        return Evaluator(columns, n_rows, learned, replays=True, trusted=trusted)
    learned = Learned()
    for name, column in columns.items():
        if isinstance(column, Labelled):
            learned.codings[name] = column.coding
        elif isinstance(column, pd.Categorical):
            few = len(column.categories) <= limits.TERMS
            learned.categories[name] = column.categories.tolist() if few else []
    return Evaluator(columns, n_rows, learned, replays=False, trusted=trusted)


@contextlib.contextmanager
def _reported(text: str) -> Iterator[None]:
    try:
        with np.errstate(all="ignore"):
            yield
    except (DataError, Warning):
        raise
    except Exception as error:  # a formula runs the user's Python, which may raise anything
        raise DataError(
            f"{shortened(text)!r} cannot be evaluated: {first_line(error)}. Check its functions "
            "and the types of its columns."
        ) from None


def _value(factor: Factor, evaluator: Evaluator) -> Any:
    """A factor's value. On new data it must not depend on which other rows came along."""
    value, learned = evaluator.whole(factor), evaluator.learned
    if factor.text not in learned.by_row and not replayable.allows(factor, learned.statistics):
        learned.by_row[factor.text] = by_row.holds(factor, value, evaluator)
    if evaluator.replays and not learned.by_row.get(factor.text, True):
        raise DataError(
            f"{shortened(factor.text)!r} gives each row a value that depends on the other rows, so "
            "on other data it would mean something else. Compute it as a column of the table, or "
            "use center(...) or scale(...), and fit again."
        )
    return value


def _encodable(factor: Factor, evaluator: Evaluator) -> tuple[Any, int]:
    """A factor as formulaic takes it, and how many columns it can give."""
    value, learned, n_rows = _value(factor, evaluator), evaluator.learned, evaluator.n_rows
    known = learned.levels.get(factor.text) if evaluator.replays else None
    is_category = categories.is_category(value)
    if evaluator.replays and isinstance(value, Labelled):
        is_category = known is not None
    states_levels = isinstance(value, Category) and value.levels is not None
    if evaluator.replays and is_category and known is None and not states_levels:
        raise ValueError("it held numbers in the fit, and is a category here")
    if is_category or known is not None:
        value, found = categories.coded(factor.text, value, known)
        learned.levels[factor.text] = found
        return value, max(len(found), 2)  # the work doubles with each, even of one level
    if isinstance(value, Labelled):
        return value.numbers(), 1
    if isinstance(value, dict):
        return value, max(len(value), 1)
    if value is None:
        raise ValueError("it gives no value")
    if not np.ndim(value):
        return np.full(n_rows, float(value)), 1
    if len(value) != n_rows or np.ndim(value) > 2:
        raise ValueError("it does not give one value for each row")
    if np.ndim(value) == 2:
        return value, max(np.shape(value)[1], 1)
    return np.asarray(value, float), 1


def _require_narrow(widths: dict[str, int], n_rows: int) -> None:
    """Count the columns before they are built, as a product of categories can ask for millions."""
    widest = max(widths, key=widths.__getitem__, default="")
    remedy = (
        f"{shortened(widest)!r} alone gives {widths.get(widest, 0):,}; an identifier used as a "
        "category is the usual cause. Remove it, or pool its levels."
    )
    total = sum(widths.values())
    limits.require_within("terms", total, limits.TERMS, remedy)
    remedy = "Use fewer terms or markets."
    limits.require_within("covariate values", total * n_rows, limits.CELLS, remedy)


def _multiplied_out(
    parsed: terms.Side, values: dict[str, Any], n_rows: int
) -> tuple[Float[np.ndarray, "rows terms"], list[str], list[int]]:
    """The columns, their names, and how many each term gives.

    formulaic looks each factor up by its text, so it parses and runs nothing.
    """
    names = ["Intercept" if term == (terms.ONE,) else terms.written(term) for term in parsed.terms]
    plain: list[Any] = list(map(({"Intercept": np.ones(n_rows)} | values).get, names))
    if plain and all(type(each) is np.ndarray and each.ndim == 1 for each in plain):
        return np.stack(plain).T, names, [1] * len(names)  # formulaic copies each three times

    def theirs(factor: Factor) -> types.Factor:
        return types.Factor(factor.text, eval_method="lookup" if factor.tree else "literal")

    formula = formulaic.SimpleFormula([types.Term(map(theirs, term)) for term in parsed.terms])
    # A data frame keeps each column together, which is faster to build and to read.
    spec = formulaic.ModelSpec(formula=formula, na_action="ignore", output="pandas")
    built = spec.get_model_matrix(pd.DataFrame(index=pd.RangeIndex(n_rows)), context=values)
    counts = [len(found.columns) for found in built.model_spec.structure]
    return np.asarray(built, dtype=float), list(map(str, built.model_spec.column_names)), counts


def _report_vanished(parsed: terms.Side, counts: list[int]) -> None:
    if parsed.vanished:
        raise DataError(parsed.vanished[0])
    for term, count in zip(parsed.terms, counts, strict=True):
        if not count:
            warn(
                f"The term {shortened(terms.written(term))!r} gives no column: it has one level, "
                "or other terms already span it. Correct or remove it."
            )
