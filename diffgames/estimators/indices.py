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
from diffgames.numerics.objectives import Params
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
        block = blocks.BLOCK if together is None else None
        return cls(unknowns, tuple(parts), np.array(others, int), order, block)

    @property
    def n_indices(self) -> int:
        """How many each market has."""
        return self.parts[-1].indices.stop if self.parts else 0

    @property
    def saving(self) -> float:
        """How many times fewer directions autodiff takes than there are parameters."""
        return len(self.unknowns.names) / (self.n_indices + len(self.others)) if self.parts else 1.0

    def prepared(self, rows: Market) -> Rows:
        """The rows with their designs, unless those would take too much memory."""
        size = len(rows.actions) * sum(len(p.among_all) * self.n_indices for p in self.parts)
        return Rows(rows, self._designs(Rows(rows, None)) if size <= MOST_KEPT else None)

    def _designs(self, rows: Rows) -> list[Design]:
        if rows.designs is not None:
            return rows.designs
        parts = (getattr(self.unknowns.game, part.field) for part in self.parts)
        found = [driver.run(part.linear_indices().designs, rows.markets) for part in parts]
        # NumPy is fastest with one array, which lies in memory along the markets.
        return (
            [cast(Design, np.array([x.T for x in own]).mT) for own in found]
            if in_numpy()
            else found
        )

    def _at(self, params: Params, rows: Rows) -> Float[Array, "indices markets"]:
        vector = self.unknowns.vector_at(params)
        pairs = zip(self.parts, self._designs(rows), strict=True)
        sums = [x @ vector[part.among_all] for part, own in pairs for x in own]
        return xp.stack(sums) if sums else xp.zeros((0, len(rows.markets.actions)))

    def by_the_rest(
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

    def expand(self, function: Function, params: Params, rows: Rows, *given: PyTree) -> Expansion:
        """`function(game, rows, *given)` and its derivatives in the free parameters."""
        rows = rows._replace(designs=self._designs(rows))
        data = self.unknowns, function, rows.markets, given
        found = driver.run(_in_indices, *data, params, self._at(params, rows), hopeful=True)
        value, slope, curvature, slopes, aux = found
        if not self.parts:
            return Expansion(value, slope[1], curvature[1], slopes, aux)

        def chain() -> tuple[Params, Float[Array, "params params"]]:
            return self._in_params(slope, curvature, self._designs(rows))

        # A branch makes XLA store the markets' derivatives, not work them out for each coefficient.
        lost = functools.partial(blank_result, chain, fill=np.nan)
        gradient, hessian = chain() if in_numpy() else jax.lax.cond(jnp.isnan(value), lost, chain)
        return Expansion(value, gradient, hessian, slopes, aux)

    def chained(
        self, slopes: Float[Array, "directions ... markets"], rows: Rows
    ) -> Float[Array, "... markets params"]:
        """Derivatives in each index and each other parameter, as derivatives in the parameters."""
        own = [_through(slopes[part.indices], x) for part, x in self._free(self._designs(rows))]
        others = xp.moveaxis(slopes[self.n_indices :], 0, -1)
        return self._ordered(xp.concatenate([*own, others], axis=-1))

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

    def _free(self, designs: list[Design]) -> list[tuple[_Part, Design]]:
        """Each part, with the design of its free coefficients."""
        return [
            (part, own if len(part.free) == len(part.among_all) else [x[:, part.free] for x in own])
            for part, own in zip(self.parts, designs, strict=True)
        ]

    def _in_params(
        self, gradient: tuple[Array, Array], curvature: tuple[Array, Array], designs: list[Design]
    ) -> tuple[Params, Float[Array, "params params"]]:
        """The gradient and the Hessian, from those in the indices and in the other parameters."""
        size, free = self.n_indices, self._free(designs)

        def summed(columns: Sequence[Array] | Array) -> Array:
            """The sum over markets and indices of each design times that index's columns."""
            pairs = (zip(own, columns[part.indices], strict=True) for part, own in free)
            return xp.concatenate([sum(x.T @ y for x, y in own) for own in pairs])

        bends = curvature[0].swapaxes(0, 1)
        own = [summed([_through(x[part.indices], design) for x in bends]) for part, design in free]
        edge = summed([x[size:].T for x in bends])
        rows = [*own, edge], [edge.T, curvature[1][size:]]
        hessian = xp.concatenate([xp.concatenate(row, axis=1) for row in rows])
        whole = xp.concatenate([summed(gradient[0]), gradient[1]])
        return self._ordered(whole), self._ordered(self._ordered(hessian).T)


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
        whole = jnp.concatenate([params[x.among_free] for x in split.parts] + [others])
        whole = split._ordered(whole)
        if any(len(part.rest) for part in split.parts):
            indices += split.by_the_rest(whole, params, rows)
        return function(*split._reading(unknowns.game_at(whole), rows, indices), *given)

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
