"""The coefficients that few markets have, such as a category's, and the slots that hold them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

RARE = 0.125  # the most of the markets in which a coefficient's terms are not 0
FEWEST = 16  # such coefficients; with fewer, or under four to a slot, nothing is saved
SAMPLE = 256  # markets, which tell how rare each is


class Dummies(NamedTuple):
    """Some coefficients, and for each market's slots which of those it is, and on what."""

    coefficients: Int[np.ndarray, " levels"]
    places: Int[np.ndarray, "markets slots"]
    values: Float[np.ndarray, "markets players slots"]


def among(
    covariates: Float[np.ndarray, "markets players terms"],
    terms: Int[np.ndarray, "players coefficients"],
    owners: Bool[np.ndarray, "players coefficients"],
    free: Bool[np.ndarray, " coefficients"],
) -> Dummies:
    """The free coefficients that are rare, given `loadings`; none if slots would save little."""
    n, players, _ = covariates.shape
    none = Dummies(np.zeros(0, int), np.zeros((n, 0), np.int32), np.zeros((n, players, 0)))
    if free.sum() < FEWEST:
        return none
    sample = covariates[np.random.default_rng(0).integers(n, size=SAMPLE)] != 0
    seen = np.take_along_axis(sample, terms[None], axis=2) & owners
    if len(rare := np.flatnonzero(free & (seen.any(1).mean(0) <= RARE))) < FEWEST:
        return none

    level_of = np.full(covariates.shape[1:], -1)
    player, level = np.nonzero(owners[:, rare])
    level_of[player, terms[player, rare[level]]] = level
    marks = covariates != 0
    marks[:, level_of < 0] = False
    market, player, term = np.unravel_index(np.flatnonzero(marks), marks.shape)
    # Players who share a coefficient share its slot.
    pairs, pair = np.unique(market * len(rare) + level_of[player, term], return_inverse=True)
    own, level = np.divmod(pairs, len(rare))
    counts = np.bincount(own, minlength=n)
    if not 0 < 4 * (slots := counts.max()) <= len(rare):
        return none
    slot = np.arange(len(pairs)) - (np.cumsum(counts) - counts)[own]
    places, values = np.zeros((n, slots), np.int32), np.zeros((n, players, slots), covariates.dtype)
    places[own, slot], values[market, player, slot[pair]] = level, covariates[market, player, term]
    return Dummies(rare, places, values)
