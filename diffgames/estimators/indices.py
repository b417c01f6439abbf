"""Derivatives by way of each market's few linear indices.

A payoff with a hundred terms still gives a market one number per player. So autodiff runs in those
numbers and in the remaining parameters, and the chain rule to the terms is a product of matrices.

Peers move each other, so there only the terms that a whole market shares go by way of an index.
Then a dummy for each market costs no linear solve of its own.
"""

from __future__ import annotations

import dataclasses
import functools
import operator
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from diffgames.arrays import in_numpy, xp
from diffgames.data import Market
from diffgames.data.peers import TOGETHER, Together
from diffgames.estimators.unknowns import Unknowns
from diffgames.numerics import blank_result, blocks, driver
from diffgames.numerics.levels import NO_LEVELS, Levels, Product
from diffgames.numerics.objectives import Params
from diffgames.numerics.sandwich import Square
from diffgames.parameters import Parametric, replaced

if TYPE_CHECKING:
    from diffgames.games import AbstractGame

MOST_INDICES = 8  # of one part; the chain rule's cost grows with their square
MOST_KEPT = 4_000_000  # numbers in the designs; more are worked out a block at a time

Design = Sequence[Float[Array, "markets coefficients"]]  # for each index of a part
# From a game, its rows and more: a total, values with markets last, and anything else.
Function = Callable[..., tuple[Float[Array, ""], tuple[Float[Array, "... markets"], PyTree]]]


class Rows(NamedTuple):
    """Markets, and what each part's coefficients multiply in them if that is kept."""

    markets: Market
    designs: list[Design] | None


class Expansion(NamedTuple):
    """A `Function` near one point. `slopes` are those of its values; see `Indices.chained`."""

    value: Float[Array, ""]
    gradient: Params
    hessian: Float[Array, "params params"]
    slopes: Float[Array, "directions ... markets"]
    aux: PyTree


class _Part(NamedTuple):
    """A field of the game that has indices, with the places of their coefficients."""

    field: str
    indices: slice
    among_all: Int[np.ndarray, " coefficients"]
    free: Int[np.ndarray, " free"]  # among the coefficients
    among_free: Int[np.ndarray, " free"]
    rest: Int[np.ndarray, " rest"]  # the coefficients that count among the other parameters


