"""Two players with any numbers of actions, by enumerating supports of equal size.

By Cramer's rule, each probability and each unused action's loss is a minor of the payoff matrix
with a column of ones. Supports share those minors, so each is computed once, from smaller ones.
"""

import functools
import itertools
import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from diffgames.equilibria.nash import batches
from diffgames.equilibria.nash.batches import Listed, every, least, most, some, total

MOST_SLOTS = 127

Subset = tuple[int, ...]


def count_minors(rows: int, columns: int) -> int:
    """The most minors or supports that a game of this size needs."""
    return max(math.comb(rows + columns, rows + step) for step in (-1, 0, 1))


def count_slots(rows: int, columns: int) -> int:
    """A bound on the number of equilibria, from McMullen's on the vertices of a polytope."""
    facets, size = rows + columns, min(rows, columns)

    def vertices(dimension: int) -> int:
        half, rest = dimension // 2, (dimension + 1) // 2
        return math.comb(facets - rest, half) + math.comb(facets - half - 1, rest - 1)

    return min(vertices(size) - 1, MOST_SLOTS)


def _subsets(size: int, chosen: int) -> list[Subset]:
    return list(itertools.combinations(range(size), chosen))


def _without(subset: Subset, position: int) -> Subset:
    return subset[:position] + subset[position + 1 :]


@functools.cache
def _minor_places(rows: int, columns: int) -> list[dict[tuple[Subset, Subset], int]]:
    """For 0, 1, ... columns, where the minor on those columns and one more row is stored."""
    sizes = range(min(rows - 1, columns) + 1)
    pairs = (itertools.product(_subsets(rows, k + 1), _subsets(columns, k)) for k in sizes)
    return [{pair: place for place, pair in enumerate(level)} for level in pairs]


def _balanced(payoffs: Float[Array, "rows columns games"]) -> tuple[Array, Array]:
    """A column of ones and the payoffs less each column's best, with rows scaled to one size."""
    losses = payoffs - most(payoffs)[None]
    sizes = most(-jnp.swapaxes(losses, 0, 1))
    unit = least(jnp.where(sizes > 0, sizes, jnp.inf))
    unit = jnp.where(jnp.isfinite(unit), unit, 1.0)[None]
    sizes = jnp.maximum(sizes, unit)
    return (unit / sizes)[:, None], losses / sizes[:, None]


def _minors(payoffs: Float[Array, "rows columns games"]) -> Float[Array, "minors games"]:
    """Every minor of `[1 | payoffs]` that uses the ones; exactly 0 if rounding hides its sign."""
    rows, columns, games = payoffs.shape
    residuals, entries = _balanced(payoffs)
    noise = 16 * rows * jnp.finfo(payoffs.dtype).eps
    lengths, volumes = jnp.sqrt(total(entries**2)), jnp.sqrt(total(residuals**2))
    minors, errors = residuals[:, 0], jnp.zeros_like(volumes)
    levels = [minors]
    for k, (smaller, level) in enumerate(itertools.pairwise(_minor_places(rows, columns)), start=1):
        sets = {j: place for place, j in enumerate(_subsets(columns, k))}
        fewer = {j: place for place, j in enumerate(_subsets(columns, k - 1))}
        dropped = np.array([[fewer[_without(j, p)] for j in sets] for p in range(k)])
        # Taking the other columns out of the first changes no minor, and avoids cancellation.
        column, other = entries if k == 1 else residuals[:, dropped[1]], residuals[:, dropped[0]]
        square = total(other**2)
        share = total(column * other) / jnp.where(square > 0, square, 1.0)
        residuals = column - share[None] * other
        # Rounding moves each column a little, which moves a minor by at most this.
        errors = noise * total(lengths[np.array(list(sets)).T] * (volumes + errors)[dropped])
        volumes = jnp.sqrt(total(residuals**2)) * volumes[dropped[0]]
        # Laplace's expansion along the first column.
        cells = np.array([[i[p] * len(sets) + sets[j] for i, j in level] for p in range(k + 1)])
        rests = np.array([[smaller[_without(i, p), j[1:]] for i, j in level] for p in range(k + 1)])
        signs = (-1.0) ** np.arange(k + 1)[:, None, None]
        minors = total(signs * residuals.reshape(-1, games)[cells] * minors[rests])
        levels.append(jnp.where(jnp.abs(minors) > errors[cells[0] % len(sets)], minors, 0.0))
    return jnp.concatenate(levels)


