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


def plain(name: str) -> str:
    """A name without its case, accents and spacing."""
    if name.isascii():
        return re.sub(r"[\s_]+", "_", name.strip().lower())
    letters = unicodedata.normalize("NFKD", name).casefold()
    return re.sub(
        r"[\s_]+", "_", "".join(c for c in letters if not unicodedata.combining(c)).strip()
    )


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

    `labels` holds Stata's value labels by column, and `first_row` the file's row of the first data.
    """

    frame: pd.DataFrame
    decimal: str | None = None
    thousands: str | None = None
    likely_decimal: str | None = None
    labels: dict[str, dict[float, str]] = field(default_factory=dict)
    first_row: int = 1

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
        values = self._read(name, strict=True)
        assert isinstance(values, np.ndarray)
        words = self._labelled(name, values)
        if words and all(word.strip().lower() in TRUTH for word in words.values()):
            truths = {code: TRUTH[word.strip().lower()] for code, word in words.items()}
            return pd.Series(values).map(truths).to_numpy(float)
        return values

    def covariate(self, name: str, category: bool) -> Float[np.ndarray, " rows"] | pd.Categorical:
        """A column as floats if it holds numbers, and as a category if it holds words."""
        column = self.find(name)
        if column in self.labels:
            codes = self.numbers(name)
            words = self._labelled(name, codes)
            dummy = np.isin(codes[~np.isnan(codes)], (0, 1)).all()
            if words and not dummy:
                return pd.Categorical(
                    pd.Series(codes).map(words), list(dict.fromkeys(words.values()))
                )
            return pd.Categorical(codes) if category else codes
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

    def _labelled(self, name: str, codes: Float[np.ndarray, " rows"]) -> dict[float, str]:
        """Stata's label of each value that occurs, or nothing unless they all have one."""
        words = self.labels.get(self.find(name), {})
        levels = np.unique(codes[~np.isnan(codes)]).tolist() if words else []
        return {level: words[level] for level in levels} if set(levels) <= set(words) else {}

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
            if series.dtype == np.float32 and len(values) <= 200_000:
                # The shortest decimal that a 32-bit number stands for is what its owner typed.
                values = series.to_numpy().astype(str).astype(float)
        else:
            codes, found = pd.factorize(series)
            levels = pd.Series(np.asarray(found, dtype=object))
            words = _words(levels)
            # A spreadsheet's numeric cells are numbers whatever its text cells look like.
            typed = levels.map(lambda value: not isinstance(value, str | bytes)).astype(bool)
            text = words.where(~typed)
            parsed = numbers.parse(text, column, self.decimal, self.thousands, self.likely_decimal)
            parsed = parsed.fillna(
                pd.to_numeric(levels.where(typed), errors="coerce").astype(float)
            )
            parsed = parsed.fillna(text.str.lower().map(TRUTH).astype(float))
            unread = np.append(parsed.isna() & words.notna(), False)[codes]
            values = np.append(parsed.to_numpy(float), np.nan)[codes]
            if unread.any():
                numeric = words.str.fullmatch(r"[-+(<>$€£\s]*[.,]?\d[\d.,\s]*[%)$€£kKM]?", na=False)
                digits = np.append(numeric, False)[codes]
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
