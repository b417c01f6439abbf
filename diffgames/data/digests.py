"""A few numbers that tell one sample from another, and hold nothing about any one market."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Array

from diffgames.arrays import module_for

if TYPE_CHECKING:
    from diffgames.results import Fit


def of_used(fit: Fit) -> dict[str, Array]:
    """How many rows a fit used, and a sum that tells which; nothing if it used all by design."""
    if fit.used is None:
        return {name: x for name, x in fit.diagnostics.items() if name in ("used", "left_out")}
    xp = module_for(fit.used)
    used = xp.asarray(fit.used)
    # Few digits, so that the sum tells two choices apart and does not spell out either.
    return {"used": used.sum(), "left_out": (~used * _marks(len(used))).sum() % 65521}


def _marks(n: int) -> np.ndarray:
    return np.random.RandomState(0).randint(1, 65521, n, np.int64)
