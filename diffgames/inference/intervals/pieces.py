"""A set of numbers as disjoint intervals, which grows as a search finds more."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float


class End(NamedTuple):
    """An interval's end, and whether the search settled there."""

    value: float
    sure: bool


class Pieces:
    """Intervals in rising order. Those within `margin` of each other are one."""

    def __init__(self, margin: float) -> None:
        self.margin, self.ends = margin, list[tuple[End, End]]()

    def __len__(self) -> int:
        return len(self.ends)

    def covers(self, value: float) -> bool:
        """Whether the value is in a piece, or as good as."""
        return any(
            low.value - self.margin <= value <= high.value + self.margin for low, high in self.ends
        )

    def join(self, low: End, high: End) -> None:
        """Add an interval."""
        apart = []
        for first, last in self.ends:
            if first.value > high.value + self.margin or last.value < low.value - self.margin:
                apart.append((first, last))
            else:
                low, high = min(low, first), max(high, last)
        self.ends = sorted([*apart, (low, high)])

    def cut(self, value: float, below: End, above: End) -> None:
        """Open a gap between these ends, in the piece that holds the value."""
        for k, (low, high) in enumerate(self.ends):
            if low.value < value < high.value:
                self.ends[k : k + 1] = (low, below), (above, high)
                return

    def as_array(self) -> Float[np.ndarray, "pieces 2"]:
        """Their ends; NaN for one that is not sure, which could make the set too short."""
        ends = [end.value if end.sure else np.nan for piece in self.ends for end in piece]
        return np.reshape(ends, (-1, 2))

    def are_sure(self) -> bool:
        """Whether the search settled at every end."""
        return all(end.sure for piece in self.ends for end in piece)
