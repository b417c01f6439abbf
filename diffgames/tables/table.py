"""A user's table, whose columns are found by name and read as numbers, labels or actions."""

import functools
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import SupportsFloat

import numpy as np
import pandas as pd
from jaxtyping import Float

from diffgames.inputs import DataError, quoted, shortened, unknown, warn
from diffgames.tables import levels, numbers
from diffgames.tables.labelled import TRUTH, Coding, Column, Labelled

SAMPLE_ROWS = 300
# Stata writes its missing codes as ".", ".a", ..., ".z".
MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "nan", "null", "<na>", "#n/a", "-", "--", ".", "..", "?"}
    | {f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz"}
)
_WHOLE = r"-?(0|[1-9]\d{0,98})([.,]0{1,2})?"
_ZERO_DECIMALS = r"[.,]0*$"


@functools.lru_cache(4096)
def plain(name: str) -> str:
    """A name without its case, accents and spacing."""
    return re.sub(r"[\s_]+", "_", levels.folded(name).strip())


def _squeezed(name: str) -> str:
    return plain(name).replace("_", "")


def header_row_of(rows: list[list[str]], wanted: set[str], stated: int | None) -> tuple[int, int]:
    """Which of a file's first rows is the header, and how many wanted names it holds.

    It is the one with most of those names, or else the first that is nearly as full as any.
    """
    matches = [len({plain(cell) for cell in row} & wanted) for row in rows[: (stated or 0) + 100]]
    if stated is not None:
        if stated > len(rows):
            raise DataError(f"header_row is {stated}, but there are {len(rows)} rows. Lower it.")
        return stated - 1, matches[stated - 1]
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows[:100]]
    best = max(range(len(matches)), key=lambda k: (matches[k], filled[k] > 0.6 * max(filled)))
    return best, matches[best]


