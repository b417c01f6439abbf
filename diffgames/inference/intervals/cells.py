"""The groups of markets within which inequalities are summed. They may overlap."""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float

from diffgames.data import INTERCEPT, Markets
from diffgames.data.markets import named_state
from diffgames.inputs import DataError, checks, limits

Given = str | ArrayLike | Callable[[Markets], ArrayLike] | None

FEWEST = 40  # markets in a cell, on average
MOST_STATES, MOST_CELLS = 32, 200
BINS = 4


class Cells(NamedTuple):
    """Each market's weight in each cell, and the cells in words."""

    weights: Float[np.ndarray, "markets cells"]
    names: list[str]


def _by_value(
    values: Float[np.ndarray, "markets columns"], mass: np.ndarray, columns: Sequence[str]
) -> Cells:
    distinct = np.unique(values[mass > 0], axis=0)
    limits.require_within("cells", len(distinct), MOST_CELLS, "Group the values into fewer.")
    names = [
        "markets with " + " and ".join(map("{} = {:g}".format, columns, row)) for row in distinct
    ]
    return Cells(1.0 * np.all(values[:, None] == distinct[None], axis=2), names)


def _binned(name: str, values: np.ndarray, mass: np.ndarray, bins: int) -> dict[str, np.ndarray]:
    """Cells between quantiles. Ties stay together, so a rare value of a dummy has its own."""
    order = np.argsort(values)
    below = np.cumsum(mass[order]) / mass.sum()
    cuts = np.unique(values[order][np.searchsorted(below, np.arange(1, bins) / bins - 1e-9)])
    seen = np.unique(values[mass > 0])
    cuts = np.unique(np.minimum(cuts, seen[-2])) if len(seen) > 1 else cuts[:0]
    ends = np.concatenate([[-np.inf], cuts, [np.inf]])
    return {
        f"markets with {name} in ({low:.3g}, {high:.3g}]": (low < values) & (values <= high)
        for low, high in itertools.pairwise(ends)
        if len(cuts)
    }


def _from_terms(markets: Markets, mass: np.ndarray) -> Cells:
    """Each distinct market, if those are few. Otherwise, the quarters of each term's mean over the
    players, which moves the count, and the halves of each player's own value, which moves who."""
    state, size = np.asarray(markets.state()), float(np.sum(markets.occurrences))
    if len(np.unique(state[mass > 0], axis=0)) <= max(min(MOST_STATES, size / FEWEST), 1):
        return (
            _by_value(state, mass, list(named_state(markets)))
            if state.size
            else Cells(np.ones((len(mass), 1)), ["all markets"])
        )
    cells, bins = dict[str, np.ndarray](), int(np.clip(size // FEWEST, 2, BINS))
    covariates, available = np.asarray(markets.covariates), np.asarray(markets.available)
    for k, term in enumerate(markets.terms):
        users = np.flatnonzero([own[k] for own in markets.uses] if term != INTERCEPT else [])
        values = covariates[:, users, k]
        if len(users):
            alike = np.all(values == values[:, :1])
            cells |= _binned(term if alike else f"the mean {term}", values.mean(1), mass, bins)
            for i, own in () if alike else zip(users, values.T, strict=True):
                cells |= _binned(f"{markets.players[i]}'s {term}", own, mass, 2)
    for player, present in zip(markets.players, available.T, strict=True):
        cells |= _binned(f"{player}'s presence", 1.0 * present, mass, 2)
    return Cells(1.0 * np.stack(list(cells.values()), axis=1), list(cells))


def cells_of(markets: Markets, given: Given) -> Cells:
    """The user's cells or instruments, or else those that the terms suggest."""
    mass = np.asarray(markets.mass)
    if given is None:
        return _from_terms(markets, mass)
    if isinstance(given, str):
        given = markets.rows().column(given)
    values = np.asarray(checks.floats("cells", given(markets) if callable(given) else given))
    if values.shape[:1] != mass.shape or values.ndim > 2 or (values.ndim == 2 and values.min() < 0):
        raise DataError(
            f"cells must be a number for each of the {len(mass)} markets, or instruments of shape "
            f"[{len(mass)}, columns]. None may be negative, as that would turn an inequality."
        )
    if values.ndim == 1:
        return _by_value(values[:, None], mass, ["cell"])
    limits.require_within("instruments", values.shape[1], MOST_CELLS, "Use fewer.")
    largest = values.max(0, keepdims=True)
    names = [f"the markets of instrument {k}" for k in range(values.shape[1])]
    return Cells(values / np.where(largest > 0, largest, 1.0), names)
