"""Confidence sets in every replication of a study."""

import dataclasses
import math

import numpy as np
from jaxtyping import Bool, Float

from diffgames.experiments.figures import Figure, cell, mean, median
from diffgames.inputs import DataError, require_known
from diffgames.results import text
from diffgames.results.intervals import Intervals

PIECES = 4  # that are kept of a set; the last spans any more


def as_arrays(found: object) -> dict[str, np.ndarray]:
    """What a study keeps of one replication's `Intervals`."""
    if not isinstance(found, Intervals):
        raise DataError(
            "intervals= must be a function(markets) that returns what dg.profile_intervals or "
            f"dg.confidence_set does, not {type(found).__name__}."
        )
    pieces = np.full((len(found.names), PIECES, 2), np.nan)
    for own, profile in zip(pieces, found.profiles, strict=True):
        if size := min(len(profile.pieces), PIECES):
            own[:size], own[size - 1, 1] = profile.pieces[:size], profile.pieces[-1, 1]
    return {"pieces": pieces, "converged": np.array([own.sure for own in found.profiles])}


@dataclasses.dataclass(frozen=True, repr=False)
class Sets:
    """Each replication's sets. A piece that a set does not have is NaN."""

    names: tuple[str, ...]
    truth: Float[np.ndarray, " names"]  # NaN where the design states none
    pieces: Float[np.ndarray, "replications names pieces 2"]
    converged: Bool[np.ndarray, "replications names"]

    def coverage(self, name: str, low: float, high: float | None = None) -> Figure:
        """How often the set holds a value, or a whole range. A search that failed is a miss."""
        require_known("name", [name], self.names)
        k, high = self.names.index(name), low if high is None else high
        holds = (self.pieces[:, k, :, 0] <= low) & (high <= self.pieces[:, k, :, 1])
        return mean((holds.any(1) & self.converged[:, k]) + 0.0 * math.atan(low))

    def statistics(self, name: str) -> dict[str, Figure]:
        """Each statistic of one set, with its simulation error. A width spans all the pieces."""
        require_known("name", [name], self.names)
        own = self.pieces[:, (k := self.names.index(name))]
        widths = np.fmax.reduce(own[..., 1], axis=1) - own[:, 0, 0]
        return {
            "coverage": self.coverage(name, self.truth[k]),
            "median_width": median(np.nan_to_num(widths, posinf=np.inf)),
            "unbounded": mean(1.0 * np.isinf(widths)),
            "in_pieces": mean(1.0 * ~np.isnan(own[:, 1, 0])),
            "empty": mean(1.0 * (np.isnan(widths) & self.converged[:, k])),
            "failed": mean(1.0 * ~self.converged[:, k]),
        }

    def __repr__(self) -> str:
        return text.as_text(self.parts())

    def _repr_html_(self) -> str:
        return text.as_html(self.parts())

    def parts(self) -> text.Parts:
        """What it shows."""
        rows = [
            [name, text.number(truth), *map(cell, self.statistics(name).values())]
            for name, truth in zip(self.names, self.truth, strict=True)
        ]
        header = ["", "truth", "cover", "median width", "unbounded", "in pieces", "empty", "failed"]
        return [text.Grid(header, rows)]