@dataclass
class Table:
    """A data frame, with what its file said about how to read it.

    Attributes:
        labels: Stata's value labels, by column.
        first_row: The file's row of the first data.
        missing_values: The user's marks of a missing value, in place of ours.
        as_written: For a text file, the column at a position exactly as the file spells it.
        holds_floats: Whether the source keeps even whole numbers as floats, as a workbook does.
        marked: For each column of labels, a word in it that was taken for missing.
    """

    frame: pd.DataFrame
    decimal: str | None = None
    thousands: str | None = None
    likely_decimal: str | None = None
    labels: dict[str, dict[float, str]] = field(default_factory=dict)
    first_row: int = 1
    missing_values: list[str] | None = None
    as_written: Callable[[int], pd.Series] | None = None
    holds_floats: bool = False
    marked: dict[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.n_rows_read, self.n_columns_read = self.frame.shape

    def add(self, name: str, values: pd.Series) -> None:
        """Add a column that the source did not have."""
        self.frame = pd.concat([self.frame, values.rename(name)], axis=1)

    def find(self, name: str) -> str:
        """The column of this name, or else the only one that differs in case, accents or spaces."""
        columns = [str(column) for column in self.frame.columns]
        matches = [column for column in columns if column == name] or [
            column for column in columns if _squeezed(column) == _squeezed(name)
        ]
        if not matches:
            raise unknown("column", name, columns)
        if len(matches) > 1:
            raise DataError(
                f"{name!r} could be any of the columns {quoted(matches)}. Give them different "
                "names, and spell the one that you mean exactly."
            )
        return matches[0]

    def has(self, name: str) -> bool:
        """Whether some column goes by this name."""
        return any(_squeezed(str(column)) == _squeezed(name) for column in self.frame.columns)

    def row(self, position: int) -> str:
        """A row, as its owner would count it."""
        return f"row {int(self.frame.index[position]) + self.first_row}"

    def numbers(self, name: str) -> Float[np.ndarray, " rows"]:
        """A column as floats, with NaN where it is missing. Yes and no count as 1 and 0."""
        values = self._labelled(name) or self._read(name, strict=True)
        assert not isinstance(values, pd.Categorical)
        return values.numbers() if isinstance(values, Labelled) else values

    def covariate(self, name: str, category: bool) -> Column:
        """A column as floats if it holds numbers, and as a category if it holds words."""
        if labelled := self._labelled(name):
            return labelled
        if category or isinstance(self.frame[self.find(name)].dtype, pd.CategoricalDtype):
            return self.identifiers(name)
        return self._read(name, strict=False)

    def identifiers(self, name: str, by_label: bool = True) -> pd.Categorical:
        """A column as labels. Whole numbers are the same label however they are written."""
        column, labelled = self.find(name), self._labelled(name)
        if by_label and labelled and labelled.is_complete():
            return labelled.categorical()
        series = self.frame[column]
        declared = isinstance(series.dtype, pd.CategoricalDtype)
        parsed = series.dtype.kind in "fiu" and self._is_text(column)
        if declared:
            codes, found = series.cat.codes.to_numpy(), pd.Series(series.cat.categories)
        else:
            codes, distinct = _factorized(column, self._exact(column))
            found = pd.Series(distinct)
        self._require_digits(column, found)
        if found.dtype == object and found.map(_is_short_number).all():
            found = found.astype(float)
        if found.dtype.kind not in "fiub":
            found = _as_numbers(self._as_labels(column, found, declared), parsed)
            if parsed:
                self._require_digits(column, found)
        if found.dtype.kind == "f":
            found = pd.Series(_floats(found))
            if np.isfinite(found.dropna()).all() and (found.dropna() % 1 == 0).all():
                found = found.astype("Int64")
        found = found.mask(self._is_stated(found))
        merged, distinct = pd.factorize(found, sort=not declared)
        return pd.Categorical.from_codes(np.append(merged, -1)[codes], pd.Index(distinct.tolist()))

    def hint_on_marks(self, names: Iterable[str]) -> str:
        """For a message on missing values: how to keep a word that was taken for one."""
        columns = [self.find(name) for name in names if self.has(name)]
        return next(
            (
                f" If {self.marked[column]!r} is a name in {column!r}, pass missing_values=[''] "
                "(--missing-values '') so that only empty cells are missing there."
                for column in columns
                if column in self.marked
            ),
            "",
        )

    def _is_text(self, column: str) -> bool:
        """Whether the column comes from a text file, which has no types of its own."""
        return bool(self.as_written) and self._is_original(column)

    def _is_original(self, column: str) -> bool:
        return self.frame.columns.get_loc(column) < self.n_columns_read

    def _exact(self, column: str) -> pd.Series:
        """The column with no digit, leading zero or word lost to the parser of a text file."""
        series = self.frame[column]
        untouched = series.dtype.kind not in "fiu" and not series.isna().any()
        if untouched or not self.as_written or not self._is_text(column):
            return series
        return self.as_written(self.frame.columns.get_loc(column)).loc[series.index]

    def _as_labels(self, column: str, found: pd.Series, declared: bool) -> pd.Series:
        """Trimmed text. `NA` is a name, unless numbers surround it or the source is a text file."""
        words = _trimmed(found)
        words = words.mask((words == "").fillna(False))
        marks = words.str.lower().isin(MISSING).to_numpy(bool)
        if not marks.any() or declared:
            return words
        rest = words[~marks].dropna()
        if len(rest) and rest.str.fullmatch(r"[-+]?[\d.,]+").all():
            return words.mask(marks)
        if self.missing_values is not None:
            return words
        if self._is_text(column):
            self.marked[column] = words[marks].iloc[0]
            return words.mask(marks)
        if signs := [word for word in words[marks] if not word.isalpha()]:
            warn(
                f"Column {column!r} has {signs[0]!r}, which is read as a level. If it marks a "
                f"missing value, pass missing_values=[{signs[0]!r}]; if not, missing_values=['']."
            )
        return words

    def _is_stated(self, values: pd.Series) -> np.ndarray:
        """Which values the user has said are missing."""
        marks = self.missing_values or []
        if not marks or values.dtype.kind == "b":
            return np.zeros(len(values), bool)
        amounts = [float(each) for each in map(levels.number, marks) if each is not None]
        return values.isin(amounts if values.dtype.kind in "fiu" else marks).to_numpy(bool)

    def _require_digits(self, column: str, found: pd.Series) -> None:
        """Refuse labels that are floats too large to have kept their last digits."""
        were_floats = self.holds_floats and self._is_original(column)
        if found.dtype == object:
            kinds = (float, int) if were_floats else float
            found = pd.Series([_as_float(each) for each in found if isinstance(each, kinds)])
        elif found.dtype.kind not in ("fiu" if were_floats else "f"):
            return
        single = found.dtype.kind == "f" and found.dtype.itemsize == 4
        sizes = np.abs(found.to_numpy(float, na_value=np.nan))
        if (lost := np.isfinite(sizes) & (sizes >= 2 ** (24 if single else 53))).any():
            raise DataError(
                f"Column {column!r} serves as labels, but holds floats as large as "
                f"{sizes[lost].max():.3g}. Those have lost their last digits, so different labels "
                "may have merged. Make it again from the original, as text or whole numbers."
            )

    def _labelled(self, name: str) -> Labelled | None:
        if not (labels := self.labels.get(self.find(name))):
            return None
        codes = self._read(name, strict=True)
        assert isinstance(codes, np.ndarray)
        return Labelled(codes, Coding.of(codes, labels))

    def _read(self, name: str, strict: bool) -> Float[np.ndarray, " rows"] | pd.Categorical:
        column = self.find(name)
        series = self.frame[column]
        if series.dtype.kind in "mMc":
            raise DataError(
                f"Column {column!r} holds {series.dtype} values such as {series.iloc[0]}. Turn "
                "it into numbers, such as a year, first."
            )
        if series.dtype.kind in "fiub":
            values = _floats(series)
        elif (parsed := self._parsed(name, strict)) is not None:
            values = parsed
        else:
            return self.identifiers(name)
        largest = max(np.fmax.reduce(values, initial=0), -np.fmin.reduce(values, initial=0))
        if np.isinf(largest):
            row = self.row(int(np.argmax(np.isinf(values))))
            raise DataError(f"Column {column!r} is infinite in {row}. Correct it or drop the row.")
        if largest >= 2**53:
            long = np.abs(values) >= 2**53
            exact = {levels.number(value) for value in self._exact(column)[long].unique()}
            if len(exact) > len(np.unique(values[long])):
                raise DataError(
                    f"Column {column!r} has more digits than a number can hold, so different "
                    f"values would merge. If it is an identifier, use it in C({name}) or cluster=."
                )
        stated = self._is_stated(pd.Series(values, copy=False))
        return np.where(stated, np.nan, values) if stated.any() else values

    def _parsed(self, name: str, strict: bool) -> Float[np.ndarray, " rows"] | None:
        """The numbers in a column of text, or nothing if it is plainly a column of words."""
        column = self.find(name)
        series = self.frame[column]
        codes, distinct = _factorized(column, series)
        found = pd.Series(np.asarray(distinct, dtype=object))
        words = _trimmed(found)
        words = words.mask(words.str.lower().isin(MISSING) | self._is_stated(words))
        # A spreadsheet's numeric cells are numbers whatever its text cells look like.
        typed = found.map(lambda value: not isinstance(value, str | bytes)).astype(bool)
        text = words.where(~typed)
        parsed = numbers.parse(text, column, self.decimal, self.thousands, self.likely_decimal)
        parsed = parsed.fillna(found[typed].map(_as_float).astype(float))
        parsed = parsed.fillna(text.str.lower().map(TRUTH).astype(float))
        unread = np.append(parsed.isna() & words.notna(), False)[codes]
        if not unread.any():
            return np.append(parsed.to_numpy(float), np.nan)[codes]
        numeric = words.str.fullmatch(r"[-+(<>$€£\s]*[.,]?\d[\d.,\s]*[%)$€£kKM]?", na=False)
        if not strict and np.append(numeric, False)[codes].sum() <= 0.2 * unread.sum():
            return None
        first = int(np.argmax(unread))
        other = "" if strict else f" If the column is a category, write C({name})."
        raise DataError(
            f"Column {column!r} must hold numbers, but {self.row(first)} has the text "
            f"{shortened(series.iloc[first])!r}. Correct it, or leave it empty if it is "
            f"missing.{other}"
        )


def _factorized(column: str, series: pd.Series) -> tuple[np.ndarray, pd.Index]:
    try:
        return pd.factorize(series)
    except (TypeError, NotImplementedError):
        raise DataError(f"Column {column!r} holds lists or records. Give one value each.") from None


def _as_float(value: str | SupportsFloat) -> float:
    try:
        return float(value)
    except OverflowError:
        return np.inf
    except (TypeError, ValueError):  # a date, say
        return np.nan


def _is_short_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < 2**53


def _trimmed(values: pd.Series) -> pd.Series:
    return values.astype("string").str.strip().str.normalize("NFC")


def _floats(series: pd.Series) -> Float[np.ndarray, " rows"]:
    """The shortest decimal that a 32-bit number stands for is what its owner typed."""
    if series.dtype.kind != "f" or series.dtype.itemsize != 4:
        return series.to_numpy(dtype=float, na_value=np.nan)
    import pyarrow

    single = series.to_numpy(dtype=np.float32, na_value=np.nan)
    return pyarrow.array(single).cast("string").cast("float64").to_numpy(zero_copy_only=False)


def _as_numbers(words: pd.Series, parsed: bool) -> pd.Series:
    """Labels as numbers, if they are, and if that loses no leading zero and merges no two.

    Only whole numbers count, unless a text file's parser has read the column as numbers.
    """
    present = words.dropna()
    if present.str.fullmatch(_WHOLE).all():
        whole = words.str.replace(_ZERO_DECIMALS, "", regex=True)
        exact = [None if word is pd.NA else int(word) for word in whole]
        fits = all(abs(number or 0) < 2**63 for number in exact)
        return pd.Series(exact, dtype="Int64" if fits else object)
    if not parsed or present.str.match(r"[-+]?0\d").any():
        return words
    amounts = pd.to_numeric(words.str.replace(",", "."), errors="coerce").astype(float)
    spellings = present.str.replace(_ZERO_DECIMALS, "", regex=True).nunique()
    return amounts if amounts.nunique() == spellings else words