class Indices(NamedTuple):
    """A game's free parameters, split into coefficients of indices and `others`."""

    unknowns: Unknowns
    parts: tuple[_Part, ...]
    others: Int[np.ndarray, " others"]
    order: Int[np.ndarray, " params"] | None  # of the parts' coefficients and then the others
    block: int | None  # how many rows to take at once; None if they cannot be parted

    @classmethod
    def of(cls, unknowns: Unknowns, rows: Market) -> Self:
        """The split. A part counts if it has more free coefficients than indices."""
        game, parts, stop = unknowns.game, [], 0
        together = cast(Together | None, rows.columns.get(TOGETHER))
        among_all = {name: k for k, name in enumerate(game.param_names())}
        among_free = {name: k for k, name in enumerate(unknowns.names)}
        # A user's game may change a market's terms, and a user's part may read its coefficients.
        # A game with states reads the terms of states that no row is in.
        by_row = game.is_plain and not game.is_dynamic
        for field, part in vars(game).items() if by_row else ():
            plain = isinstance(part, Parametric) and part.is_plain
            if not (plain and (own := part.linear_indices())):
                continue
            names, size, *_ = own
            shared = set(names) if together is None else own.through(together.common)
            free, rest = (
                [k for k, name in enumerate(names) if name in among_free and (name in shared) == x]
                for x in (True, False)
            )
            if size < len(free) and size <= MOST_INDICES:
                places = [among_all[n] for n in names], free, [among_free[names[k]] for k in free]
                arrays = (np.array(each, int) for each in (*places, rest))
                parts.append(_Part(field, slice(stop, stop := stop + size), *arrays))
        taken = [place for part in parts for place in part.among_free]
        others = sorted({*among_free.values()} - {*taken})
        order = None if taken + others == sorted(taken + others) else np.argsort(taken + others)
        split = cls(unknowns, tuple(parts), np.array(others, int), order, None)
        return split._replace(block=split.levels(rows).block) if together is None else split

    def levels(self, rows: Market, part: _Part | None = None) -> Levels:
        """Those of a part, or of the first. Only that may have any."""
        if not self.parts:
            return NO_LEVELS
        return getattr(self.unknowns.game, (part or self.parts[0]).field).levels_in(rows)

    @property
    def n_indices(self) -> int:
        """How many each market has."""
        return self.parts[-1].indices.stop if self.parts else 0

    @property
    def saving(self) -> float:
        """How many times fewer directions autodiff takes than there are parameters."""
        return len(self.unknowns.names) / (self.n_indices + len(self.others)) if self.parts else 1.0

    def prepared(self, rows: Market) -> Rows:
        """The rows with their designs, unless those take much memory or NumPy must cut them."""
        width = sum(len(self.levels(rows, p).kept(p.among_all)) for p in self.parts)
        n = len(rows.actions)
        kept = n * width * self.n_indices <= MOST_KEPT and not (in_numpy() and n > blocks.BLOCK)
        return Rows(rows, self._designs(Rows(rows, None)) if kept else None)

    def _designs(self, rows: Rows) -> list[Design]:
        if rows.designs is not None:
            return rows.designs
        parts = (getattr(self.unknowns.game, part.field) for part in self.parts)
        found = [driver.run(part.linear_indices().designs, rows.markets) for part in parts]
        return [_packed(own) if in_numpy() else list(own) for own in found]

    def _at(self, params: Params, rows: Rows) -> Float[Array, "indices markets"]:
        vector = self.unknowns.vector_at(params)
        pairs = zip(self.parts, self._designs(rows), strict=True)
        times = {part.field: self.levels(rows.markets, part).times for part in self.parts}
        sums = [times[part.field](x, vector[part.among_all]) for part, own in pairs for x in own]
        return xp.stack(sums) if sums else xp.zeros((0, len(rows.markets.actions)))

    def _by_the_rest(
        self, params: Params, origin: Params, rows: Market
    ) -> Float[Array, "indices markets"]:
        """How far the coefficients that are no part of an index's design have moved each index."""
        step = self.unknowns.vector_at(params) - self.unknowns.vector_at(origin)
        pairs = zip(self.parts, self._designs(Rows(rows, None)), strict=True)
        return jnp.stack(
            [x[:, p.rest] @ step[p.among_all[p.rest]] for p, own in pairs for x in own]
        )

    def evaluate(
        self, function: Callable[[AbstractGame, Market], PyTree], params: Params, rows: Rows
    ) -> PyTree:
        """`function(game, rows)` alone."""
        game = self.unknowns.game_at(params)
        return function(*self._reading(game, rows.markets, self._at(params, rows)))

    def linearised(
        self, function: Callable[[AbstractGame, Market], Array], params: Params, rows: Rows
    ) -> tuple[Float[Array, "... markets"], Float[Array, "... markets params"]]:
        """`function(game, rows)` and its first derivatives. It must be traced."""

        def moved(direction: Array) -> Array:
            others = params[self.others] + direction[size:]
            return function(*self.moved(params, rows.markets, at + direction[:size, None], others))

        at, size = self._at(params, rows), self.n_indices
        zeros = jnp.zeros(size + len(self.others), params.dtype)
        slopes, values = jax.jacfwd(lambda x: (moved(x),) * 2, has_aux=True)(zeros)
        return values, self.chained(jnp.moveaxis(slopes, -1, 0), rows)

    def moved(
        self, params: Params, rows: Market, indices: Float[Array, "indices markets"], others: Array
    ) -> tuple[AbstractGame, Market]:
        """The game and the rows that have these indices and other parameters."""
        whole = self._ordered(
            jnp.concatenate([params[x.among_free] for x in self.parts] + [others])
        )
        if any(len(part.rest) for part in self.parts):
            indices += self._by_the_rest(whole, params, rows)
        return self._reading(self.unknowns.game_at(whole), rows, indices)

    def expand(self, function: Function, params: Params, rows: Rows, *given: PyTree) -> Expansion:
        """`function(game, rows, *given)` and its derivatives in the free parameters."""
        rows = rows._replace(designs=self._designs(rows))
        data = self.unknowns, function, rows.markets, given
        found = driver.run(_in_indices, *data, params, self._at(params, rows), hopeful=True)
        value, slope, curvature, slopes, aux = found
        if not self.parts:
            return Expansion(value, slope[1], curvature[1], slopes, aux)

        def chain() -> tuple[Params, Float[Array, "params params"]]:
            return self._in_params(slope, curvature, rows)

        # A branch makes XLA store the markets' derivatives, not work them out for each coefficient.
        lost = functools.partial(blank_result, chain, fill=np.nan)
        gradient, hessian = chain() if in_numpy() else jax.lax.cond(jnp.isnan(value), lost, chain)
        return Expansion(value, gradient, hessian, slopes, aux)

    def chained(
        self, slopes: Float[Array, "directions ... markets"], rows: Rows
    ) -> Float[Array, "... markets params"]:
        """Derivatives in each index and each other parameter, as derivatives in the parameters."""
        return self._ordered(self._compact(slopes, rows))

    def _compact(self, slopes: Array, rows: Rows) -> Float[Array, "... markets columns"]:
        own = [_through(slopes[part.indices], x) for part, x, _ in self._free(rows)]
        return xp.concatenate([*own, xp.moveaxis(slopes[self.n_indices :], 0, -1)], axis=-1)

    def outer(
        self, slopes: Float[Array, "directions markets"], rows: Rows, mass: Float[Array, " markets"]
    ) -> Float[Array, "params params"]:
        """The weighted sum of the outer products of `chained` slopes."""
        scores, levels = self._compact(slopes, rows), self.levels(rows.markets)
        found = levels.cross([(scores.T * mass[None]).T], [scores], levels)
        return self._ordered(self._ordered(found).T)

    def times(
        self, slopes: Float[Array, "directions markets"], rows: Rows, matrix: Square
    ) -> Float[Array, "markets params"] | Product:
        """`chained` slopes times a matrix. Where there are levels, that is left to be done."""
        matrix = matrix if self.order is None else matrix[np.argsort(self.order)]
        scores, levels = self._compact(slopes, rows), self.levels(rows.markets)
        return Product(scores, *levels, matrix) if levels.number else scores @ matrix

    def _reading(
        self, game: AbstractGame, rows: Market, indices: Array
    ) -> tuple[AbstractGame, Market]:
        """The game whose parts read their indices from the rows, and those rows."""
        readers = {
            p.field: getattr(game, p.field).linear_indices().reading(f"<{p.field}>")
            for p in self.parts
        }
        columns = {f"<{part.field}>": indices[part.indices].T for part in self.parts}
        return replaced(game, **readers), dataclasses.replace(rows, columns=rows.columns | columns)

    def _ordered(self, values: Float[Array, "... params"]) -> Float[Array, "... params"]:
        """From the parts' coefficients and then the others, to the parameters' own order."""
        return values if self.order is None else values[..., self.order]

    def _free(self, rows: Rows) -> list[tuple[_Part, Design, Levels]]:
        """Each part, with the design of its free coefficients."""
        found = []
        for part, own in zip(self.parts, self._designs(rows), strict=True):
            levels = self.levels(rows.markets, part)
            if len(part.free) < len(part.among_all):
                own = [x[:, levels.kept(part.free)] for x in own]
            found.append((part, own, levels))
        return found

    def _in_params(
        self, gradient: tuple[Array, Array], curvature: tuple[Array, Array], rows: Rows
    ) -> tuple[Params, Float[Array, "params params"]]:
        """The gradient and the Hessian, from those in the indices and in the other parameters."""
        size, free = self.n_indices, self._free(rows)

        def summed(columns: Sequence[Array] | Array, theirs: Levels = NO_LEVELS) -> Array:
            """The sum over markets and indices of each design times that index's columns."""
            return xp.concatenate([x.cross(own, columns[p.indices], theirs) for p, own, x in free])

        bends = curvature[0].swapaxes(0, 1)
        own = [summed([_through(x[p.indices], own) for x in bends], y) for p, own, y in free]
        edge = summed([x[size:].T for x in bends])
        halves = [*own, edge], [edge.T, curvature[1][size:]]
        hessian = xp.concatenate([xp.concatenate(half, axis=1) for half in halves])
        whole = xp.concatenate([summed(gradient[0]), gradient[1]])
        return self._ordered(whole), self._ordered(self._ordered(hessian).T)


