"""A mixture's dynamic game as the players have it, who see the type.

A lasting type acts as an observed market type, and one that moves as more points of the state.
"""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from diffgames.data import Market
from diffgames.equilibria.markov import paths
from diffgames.equilibria.markov.problem import Markov, Moves
from diffgames.games.dynamic import anchors, kinds
from diffgames.games.dynamic.game import DynamicGame
from diffgames.games.dynamic.states import States
from diffgames.games.pools import Gains, Pools
from diffgames.numerics import without_derivatives

TYPE = "(type)"  # the column that holds a row's


class Seen(eqx.Module):
    """The `game` with each type's `vectors` of parameters. It solves as a `DynamicGame` does."""

    game: DynamicGame
    vectors: Float[Array, "types params"]
    stay: Float[Array, ""] | None
    anchor: anchors.Anchor | None
    __getattribute__ = object.__getattribute__  # as in `Parametric`

    @property
    def states(self) -> States:
        """Those of one type."""
        return self.game.states

    @property
    def moves(self) -> Moves | None:
        """Which position may follow which."""
        return self.game.moves

    @property
    def shape(self) -> tuple[int, int]:
        """How many types last, and how many levels the state has within each."""
        return (len(self.vectors), 1) if self.stay is None else (1, len(self.vectors))

    def pools(self, rows: Market) -> Pools:
        """Each row's kind and state, given its type."""
        return self.widened(self.game.pools(_bare(rows)), rows.columns[TYPE])

    def widened(self, pools: Pools, types: Int[Array, " #markets"]) -> Pools:
        """One type's pools, for rows of these types."""
        (lasting, levels), size = self.shape, pools.n_states
        examples = jax.tree.map(lambda leaf: jnp.concatenate([leaf] * lasting), pools.examples)
        return pools._replace(
            examples=_with_type(examples, jnp.repeat(jnp.arange(lasting), pools.n_kinds)),
            kind=types // levels * pools.n_kinds + pools.kind,
            state=(types % levels * size)[:, None] + pools.state,
            n_states=levels * size,
            at_once=max(1, pools.at_once // levels),
        )

    def by_type(self, values: Float[Array, "kinds states ..."]) -> Array:
        """Values in those pools, as `[types, kinds, states, ...]` in one type's."""
        (lasting, levels), rest = self.shape, values.shape[2:]
        apart = values.reshape(lasting, -1, levels, self.states.n_states, *rest)
        return jax.lax.collapse(apart.swapaxes(1, 2), 0, 2)

    def together(self, values: Float[Array, "types kinds states ..."]) -> Array:
        """The inverse of `by_type`."""
        apart = values.reshape(*self.shape, *values.shape[1:]).swapaxes(1, 2)
        return jax.lax.collapse(jax.lax.collapse(apart, 2, 4), 0, 2)

    def state_rows(self, market: Market) -> Market:
        """Such a market in each state."""
        rows = self.game.state_rows(_bare(market))
        return jax.tree.map(lambda leaf: jnp.concatenate([leaf] * self.shape[1]), rows)

    def pool_problem(self, market: Market) -> Markov:
        """The problem of markets of this one's kind."""

        def of(vector: Array) -> Markov:
            return self.game.with_vector(vector).pool_problem(_bare(market))

        if self.stay is None:
            return of(self.vectors[market.columns[TYPE]])
        flows = jax.vmap(lambda vector: of(vector).flows)(self.vectors)
        return self._with_levels(of(self.vectors[0]), flows)

    def _with_levels(self, problem: Markov, flows: Float[Array, "levels points ..."]) -> Markov:
        assert self.stay is not None
        moves = jnp.where(jnp.eye(len(flows)) > 0, self.stay, (1 - self.stay) / (len(flows) - 1))
        transition = jnp.kron(moves[None], problem.transition)
        return dataclasses.replace(
            problem, flows=jax.lax.collapse(flows, 0, 2), transition=transition
        )

    def _marks(self, rows: Market) -> kinds.Marks:
        # As a share of the types, the place of a node survives a finer rule.
        place = rows.columns[TYPE] // self.shape[1] / max(self.shape[0] - 1, 1)
        return self.game.marks_of(_bare(rows)) | {TYPE: place[..., None]}

    def _nearest(self, market: Market) -> tuple[Markov, Gains] | None:
        """The equilibrium to follow: its own, or else that of the game with one type."""
        if self.anchor is not None:
            return anchors.nearest(self.anchor, self._marks(market))
        if self.game.anchor.value is None:
            return None
        problem, gains = anchors.nearest(self.game.anchor.value, self._marks(market))
        if self.stay is not None:
            problem = self._with_levels(problem, jnp.stack([problem.flows] * self.shape[1]))
        return problem, jnp.concatenate([gains] * self.shape[1])

    def pool_equilibrium(self, market: Market) -> paths.Reached:
        """The equilibrium that it plays, with no derivatives; NaN if it has none."""
        own, market = without_derivatives((self, market))
        return anchors.played(own._nearest(market), own.pool_problem(market))

    def anchored_gains(self, market: Market) -> Gains:
        """The same with no search, at the parameters of its anchor."""
        nearest = self._nearest(market)
        assert nearest is not None
        return without_derivatives(nearest[1])

    def anchored(self, pools: Pools, gains: Gains) -> "Seen":
        """The game that plays the equilibria nearest these gains."""
        anchor = anchors.Anchor(self._marks(pools.examples), pools.map(self.pool_problem), gains)
        return dataclasses.replace(self, anchor=without_derivatives(anchor))

    def anchor_of(self, place: int) -> anchors.Anchor:
        """The part of its anchor that belongs to one lasting type."""
        assert self.anchor is not None
        own = jax.tree.map(lambda x: jnp.split(x, self.shape[0])[place], self.anchor)
        return own._replace(marks={name: x for name, x in own.marks.items() if name != TYPE})


def _with_type(rows: Market, types: Int[Array, "*markets"]) -> Market:
    return dataclasses.replace(rows, columns=rows.columns | {TYPE: types})


def _bare(rows: Market) -> Market:
    return dataclasses.replace(rows, columns={k: x for k, x in rows.columns.items() if k != TYPE})
