"""Columns with value labels, as Stata has them: codes, some or all of which have a name."""

import collections
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Float

from diffgames.inputs import DataError, quoted
from diffgames.tables import levels

TRUTH = {"yes": 1.0, "y": 1.0, "true": 1.0, "t": 1.0, "no": 0.0, "n": 0.0, "false": 0.0, "f": 0.0}
READINGS = ("codes", "truth", "levels")


class Coding(NamedTuple):
    """The labels, and what the column is on its own: its codes, yes and no, or a category."""

    labels: dict[float, str]
    reading: str

    @classmethod
    def of(cls, codes: Float[np.ndarray, " rows"], labels: dict[float, str]) -> "Coding":
        """A column whose values all have labels is a category, unless it is 0/1 or yes and no."""
        present = np.unique(codes[~np.isnan(codes)]).tolist()
        if not present or not set(present) <= set(labels):
            return cls(labels, "codes")
        truths = [_truth(labels[code]) for code in present]
        if None not in truths:
            return cls(labels, "codes" if truths == present else "truth")
        return cls(labels, "codes" if set(present) <= {0, 1} else "levels")

    def described(self) -> str:
        """The first labels, for a message."""
        return ", ".join(f"{code:g} {word}" for code, word in sorted(self.labels.items())[:4])

    def as_json(self) -> list[object]:
        """As plain data."""
        return [sorted(self.labels.items()), self.reading]

    @classmethod
    def from_json(cls, data: Any) -> "Coding":
        """From plain data."""
        pairs, reading = data
        return cls({float(code): str(word) for code, word in pairs}, reading)


@dataclass(frozen=True)
class Labelled:
    """A column's codes, with NaN where it is missing, and their labels."""

    codes: Float[np.ndarray, " rows"]
    coding: Coding

    def __getitem__(self, rows: np.ndarray) -> "Labelled":
        return Labelled(self.codes[rows], self.coding)

    def is_complete(self) -> bool:
        """Whether every code that occurs has a label."""
        return set(self._present()) <= set(self.coding.labels)

    def numbers(self) -> Float[np.ndarray, " rows"]:
        """The codes, or 1 for yes and 0 for no."""
        if self.coding.reading != "truth":
            return self.codes
        truths = {code: _truth(word) for code, word in self.coding.labels.items()}
        return pd.Series(self.codes).map(truths).to_numpy(float)

    def words(self) -> pd.Categorical:
        """The labels as text. Two codes may share one."""
        words = {code: self._word(code) for code in self._present()}
        return pd.Categorical(pd.Series(self.codes).map(words), list(dict.fromkeys(words.values())))

    def categorical(self, known: list[Hashable] | None = None) -> pd.Categorical:
        """A level for each code, named by its label, or as it is among the `known` levels."""
        if known and not any(isinstance(level, str) for level in known):
            return pd.Categorical(self.numbers() if set(known) == {0, 1} else self.codes)
        names = self._names(known)
        return pd.Categorical(pd.Series(self.codes).map(names), list(dict.fromkeys(names.values())))

    def plain(self, category: bool) -> np.ndarray | pd.Categorical:
        """What the column is on its own, or with `category` inside C(...)."""
        return self.categorical() if category or self.coding.reading == "levels" else self.numbers()

    def level_of(self, code: Hashable, known: list[Hashable] | None = None) -> Hashable:
        """The name of the level that a number stands for. Text stands for itself."""
        if not isinstance(code, int | float) or (known and not isinstance(known[0], str)):
            return code
        return self._names(known).get(code, self._word(code))

    def _present(self) -> list[float]:
        present = np.unique(self.codes[~np.isnan(self.codes)]).tolist()
        if self.coding.reading == "truth":  # no comes first, and so is the base level
            present.sort(key=lambda code: bool(_truth(self._word(code))))
        return present

    def _word(self, code: float) -> str:
        return self.coding.labels.get(code, f"{code:.15g}")

    def _names(self, known: list[Hashable] | None) -> dict[float, str]:
        """Codes that share a label are told apart as 'label (code)'."""
        words = {code: self._word(code) for code in self._present()}
        times, names = collections.Counter(words.values()), {}
        for code, word in words.items():
            full = f"{word} ({code:.15g})"
            names[code] = full if (times[word] > 1 if known is None else full in known) else word
        return names


Column: TypeAlias = np.ndarray | pd.Categorical | Labelled


def is_missing(column: Column) -> np.ndarray:
    """The rows that have no value."""
    return np.asarray(pd.isna(column.codes if isinstance(column, Labelled) else column))


def recoded(name: str, column: Column, coding: Coding) -> Labelled:
    """A column of new data in a fit's `coding`. Labels are matched first, and then codes."""
    if isinstance(column, Labelled):
        places, codes = pd.factorize(column.codes)
        values = [(code, column.coding.labels.get(code)) for code in codes.tolist()]
    else:
        places, found = pd.factorize(column)
        values = [_code_and_word(level) for level in found.tolist()]
    by_word = {word: code for code, word in reversed(coding.labels.items())}
    by_word |= {f"{word} ({code:.15g})": code for code, word in coding.labels.items()}
    by_truth = {_truth(word): code for word, code in reversed(by_word.items())}
    labels, new = dict(coding.labels), []
    if coding.reading == "truth" and all(word is None and c in (0, 1) for c, word in values):
        if all(code in labels for code, _ in values):
            raise DataError(
                f"In the fit, {name!r} had the codes {coding.described()}, so a 1 could mean "
                "either. Give the labels instead."
            )
        values = [(code, "yes" if code else "no") for code, _ in values]
    for code, word in values:
        if word is not None and labels.get(code) != word:
            if word in by_word:
                code = by_word[word]
            elif _truth(word) is not None and _truth(word) in by_truth:
                code = by_truth[_truth(word)]
            elif code in labels and coding.reading != "codes":
                code = np.nan
            elif not np.isnan(code):
                labels.setdefault(code, word)
        if np.isnan(code) or (coding.reading == "truth" and _truth(labels.get(code, "")) is None):
            raise DataError(
                f"Column {name!r} has {word or code!r}, which the fit never saw: it had "
                f"{quoted(coding.labels.values(), 8)}. Recode or drop those rows."
            )
        new.append(code)
    return Labelled(np.array([*new, np.nan])[places], Coding(labels, coding.reading))


def _truth(word: str) -> float | None:
    return TRUTH.get(word.strip().lower())


def _code_and_word(level: object) -> tuple[float, str | None]:
    code = levels.number(level)
    is_word = isinstance(level, str | bool)
    return np.nan if code is None else float(code), str(level) if is_word else None
