"""Derivatives by way of each market's few linear indices.

A payoff with a hundred terms still gives a market one number per player. So autodiff runs in those
numbers and in the remaining parameters, and the chain rule to the terms is a product of matrices.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from diffgames.data import Market
from diffgames.estimators.unknowns import Unknowns
from diffgames.numerics import blank_result
from diffgames.numerics.objectives import Params
from diffgames.parameters import Parametric, replaced

if TYPE_CHECKING:
    from diffgames.games import AbstractGame

MOST_INDICES = 8  # of one part; the chain rule's cost grows with their square
MOST_KEPT = 4_000_000  # numbers in the designs; more are worked out a block at a time

Designs = list[list[Float[Array, "markets coefficients"]]]  # for each index of each part
# From a game and its rows: a total, values with markets as their last axis, and anything else.
Function = Callable[[Any, Market], tuple[Float[Array, ""], tuple[Float[Array, "... markets"], Any]]]


class Rows(NamedTuple):
    """Markets, and what each part's coefficients multiply in them if that is kept."""

    markets: Market
    designs: Designs | None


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


class Indices(NamedTuple):
    """A game's free parameters, split into coefficients of indices and `others`."""

    unknowns: Unknowns
    parts: tuple[_Part, ...]
    others: Int[np.ndarray, " others"]

    @classmethod
    def of(cls, unknowns: Unknowns, rows: Market) -> Self:
        """The split. A part counts if it has more free coefficients than indices."""
        game, parts, stop = unknowns.game, [], 0
        among_all = {name: k for k, name in enumerate(game.param_names())}
        among_free = {name: k for k, name in enumerate(unknowns.names)}
        # A user's game may change a market's terms, and a user's part may read its coefficients.
        # A game with states reads the terms of states that no row is in.
        by_row = game.is_plain and not game.is_dynamic
        for field, part in vars(game).items() if by_row else ():
            plain = isinstance(part, Parametric) and part.is_plain
            if not (plain and (own := part.linear_indices())):
                continue
            names, designs, _ = own
            size = len(jax.eval_shape(lambda rows, designs=designs: designs(rows), rows))
            free = [k for k, name in enumerate(names) if name in among_free]
            if size < len(free) and size <= MOST_INDICES:
                places = [among_all[n] for n in names], free, [among_free[names[k]] for k in free]
                parts.append(_Part(field, slice(stop, stop := stop + size), *map(np.array, places)))
        taken = [place for part in parts for place in part.among_free]
        return cls(unknowns, tuple(parts), np.setdiff1d(np.arange(len(among_free)), taken))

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

    def _designs(self, rows: Rows) -> Designs:
        parts = [getattr(self.unknowns.game, part.field) for part in self.parts]
        return rows.designs or [part.linear_indices().designs(rows.markets) for part in parts]

    def _at(self, params: Params, rows: Rows) -> Float[Array, "indices markets"]:
        vector = jnp.asarray(self.unknowns.game_at(params).param_vector())
        pairs = zip(self.parts, self._designs(rows), strict=True)
        sums = [x @ vector[part.among_all] for part, own in pairs for x in own]
        return jnp.stack(sums) if sums else jnp.zeros((0, len(rows.markets.actions)))

    def evaluate(
        self, function: Callable[[AbstractGame, Market], Any], params: Params, rows: Rows
    ) -> PyTree:
        """`function(game, rows)` alone."""
        game = self.unknowns.game_at(params)
        return function(*self._reading(game, rows.markets, self._at(params, rows)))

    def expand(self, function: Function, params: Params, rows: Rows) -> Expansion:
        """The function and its derivatives in the free parameters."""
        indices, designs, size = self._at(params, rows), self._designs(rows), self.n_indices

        def total(indices: Array, others: Array) -> PyTree:
            game = self.unknowns.game_at(params.at[self.others].set(others))
            return function(*self._reading(game, rows.markets, indices))

        def slope(*point: Array) -> PyTree:
            (value, (each, aux)), gradient = jax.value_and_grad(total, (0, 1), has_aux=True)(*point)
            return (gradient, each), (value, gradient, aux)

        # Markets do not interact, so one direction moves an index in all of them at once.
        def along(direction: Array) -> PyTree:
            change = jnp.broadcast_to(direction[:size, None], indices.shape), direction[size:]
            return jax.jvp(slope, (indices, params[self.others]), change, has_aux=True)[1:]

        directions = jnp.eye(size + len(self.others), dtype=indices.dtype)
        (curvature, slopes), (value, gradient, aux) = jax.vmap(along, out_axes=(0, None))(
            directions
        )
        if not self.parts:
            return Expansion(value, gradient[1], curvature[1], slopes, aux)

        def chain() -> Expansion:
            return Expansion(value, *self._in_params(gradient, curvature, designs), slopes, None)

        # A branch makes XLA store the markets' derivatives, not work them out for each coefficient.
        return jax.lax.cond(
            jnp.isnan(value), lambda: blank_result(chain, fill=jnp.nan), chain
        )._replace(value=value, aux=aux)

    def chained(
        self, slopes: Float[Array, "directions ... markets"], rows: Rows
    ) -> Float[Array, "... markets params"]:
        """Derivatives in each index and each other parameter, as derivatives in the parameters."""
        others, designs = jnp.moveaxis(slopes[self.n_indices :], 0, -1), self._designs(rows)
        return self._ordered(jnp.concatenate([*self._through(slopes, designs), others], axis=-1))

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
        places = np.concatenate([*(part.among_free for part in self.parts), self.others])
        return values if np.all(np.diff(places) > 0) else values[..., np.argsort(places)]

    def _free(self, designs: Designs) -> list[list[tuple[int, Array]]]:
        """For each part, each index's number and the design of the free coefficients."""
        return [
            [
                (k, x if len(part.free) == x.shape[1] else x[:, part.free])
                for k, x in enumerate(own, part.indices.start)
            ]
            for part, own in zip(self.parts, designs, strict=True)
        ]

    def _through(self, slopes: Array, designs: Designs) -> list[Any]:
        """Each part's share of `chained`. Written out, the sum over indices stays in one loop."""
        return [
            sum(
                jnp.broadcast_to(x, (*slopes.shape[1:], x.shape[1])) * slopes[k][..., None]
                for k, x in own
            )
            for own in self._free(designs)
        ]

    def _in_params(
        self, gradient: tuple[Array, Array], curvature: tuple[Array, Array], designs: Designs
    ) -> tuple[Params, Float[Array, "params params"]]:
        """The gradient and the Hessian, from those in the indices and in the other parameters."""
        size, free = self.n_indices, self._free(designs)

        def summed(columns: Sequence[Array] | Array) -> Array:
            """The sum over markets and indices of each design times that index's columns."""
            return jnp.concatenate([sum(x.T @ columns[k] for k, x in own) for own in free])

        through = [self._through(curvature[0][:, k], designs) for k in range(size)]
        own = jnp.concatenate([summed(columns) for columns in zip(*through, strict=True)], axis=1)
        edge = summed([curvature[0][size:, k].T for k in range(size)])
        hessian = jnp.block([[own, edge], [edge.T, curvature[1][size:]]])
        whole = jnp.concatenate([summed(gradient[0]), gradient[1]])
        return self._ordered(whole), self._ordered(self._ordered(hessian).T)
