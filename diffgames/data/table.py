"""A user's table, whose columns are found by name and read as numbers, labels or actions."""

import re
import unicodedata
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from jaxtyping import Float

from diffgames.data import numbers
from diffgames.data.errors import DataError, quoted, unknown

# Stata writes its missing codes as ".", ".a", ..., ".z".
MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "nan", "null", "<na>", "#n/a", "-", "--", ".", "..", "?"}
    | {f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz"}
)
TRUTH = {"yes": 1.0, "y": 1.0, "true": 1.0, "t": 1.0, "no": 0.0, "n": 0.0, "false": 0.0, "f": 0.0}


def _plain(name: str) -> str:
    """A name without its case, accents and spacing."""
    letters = unicodedata.normalize("NFKD", name).casefold()
    return re.sub(
        r"[\s_]+", "_", "".join(c for c in letters if not unicodedata.combining(c)).strip()
    )


@dataclass
class Table:
    """A data frame, with what its file said about how to read it.

    `labels` holds Stata's value labels by column, and `first_row` the file's row of the first data.
    """

    frame: pd.DataFrame
    decimal: str | None = None
    thousands: str | None = None
    labels: dict[str, dict[float, str]] = field(default_factory=dict)
    first_row: int = 1

    def find(self, name: str) -> str:
        """The column of this name, or else the only one that differs in case, accents or spaces."""
        columns = [str(column) for column in self.frame.columns]
        matches = [column for column in columns if column == name] or [
            column for column in columns if _plain(column) == _plain(name)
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
        return any(_plain(str(column)) == _plain(name) for column in self.frame.columns)

    def row(self, position: int) -> str:
        """A row, as its owner would count it."""
        return f"row {int(self.frame.index[position]) + self.first_row}"

    def numbers(self, name: str) -> Float[np.ndarray, " rows"]:
        """A column as floats, with NaN where it is missing. Yes and no count as 1 and 0."""
        values = self._read(name, strict=True)
        assert isinstance(values, np.ndarray)
        return values

    def covariate(self, name: str, category: bool) -> Float[np.ndarray, " rows"] | pd.Categorical:
        """A column as floats if it holds numbers, and as a category if it holds words."""
        column = self.find(name)
        if category and column in self.labels:
            codes, words = self.numbers(name), self.labels[column]
            levels = np.unique(codes[~np.isnan(codes)])
            shown = [words.get(level, f"{level:g}") for level in levels]
            if len(set(shown)) == len(shown):
                return pd.Categorical(codes, levels).rename_categories(shown)
        if category or isinstance(self.frame[column].dtype, pd.CategoricalDtype):
            return self.identifiers(name)
        return self._read(name, strict=False)

    def identifiers(self, name: str) -> pd.Categorical:
        """A column as labels. Whole numbers are the same label however they are written."""
        series = self.frame[self.find(name)]
        if isinstance(series.dtype, pd.CategoricalDtype):
            codes, levels = series.cat.codes.to_numpy(), pd.Series(series.cat.categories)
        else:
            codes, found = pd.factorize(series)
            levels = pd.Series(found)
        if levels.dtype.kind not in "fiub":
            levels = _words(levels)
            if levels.dropna().str.fullmatch(r"-?(0|[1-9]\d{0,14})([.,]0{1,2})?").all():
                levels = levels.str.replace(",", ".").astype(float)
        if levels.dtype.kind == "f" and (levels.dropna() % 1 == 0).all():
            levels = levels.astype("Int64") if (levels.abs() < 2**62).any() else levels
        keep_order = isinstance(series.dtype, pd.CategoricalDtype)
        merged, distinct = pd.factorize(levels, sort=not keep_order)
        return pd.Categorical.from_codes(np.append(merged, -1)[codes], pd.Index(distinct.tolist()))

    def _read(self, name: str, strict: bool) -> Float[np.ndarray, " rows"] | pd.Categorical:
        column = self.find(name)
        series = self.frame[column]
        if series.dtype.kind in "mMc":
            raise DataError(
                f"Column {column!r} holds {series.dtype} values such as {series.iloc[0]}. Turn "
                "it into numbers, such as a year, first."
            )
        if series.dtype.kind in "fiub":
            values = series.to_numpy(dtype=float, na_value=np.nan)
        else:
            codes, found = pd.factorize(series.astype(object))
            levels = pd.Series(found, dtype=object)
            words = _words(levels)
            # A spreadsheet's numeric cells are numbers whatever its text cells look like.
            typed = levels.map(lambda value: not isinstance(value, str | bytes)).astype(bool)
            text = words.where(~typed)
            parsed = numbers.parse(text, column, self.decimal, self.thousands)
            parsed = parsed.fillna(
                pd.to_numeric(levels.where(typed), errors="coerce").astype(float)
            )
            parsed = parsed.fillna(text.str.lower().map(TRUTH).astype(float))
            unread = np.append(parsed.isna() & words.notna(), False)[codes]
            values = np.append(parsed.to_numpy(float), np.nan)[codes]
            if unread.any():
                digits = np.append(words.str.match(r"[-+($€£]*\s*[.,]?\d", na=False), False)[codes]
                if not strict and digits.sum() <= 0.2 * unread.sum():
                    return self.identifiers(name)
                first = int(np.argmax(unread))
                other = "" if strict else f" If the column is a category, write C({name})."
                raise DataError(
                    f"Column {column!r} must hold numbers, but {self.row(first)} has the text "
                    f"{str(series.iloc[first])!r}. Correct it, or leave it empty if it is "
                    f"missing.{other}"
                )
        if np.isinf(values).any():
            row = self.row(int(np.argmax(np.isinf(values))))
            raise DataError(f"Column {column!r} is infinite in {row}. Correct it or drop the row.")
        return values


def _words(levels: pd.Series) -> pd.Series:
    """Values as trimmed text, with the usual marks of a missing value as missing."""
    words = levels.astype("string").str.strip().str.normalize("NFC")
    return words.where(~words.str.lower().isin(MISSING))