def _packed(design: Design) -> Design:
    """NumPy is fastest with one array, which lies in memory along the markets."""
    along = isinstance(design, np.ndarray) and design.strides[1] == design.itemsize
    return design if along else cast(Design, np.array([x.T for x in design]).mT)


def _through(
    slopes: Float[Array, "indices ... markets"], design: Design
) -> Float[Array, "... markets coefficients"]:
    """Derivatives in a part's indices, as derivatives in its coefficients."""
    if in_numpy():
        return xp.einsum("k...n,knp->...np", slopes, xp.asarray(design))
    # Written out, the sum over indices stays in one of XLA's loops.
    shape = (*slopes.shape[1:], design[0].shape[1])
    terms = (jnp.broadcast_to(x, shape) * y[..., None] for x, y in zip(design, slopes, strict=True))
    return functools.reduce(operator.add, terms)


def _in_indices(
    unknowns: Unknowns,
    function: Function,
    rows: Market,
    given: tuple[PyTree, ...],
    params: Params,
    indices: Float[Array, "indices markets"],
) -> tuple[Array, tuple[Array, Array], tuple[Array, Array], Array, PyTree]:
    """An `Expansion` whose derivatives are pairs: in the indices, and in the other parameters."""
    split, size = Indices.of(unknowns, rows), len(indices)

    def total(indices: Array, others: Array) -> PyTree:
        return function(*split.moved(params, rows, indices, others), *given)

    def slope(*point: Array) -> PyTree:
        (value, (each, aux)), gradient = jax.value_and_grad(total, (0, 1), has_aux=True)(*point)
        return (gradient, each), (value, gradient, aux)

    # Markets do not interact, so one direction moves an index in all of them at once.
    def change(direction: Array) -> tuple[Array, Array]:
        return jnp.broadcast_to(direction[:size, None], indices.shape), direction[size:]

    def along(direction: Array) -> PyTree:
        return jax.jvp(slope, point, change(direction), has_aux=True)[1:]

    point = indices, params[split.others]
    directions = jnp.eye(size + len(split.others), dtype=indices.dtype)
    if split.block is not None or not len(directions):
        (curvature, slopes), level = jax.vmap(along, out_axes=(0, None))(directions)
    else:  # all rows are held at once, so the directions take turns
        _, linear, level = jax.linearize(slope, *point, has_aux=True)
        curvature, slopes = blocks.map_tasks(lambda x: linear(*change(x)), directions)
    value, gradient, aux = level
    return value, gradient, curvature, slopes, aux
