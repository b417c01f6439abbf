"""Numbers written as text: decimal commas and thousands separators, never guessed."""

import re

import numpy as np
import pandas as pd

from diffgames.inputs import DataError

_SPACES = " \u00a0\u202f\u2009'\u2019"


def _follows(text: pd.Series, decimal: str, thousands: str | None) -> tuple[pd.Series, str]:
    """Which values are numbers under one convention, and the pattern of its thousands marks."""
    marks = (_SPACES + ("," if decimal == "." else ".")) if thousands is None else thousands
    point = re.escape(decimal)
    group = f"[{''.join(re.escape(m) if m.isascii() else m for m in marks)}]" if marks else ""
    # The second form of grouping is South Asia's: 12,34,567.
    grouped = rf"|[1-9]\d{{0,2}}({group}\d{{3}})+|[1-9]\d?({group}\d\d)+{group}\d{{3}}"
    whole = rf"(\d+{grouped if marks else ''})"
    number = rf"[-+]?({whole}({point}\d*)?|{point}\d+)([eE][-+]?\d+)?"
    return text.str.fullmatch(number, na=False), group


def _read(text: pd.Series, decimal: str, thousands: str | None) -> pd.Series:
    """The numbers under one convention, with NaN where the text does not follow it."""
    valid, group = _follows(text, decimal, thousands)
    bare = text.where(valid).str.replace(group, "", regex=True) if group else text.where(valid)
    return bare.str.replace(decimal, ".", regex=False).astype(float)


def proved_marks(text: pd.Series) -> set[str]:
    """The decimal marks that some of these values prove, by reading one way only."""
    point, comma = _follows(text, ".", None)[0], _follows(text, ",", None)[0]
    return {mark for mark, only in ((".", point & ~comma), (",", comma & ~point)) if only.any()}


def parse(
    text: pd.Series, column: str, decimal: str | None, thousands: str | None, likely: str | None
) -> pd.Series:
    """A column's numbers, with NaN for other text. Refuses a column that reads two ways.

    `likely` is the mark that the file's other columns prove, used if this one proves none.
    """
    text = text.str.replace("\u2212", "-", regex=False)
    if decimal is None and thousands in (",", "."):
        decimal = "." if thousands == "," else ","
    if decimal is None and len(proved := proved_marks(text)) < 2:
        decimal = next(iter(proved), likely)
    if decimal is not None:
        return _read(text, decimal, thousands)
    point, comma = _read(text, ".", thousands), _read(text, ",", thousands)
    if (mixed := point.isna() != comma.isna()).any():
        one, other = (next(map(repr, text[mixed & x.notna()]), "others") for x in (point, comma))
        raise DataError(
            f"Column {column!r} mixes decimal marks: it has {one} and {other}. Write them all one "
            "way."
        )
    if (differs := point.notna() & (point != comma)).any():
        first = int(np.argmax(differs))
        raise DataError(
            f"Column {column!r} has {text.iloc[first]!r}, which could be {point.iloc[first]:.12g} "
            f"or {comma.iloc[first]:.12g}. Say which with decimal='.' or decimal=',' (--decimal), "
            "or save it with no thousands separators."
        )
    return point
