"""A study's statistics, each with its simulation error."""

import math
from typing import Literal

import numpy as np
from jaxtyping import Float

from diffgames.results import text

Figure = tuple[float, float]  # a statistic and its simulation error


def mean(values: Float[np.ndarray, " draws"]) -> Figure:
    """The mean."""
    if len(values) < 2:
        return (float(values[0]) if len(values) else math.nan), math.nan
    return float(values.mean()), float(values.std(ddof=1) / math.sqrt(len(values)))


def root(figure: Figure) -> Figure:
    """Its square root."""
    value = math.sqrt(figure[0])
    return value, figure[1] / (2 * value) if value else 0.0


def median(values: Float[np.ndarray, " draws"]) -> Figure:
    """The median, of values that may be infinite."""
    if not len(values):
        return math.nan, math.nan
    reach = min(1 / math.sqrt(len(values)), 0.5)  # two errors of the median's rank
    method: Literal["higher", "linear"] = "higher" if np.isinf(values).any() else "linear"
    low, middle, high = np.quantile(values, [0.5 - reach, 0.5, 0.5 + reach], method=method).tolist()
    return middle, (high - low) / 4


def cell(figure: Figure) -> str:
    """As a table shows it."""
    value, error = figure
    if 1e-4 <= error < 1e4 or error == 0:
        return f"{value:.4f} ({error:.4f})"
    return f"{text.number(value)} ({text.brief(error) if math.isfinite(error) else '.'})"
