"""`Intervals`: the values that a test does not reject."""

from __future__ import annotations

import html
import math
import os
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float

from diffgames.inputs import DataError, quoted, require_known
from diffgames.results import storage, text

if TYPE_CHECKING:
    import pandas as pd

HEADER = ("", "best value", "set", "")


class Profile(NamedTuple):
    """What the search found for one name. `curve` holds each value tried, the test's statistic
    there, and its critical value. An end that is not `sure` is one where the search failed."""

    best: float
    pieces: Float[np.ndarray, "pieces 2"]
    curve: Float[np.ndarray, "tried 3"]
    sure: bool


class Region(NamedTuple):
    """The test of two names at once, on a grid. It rejects where `excess` is above 0."""

    first: Float[np.ndarray, " across"]
    second: Float[np.ndarray, " down"]
    excess: Float[np.ndarray, "across down"]


class Intervals(eqx.Module):
    """Confidence sets from `profile_intervals` or `confidence_set`, one for each name.

    Attributes:
        empty: Whether the data reject every value of the parameters.
        best_fit: Whether the sets are those that fit best, which are no confidence sets.
        notes: What the reader must know; `message` joins them.

    >>> found = dg.profile_intervals(dg.MaximumLikelihood(game), markets, ["rivals"])
    >>> low, high = found.conf_int("rivals")
    >>> bool(low < fit["rivals"] < high), found.empty, len(found.pieces("rivals"))
    (True, False, 1)
    """

    title: str = eqx.field(static=True)
    level: float = eqx.field(static=True)
    n_markets: int = eqx.field(static=True)
    empty: bool = eqx.field(static=True)
    best_fit: bool = eqx.field(static=True)
    notes: tuple[str, ...] = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)
    profiles: tuple[Profile, ...]
    region: Region | None = None

    @property
    def message(self) -> str:
        """The notes as one text."""
        return " ".join(self.notes)

    @property
    def converged(self) -> bool:
        """Whether the search settled at every end."""
        return all(profile.sure for profile in self.profiles)

    def profile(self, name: str | None = None) -> Profile:
        """All that the search found for one name."""
        if name is None and len(self.names) != 1:
            raise DataError(f"There are several sets. Name one of {quoted(self.names)}.")
        require_known("name", [name := self.names[0] if name is None else name], self.names)
        return self.profiles[self.names.index(name)]

    def pieces(self, name: str | None = None) -> list[tuple[float, float]]:
        """The set as intervals in rising order. An end that the data do not bound is infinite."""
        return [(low, high) for low, high in self.profile(name).pieces.tolist()]

    def conf_int(self, name: str | None = None, level: float | None = None) -> tuple[float, float]:
        """The least and the greatest value in the set; NaN if it has none."""
        if level is not None and not math.isclose(level, self.level):
            raise DataError(
                f"These sets have a level of {self.level:g}. For {level:g}, search again with that."
            )
        pieces = self.pieces(name)
        return (pieces[0][0], pieces[-1][1]) if pieces else (math.nan, math.nan)

    def as_text(self, name: str, digits: int = 4) -> str:
        """One set in the usual notation."""
        ends = ([text.number(end, digits) for end in piece] for piece in self.pieces(name))
        return " or ".join(f"[{low}, {high}]" for low, high in ends) or "empty"

    def to_frame(self) -> pd.DataFrame:
        """A pandas table with a row per name."""
        import pandas as pd

        rows = [
            (own.best, *self.conf_int(name), len(own.pieces), own.sure)
            for name, own in zip(self.names, self.profiles, strict=True)
        ]
        columns = ["best", "lower", "upper", "pieces", "converged"]
        return pd.DataFrame(rows, index=pd.Index(self.names, name="name"), columns=columns)

    def save(self, path: str | os.PathLike[str], *, with_data: bool = False) -> None:
        """Write a file that `diffgames.load` opens. It holds no pickle and no code, and even
        `with_data` nothing for each market, as the sets keep nothing of that."""
        storage.save_intervals(self, path)

    def summary(self) -> str:
        """The sets, with what the reader should know about them."""
        above, below = ("\n".join(map(text.printable, x)) for x in (self._heading(), self.notes))
        return f"{above}\n\n{text.grid(HEADER, self._rows())}\n\n{below}".rstrip()

    def _heading(self) -> tuple[str, str]:
        kind = "The values that fit best" if self.best_fit else "Confidence sets"
        return self.title, f"{self.n_markets:,} markets. {kind}, at {100 * self.level:g}%."

    def _rows(self) -> list[list[str]]:
        return [
            [name, text.number(own.best), self.as_text(name), "" if own.sure else "not converged"]
            for name, own in zip(self.names, self.profiles, strict=True)
        ]

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        above, below = (
            "".join(f"<p>{html.escape(line)}</p>" for line in lines)
            for lines in (self._heading(), self.notes)
        )
        return f"{above}\n{text.html_grid(HEADER, self._rows())}\n{below}"
