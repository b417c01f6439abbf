"""What a formula learned from its data, as it is kept in a recipe."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from diffgames.inputs import DataError, limits
from diffgames.inputs.errors import MALFORMED
from diffgames.tables.labelled import READINGS, Coding

LONGEST = 2 * limits.TERMS  # of a list of knots, levels or quantiles


@dataclass
class Learned:
    """Each table is by the text of a call, a factor or a column.

    Attributes:
        transforms: The means, scales and knots of `scale`, `bs` and the like.
        levels: The levels of each factor that is a category.
        statistics: Numbers such as `np.mean(x)`.
        categories: The columns that held categories, with their levels if those are few.
        codings: The columns that had value labels.
        by_row: Whether a factor outside our grammar gives each row a value from that row alone.
        format_1: Whether the fit was saved before any but the first two were recorded.
    """

    transforms: dict[str, Any] = field(default_factory=dict)
    levels: dict[str, list[Any]] = field(default_factory=dict)
    statistics: dict[str, Any] = field(default_factory=dict)
    categories: dict[str, list[Any]] = field(default_factory=dict)
    codings: dict[str, Coding] = field(default_factory=dict)
    by_row: dict[str, bool] = field(default_factory=dict)
    format_1: bool = False

    def wants_labels(self, column: str) -> bool:
        """Whether to read this column of new data as labels, whatever its values look like."""
        return column in self.categories or column in self.levels or column in self.codings

    def as_json(self) -> dict[str, object]:
        """As plain data."""
        return {
            "transforms": encode(self.transforms),
            "levels": {name: encode(found) for name, found in self.levels.items()},
            "statistics": {text: encode(value) for text, value in self.statistics.items()},
            "categories": {name: encode(found) for name, found in self.categories.items()},
            "codings": {name: coding.as_json() for name, coding in self.codings.items()},
            "by_row": self.by_row,
        }

    @classmethod
    def from_json(cls, state: Any) -> "Learned":
        """From plain data, which may come from a file and so be anything."""
        try:
            later = {name: state.get(name, {}).items() for name in ("statistics", "categories")}
            found = cls(
                dict(_decode(state["transforms"])),
                {name: _flat(levels) for name, levels in state["levels"].items()},
                {text: _statistic(value) for text, value in later["statistics"]},
                {name: _flat(levels) for name, levels in later["categories"]},
                {name: Coding.from_json(each) for name, each in state.get("codings", {}).items()},
                dict(state.get("by_row", {})),
                format_1="statistics" not in state,
            )
            if any(coding.reading not in READINGS for coding in found.codings.values()):
                raise ValueError
        except MALFORMED:
            raise damaged() from None
        return found


def damaged() -> DataError:
    """The error for a recipe that we did not write."""
    return DataError(
        "The fit's record of its formulas is damaged. Restore its file from a copy, or fit again."
    )


def encode(value: Any) -> Any:
    """State as JSON. Dicts become pairs, since JSON would turn their integer keys into text."""
    if isinstance(value, dict):
        return {"pairs": [[encode(key), encode(item)] for key, item in value.items()]}
    if isinstance(value, np.ndarray):
        return {"array": value.tolist()}
    if isinstance(value, list | tuple):
        return [encode(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return value if isinstance(value, str | int | float | None) else str(value)


def _decode(value: Any) -> Any:
    if isinstance(value, dict):
        if "array" in value:
            return np.array(value["array"], float)
        return {key: _decode(item) for key, item in value["pairs"]}
    return [_decode(item) for item in value] if isinstance(value, list) else value


def _flat(values: object) -> list[Hashable]:
    if not isinstance(values, list) or len(values) > LONGEST:
        raise ValueError
    if not all(isinstance(value, str | int | float) for value in values):
        raise ValueError
    return values


def _statistic(value: object) -> object:
    if isinstance(value, dict):
        return np.array(_flat(value["array"]), float)
    if len(str(value)) > limits.FORMULA * 10:
        raise ValueError
    return _flat(value) if isinstance(value, list) else _flat([value])[0]