@functools.cache
def _conditions(rows: int, columns: int, swapped: bool) -> tuple[Int[np.ndarray, "..."], ...]:
    """For each pair of supports, the minors and signs of the probabilities of its columns, which
    come first, and of the losses of the rows outside it; and each column's place among those."""
    places = _minor_places(rows, columns)
    offsets = np.cumsum([0, *map(len, places)])
    minors, signs, positions = [], [], []
    for k in range(1, min(rows, columns) + 1):
        pairs = list(itertools.product(_subsets(rows, k), _subsets(columns, k)))
        for i, j in sorted(pairs, key=lambda pair: pair[::-1]) if swapped else pairs:
            terms = [(offsets[k - 1] + places[k - 1][i, _without(j, p)], p) for p in range(k)]
            for row in sorted(set(range(rows)) - set(i)):
                wider = tuple(sorted((*i, row)))
                terms.append((offsets[k] + places[k][wider, j], wider.index(row) + 1))
            minors.append([place for place, _ in terms])
            signs.append([(-1) ** swaps for _, swaps in terms])
            positions.append([j.index(c) if c in j else -1 for c in range(columns)])
    return np.array(minors).T, np.array(signs).T, np.array(positions).T


class _Side:
    """The mixtures of one player that make the other indifferent, for every pair of supports."""

    def __init__(self, payoffs: Float[Array, "rows columns games"], swapped: bool) -> None:
        self.minors = _minors(payoffs)
        self.places, self.signs, self.positions = _conditions(*payoffs.shape[:2], swapped)

    def judge(self) -> tuple[Bool[Array, "supports games"], Bool[Array, " games"]]:
        """Where the mixture is valid and leaves no better reply, and whether any such has ties."""
        signs = jnp.sign(self.minors).astype(jnp.int8)[self.places]
        signs = signs * self.signs[:, :, None].astype(np.int8)
        is_probability = np.arange(len(signs))[:, None] <= self.positions.max(0)[None]
        regular = some((signs != 0) & is_probability[:, :, None])
        feasible = regular & (every(signs >= 0) | every(signs <= 0))
        return feasible, some(feasible & some(signs == 0))

    def mixtures(self, supports: Int[Array, "slots games"]) -> Float[Array, "columns slots games"]:
        """The mixtures of these supports."""
        places = np.take_along_axis(self.places, np.maximum(self.positions, 0), axis=0)
        places = np.where(self.positions < 0, len(self.minors), places)
        chosen = jnp.take(jnp.asarray(places, jnp.int32), supports, axis=1, mode="clip")
        sizes = jnp.take_along_axis(jnp.abs(self.minors)[None], chosen, axis=1, fill_value=0.0)
        return sizes / total(sizes)[None]


def solve(payoffs: Float[Array, "rows columns 2 games"]) -> Listed:
    """The equilibria, each as both players' probabilities, padded to one length."""
    rows, columns = payoffs.shape[:2]
    second = _Side(payoffs[:, :, 0], swapped=False)
    first = _Side(jnp.swapaxes(payoffs[:, :, 1], 0, 1), swapped=True)
    (first_valid, first_ties), (second_valid, second_ties) = first.judge(), second.judge()
    valid, slots = first_valid & second_valid, count_slots(rows, columns)
    supports = batches.first_found(valid, slots + 1)
    found = supports < len(valid)
    padded = [
        jnp.pad(side.mixtures(supports[:slots]), ((0, max(rows, columns) - size), (0, 0), (0, 0)))
        for side, size in ((first, rows), (second, columns))
    ]
    points = jnp.swapaxes(jnp.concatenate(padded), 0, 1)
    # Without ties the game is nondegenerate, so every equilibrium has supports of equal size.
    return batches.tidied(Listed(points, found[:slots], first_ties | second_ties | found[slots]))
