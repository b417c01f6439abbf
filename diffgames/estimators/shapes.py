"""Samples restated in one of a few sizes, so that other rows compile nothing.

The size follows from the sample alone, so a fit does not depend on those that ran before it.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike

from diffgames.arrays import as_numpy
from diffgames.data import Markets, Subset, repeats
from diffgames.parameters import replaced
from diffgames.results import Fit

if TYPE_CHECKING:
    from diffgames.estimators.structural import StructuralEstimator

# Sizes are these times a power of 2, which wastes a tenth on average and 22% at most.
SIZES = (144, 176, 208, 240)
MOST_VALUES = 10_000_000  # past this many covariates, the copy costs more than it saves


class Reshaped(NamedTuple):
    """An estimator and markets to fit in place of the user's, and what makes that fit theirs.

    Both changes are made in NumPy, which compiles nothing.
    """

    estimator: Any
    markets: Markets
    restore: Callable[[Fit], Fit] = lambda fit: fit

    def then(self, further: "Reshaped") -> "Reshaped":
        """This, and then a further change."""
        return further._replace(restore=lambda fit: self.restore(further.restore(fit)))


def size_for(n_markets: int) -> int:
    """The least of the sizes that holds this many markets."""
    doublings = ((n_markets - 1) // SIZES[-1]).bit_length()
    return next(size << doublings for size in SIZES if size << doublings >= n_markets)


def with_room(estimator: StructuralEstimator, markets: Markets) -> Reshaped:
    """The estimator whose game has room for the types of these markets, with `where=` as a mask."""
    estimator = replaced(estimator, game=estimator.game.sized_for(markets))
    where = getattr(estimator, "where", Subset(None))
    if not (where.is_all() or where.means_unique(markets)):  # a user's function gets JAX's arrays
        estimator = replaced(estimator, where=Subset(where.of(markets)))
    return Reshaped(estimator, markets)


def with_spare_rows(estimator: StructuralEstimator, markets: Markets) -> Reshaped:
    """The markets, and then copies of the last with a weight of 0."""
    n, estimator = markets.n_markets, with_room(estimator, markets).estimator
    spare = size_for(n) - n
    # A game of the user's own may not heed weights in what it reports.
    if not estimator.game.is_plain or markets.peers or markets.covariates.size > MOST_VALUES:
        return Reshaped(estimator, markets)
    if (mask := getattr(estimator, "where", Subset(None)).mask) is not None:
        estimator = replaced(estimator, where=Subset(np.pad(mask, (0, spare), "edge")))

    def padded(leaf: ArrayLike) -> np.ndarray:
        if not (leaf := np.asarray(leaf)).ndim:
            return leaf
        longer = np.empty_like(leaf, shape=(n + spare, *leaf.shape[1:]))  # laid out as the leaf is
        longer[:n], longer[n:] = leaf, leaf[-1]
        return longer

    def zeros_after(leaf: ArrayLike) -> np.ndarray:
        leaf = np.asarray(leaf)
        return np.concatenate([leaf, np.zeros(spare, leaf.dtype)])

    masses = {name: zeros_after(getattr(markets, name)) for name in ("weights", "counts")}
    longer = jax.tree.map(padded, markets)._replace(**masses)
    return Reshaped(estimator, longer, lambda fit: _in_rows(fit, slice(n), n))


def without_repeats(estimator: StructuralEstimator, markets: Markets) -> Reshaped | None:
    """The distinct markets with their counts, if those are few."""
    if (merged := repeats.merged(markets)) is None:
        return None
    return Reshaped(estimator, merged[0], lambda fit: _in_rows(fit, merged[1], markets.n_markets))


def _in_rows(fit: Fit, rows: slice | np.ndarray, n_markets: int) -> Fit:
    """The fit with these rows of what it holds for each market."""
    each = as_numpy({"influence": fit.influence, "used": fit.used})
    taken = {name: values[rows] for name, values in each.items() if values is not None}
    return replaced(fit, **taken, n_markets=n_markets)
