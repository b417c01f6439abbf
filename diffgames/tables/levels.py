"""The levels of a category: when two spellings are one level, and when they only look it."""

import re
import unicodedata
from collections.abc import Sequence
from decimal import Decimal

import numpy as np
import pandas as pd

from diffgames.inputs import DataError, shortened, warn

_NUMERAL = re.compile(r"[-+]?(\d{1,99}\.?\d{0,99}|\.\d{1,99})([eE][-+]?\d{1,3})?")
# Signs that tell grades and ranges apart (A+, BBB-, <5, 1.5, -1) are not stray.
_MARKS = "\\s.,;:!?'\"`*_()\\[\\]/\\\\\u00a0\u00ad\u200b-\u200d\ufeff\u2018\u2019\u201c\u201d"
_STRAY = re.compile(
    rf"(?<![\d{_MARKS}])[{_MARKS}]++(?!(?<=^\.)\d)|(?<=\d)[{_MARKS}]++(?!\d)"
    r"|(?<=[^\W\d])[-\u2013](?=[^\W\d])|(?<=[^\W\d]{4})-$"
)
_MARKUP = re.compile(r"</?[a-z]{1,6}>|\x1b\[[\d;]{0,20}m")  # HTML, and a terminal's colours
_CELL_ERROR = r"#(?:DIV/0!|REF!|VALUE!|NAME\?|NUM!|NULL!)"
MOSTLY = 0.95  # the share of numbers among labels at which a word looks like a slip


def folded(text: str) -> str:
    """Text without its case and accents."""
    if text.isascii():
        return text.lower()
    letters = unicodedata.normalize("NFKD", text).casefold()
    return "".join(letter for letter in letters if not unicodedata.combining(letter))


def number(level: object) -> Decimal | None:
    """The number that a level spells, exactly, if it spells one."""
    text = {"true": "1", "false": "0"}.get(str(level).lower(), str(level))
    return Decimal(text) if _NUMERAL.fullmatch(text) else None


def places(found: Sequence[object], known: Sequence[object]) -> list[int]:
    """Where each level is among the `known` ones, or -1.

    A column reads as numbers or as text according to its other rows, so 7 may have become '7'.
    """
    by_text = {str(level): place for place, level in enumerate(known)}
    by_number: dict[Decimal | None, list[int]] = {}
    for place, level in enumerate(known):
        by_number.setdefault(number(level), []).append(place)

    def place_of(level: object) -> int:
        if str(level) in by_text or (value := number(level)) is None:
            return by_text.get(str(level), -1)
        # Two texts, such as '07' and '7', are two levels.
        alike = [k for k in by_number.get(value, []) if {type(level), type(known[k])} != {str}]
        return alike[0] if len(alike) == 1 else -1

    return [place_of(level) for level in found]


def _check_strays(name: str, found: pd.Index, is_term: bool) -> None:
    """Warn of a spreadsheet's error among labels, and of a word among numbered markets."""
    strays = found.str.fullmatch(_CELL_ERROR)
    if not is_term and found.str.fullmatch(r"\d+").mean() >= MOSTLY:
        strays |= found.str.contains(r"[A-Za-z]{3}")
    if strays.any():
        _warn_of_stray(name, found[strays][0])


def _warn_of_stray(name: str, label: str) -> None:
    warn(
        f"Column {name!r} has {shortened(label)!r}, which is read as a label of its own. Correct "
        "it, or leave it empty if it is missing."
    )


def check_spelling(name: str, found: pd.Index, is_term: bool) -> None:
    """Warn of levels that look like one, and refuse those that are apart only by case."""
    if found.dtype.kind == "f" and not is_term and np.isinf(found).any():
        _warn_of_stray(name, "inf")
    if found.inferred_type != "string":
        return
    _check_strays(name, found, is_term)
    spellings: dict[str, str] = {}
    for level in found.tolist():
        key = folded(level)
        key = key if key.isalnum() else _STRAY.sub("", _MARKUP.sub("", key))
        other = spellings.setdefault(key, level)
        if other == level or not key or (max(len(level), len(other)) == 1 and not key.isdigit()):
            continue
        message = (
            f"Column {name!r} has both {shortened(other)!r} and {shortened(level)!r}. Spell them "
            "alike if they are one level, and further apart if they are two."
        )
        if folded(level) == folded(other):
            raise DataError(message)
        warn(message)
        return
