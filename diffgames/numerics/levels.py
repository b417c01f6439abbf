"""Products with a design whose first columns are mostly zeros, as a category's dummies are.

Those columns are kept in a few slots. In each row a slot holds one entry, and `places` says whose.
A product then costs about as much as with one more column, however many levels there are.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from diffgames.arrays import as_numpy, segment_sum, xp
from diffgames.numerics import blocks, cores

Compact = Float[Array, "rows columns"]  # the slots, and then the other columns
T = TypeVar("T", Array, "Product")

ALIGNMENT = 64  # bytes
CACHED, STRETCH = 256, 8192  # rows


class Levels(NamedTuple):
    """Which of the first `number` coefficients each slot multiplies."""

    places: Sequence[Int[Array, " rows"]]
    number: int

    @property
    def block(self) -> int:
        """So many rows at once that their work outweighs clearing a square of the levels."""
        return max(blocks.BLOCK, self.number**2 // 4)

    def kept(self, coefficients: Int[np.ndarray, " kept"]) -> Int[np.ndarray, " columns"]:
        """The columns of these coefficients, which include all the levels."""
        slots = len(self.places)
        return np.r_[:slots, coefficients[self.number :] - self.number + slots]

    def times(self, design: Compact, right: Float[Array, "params ..."]) -> Float[Array, "rows ..."]:
        """`design @ right`."""
        found = design[:, len(self.places) :] @ right[self.number :]
        for k, places in enumerate(self.places):
            own = right[places]
            own *= design[:, k].reshape(-1, *[1] * (right.ndim - 1))  # NumPy makes no copy
            found += own
        return found

    def cross(
        self,
        lefts: Sequence[Compact] | Array,
        rights: Sequence[Float[Array, "rows ..."]] | Array,
        theirs: "Levels | None" = None,
    ) -> Float[Array, "params ..."]:
        """The sum of each `left.T @ right`. If the rights have these same levels, it must be
        symmetric."""
        pairs, slots = list(zip(lefts, rights, strict=True)), len(self.places)
        if theirs is not None and theirs.number:
            if theirs is not self:
                return theirs.cross(rights, lefts).T
            side = self.cross(lefts, [right[:, slots:] for right in rights])
            column = xp.concatenate([self._corner(pairs), side[: self.number].T])
            return xp.concatenate([column, side], axis=1)

        def of_slot(k: int) -> Array:
            each = (x[:, k].reshape(*[1] * (y.ndim - 1), -1) * y.T for x, y in pairs)
            return segment_sum(sum(each, 0.0).T, self.places[k], self.number)  # type: ignore[union-attr]

        rest = xp.asarray(sum(x[:, slots:].T @ y for x, y in pairs))
        return xp.concatenate([sum(map(of_slot, range(slots))), rest]) if slots else rest

    def _corner(self, pairs: list[tuple[Array, Array]]) -> Float[Array, "levels levels"]:
        slots = list(np.ndindex(len(self.places), len(self.places)))
        values = xp.concatenate([sum(x[:, j] * y[:, k] for x, y in pairs) for j, k in slots])
        cells = xp.concatenate([self.places[j] * self.number + self.places[k] for j, k in slots])
        return segment_sum(values, cells, self.number**2).reshape(self.number, -1)

    def widened(self, design: Compact) -> Float[Array, "rows params"]:
        """The design with a column for each level."""
        size = self.number + design.shape[1] - len(self.places)
        return self.times(design, xp.eye(size, dtype=design.dtype)) if self.number else design


NO_LEVELS = Levels((), 0)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Product:
    """A design times a matrix, such as scores times an inverse Hessian, not yet multiplied out.

    With many levels, one pass over the whole costs more than a step of the search.
    """

    design: Compact
    places: Sequence[Int[Array, " rows"]]
    number: int = dataclasses.field(metadata={"static": True})
    matrix: Float[Array, "params columns"]

    def __getitem__(self, rows: slice | np.ndarray) -> "Product":
        return Product(self.design[rows], [x[rows] for x in self.places], self.number, self.matrix)

    def squared(self, weights: Float[Array, " rows"]) -> Float[Array, "columns columns"]:
        """The weighted sum of its rows' outer products."""
        levels = Levels(self.places, self.number)
        inner = levels.cross([weights[:, None] * self.design], [self.design], levels)
        return self.matrix.T @ inner @ self.matrix

    def multiplied(self) -> Float[Array, "rows columns"]:
        """The product."""
        return Levels(self.places, self.number).times(self.design, self.matrix)

    def whole(self) -> Float[np.ndarray, "rows columns"]:
        """The same in NumPy, written once, to memory that JAX can take with no copy."""
        own, (n, width) = as_numpy(self), (len(self.design), self.matrix.shape[1])
        room = np.empty(n * width + ALIGNMENT, own.matrix.dtype)
        found = room[-room.ctypes.data % ALIGNMENT // room.itemsize :][: n * width].reshape(n, -1)

        def fill(first: int) -> None:
            for begin in range(first, min(first + STRETCH, n), CACHED):
                found[begin : begin + CACHED] = own[begin : begin + CACHED].multiplied()

        # Most of the time goes to the system, for new pages, and all cores can ask for those.
        with cores.without_blas_threads():
            list(cores.in_order(fill, range(0, n, STRETCH), cores.count() if n > STRETCH else 1))
        return found


def by_rows(function: Callable[[Array], Array], values: T) -> T:
    """A matrix or a `Product`, with a function that multiplies each row by a number."""
    if isinstance(values, Product):
        return dataclasses.replace(values, design=function(values.design))
    return function(values)


def by_columns(function: Callable[[Array], Array], values: T) -> T:
    """The same, with one linear function of each row."""
    if isinstance(values, Product):
        return dataclasses.replace(values, matrix=function(values.matrix))
    return function(values)
