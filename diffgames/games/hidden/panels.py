"""A sample as a mixture reads it, and its likelihood: in each unit, a sum over the types."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float, Int

from diffgames.data import INTERCEPT, Market, Markets
from diffgames.data.units import Units
from diffgames.equilibria.markov import long_run
from diffgames.games import mixture
from diffgames.games.dynamic import kinds, solved
from diffgames.games.hidden import filters
from diffgames.games.hidden.types import with_one
from diffgames.games.pools import Pools
from diffgames.numerics import without_derivatives

if TYPE_CHECKING:
    from diffgames.games.hidden.game import Mixture

Gains = Float[Array, "types kinds states deciders acting"] | None  # None in a static game
Each = Float[Array, " markets"]
ByType = Float[Array, "markets types"]

AT_ONCE = 2**20  # rows times types times directions, which bounds the working memory
STATIC_ROW = 2  # which solves a game, and so takes as much memory as so many that look one up
IMPOSSIBLE = -1e4  # for a log-likelihood of minus infinity, which would have no derivatives
RAREST = 1e-12  # a long-run probability below which only rounding tells types apart


class Cells(NamedTuple):
    """A dynamic game's rows that differ in kind, state or actions, and each row's place there."""

    pools: Pools
    places: Int[Array, "cells players"]  # in a flat table by kind, state, decider and action
    available: Float[Array, "cells players"]
    of_rows: Int[Array, " markets"]


class Tables(NamedTuple):
    """A dynamic game's log probabilities: of each action, and if needed of each state."""

    logs: Float[Array, "types kinds states deciders actions"]
    long_run: Float[Array, "types kinds states"] | None


class _Type(NamedTuple):
    """What one type adds to the parameters and to its odds, and in a dynamic game its tables."""

    value: Float[Array, " directions"]
    slopes: Float[Array, " variables"]
    logs: Float[Array, " cells"] | None = None
    long_run: Float[Array, "kinds states"] | None = None


class Panel(NamedTuple):
    """All that does not depend on the parameters."""

    markets: Markets
    units: Units
    variables: Float[Array, "markets variables"]
    cells: Cells | None
    directions: int = 1  # of the derivatives that will be taken

    @classmethod
    def of(cls, game: Mixture, markets: Markets) -> Self:
        """These markets' panel. What happened in a gap is unknown, and yet moved the state that
        follows it, so in a dynamic game a market then begins again."""
        cells = _cells(game, markets) if game.is_dynamic else None
        units = Units.of(markets, unbroken=game.is_dynamic)
        return cls(markets, units, game.odds_variables(markets.rows()), cells)

    # The equilibria of a dynamic game.

    def _pools(self, game: Mixture) -> Pools:
        assert self.cells is not None
        return game.seen.widened(self.cells.pools, jnp.zeros(1, int))

    def played(self, game: Mixture) -> Gains:
        """Those that it plays, with no derivatives."""
        if self.cells is None:
            return None
        return game.seen.by_type(self._pools(game).map(game.seen.pool_equilibrium).gains)

    def at_anchor(self, game: Mixture) -> Gains:
        """The same with no search, at the parameters of its anchor."""
        if self.cells is None:
            return None
        return game.seen.by_type(self._pools(game).map(game.seen.anchored_gains))

    def anchored(self, game: Mixture, gains: Gains) -> Mixture:
        """The game that plays the equilibria nearest these."""
        if gains is None:
            return game
        frozen = without_derivatives(game)
        return game.following(
            frozen.seen.anchored(self._pools(frozen), frozen.seen.together(gains))
        )

    def tables(self, game: Mixture, gains: Gains) -> Tables | None:
        """What the likelihood needs of these equilibria, with derivatives."""
        if gains is None:
            return None
        seen = game.seen

        def of_kind(market: Market, gains: Array) -> Tables:
            problem = seen.pool_problem(market)
            gains = problem.attached(gains, problem.inverse(gains))
            if game.initial != "stationary":
                return Tables(solved.logs(problem, gains), None)
            law = long_run.settled(problem, gains, jnp.full(problem.shape[:2], 1 / len(gains)))
            return Tables(
                solved.logs(problem, gains), jnp.log(jnp.maximum(law.ravel(), 0.0) + RAREST)
            )

        return jax.tree.map(seen.by_type, self._pools(game).map(of_kind, seen.together(gains)))

    # The likelihood.

    def _types(self, game: Mixture, tables: Tables | None) -> _Type:
        types = _Type(jnp.asarray(game.types.values), game.types.slopes)
        if tables is None or self.cells is None:
            return types
        logs, law = tables
        each = logs.reshape(len(logs), -1)[:, self.cells.places] * self.cells.available[None]
        return types._replace(logs=each.sum(2), long_run=law)

    def _of_types(self, game: Mixture, types: _Type) -> tuple[Array, Float[Array, "types markets"]]:
        """In each row: their log weights if a unit begins there, and the row's log-likelihoods."""
        varies = set(game.types.variables) - {INTERCEPT}
        weights = types.slopes @ with_one(self.variables if varies else self.variables[:1]).T
        if self.cells is not None and types.logs is not None:
            pools, logs = self.cells.pools, types.logs[:, self.cells.of_rows]
            if types.long_run is not None:
                weights += types.long_run[:, pools.kind, pools.state[:, 0]]
            return weights, logs

        def of_type(value: Float[Array, " directions"]) -> Each:
            return game.shifted(value).row_log_likelihoods(self.markets, game.counting)

        logs = jax.lax.map(of_type, types.value)
        return weights, jnp.where(jnp.isneginf(logs), IMPOSSIBLE, logs)

    def by_type(self, game: Mixture, tables: Tables | None) -> tuple[ByType, ByType]:
        """Each type's probability in a unit's first row, and each row's log-likelihood under it."""
        weights, logs = self._of_types(game, self._types(game, tables))
        return jnp.broadcast_to(_positive(jax.nn.softmax(weights, axis=0)), logs.shape).T, logs.T

    def log_likelihoods(self, game: Mixture, gains: Gains) -> Each:
        """Each unit's, in its first row."""
        tables = self.tables(game, gains)
        if (stay := game.types.stay) is not None:
            return filters.log_likelihoods(self.units, *self.by_type(game, tables), stay)

        def of_types(types: _Type) -> tuple[Array, Array]:
            weights, logs = self._of_types(game, types)
            return weights, jax.vmap(self.units.totals)(logs)

        at_once = self.side_by_side(game)[0]
        return mixture.log_mean_in_groups(of_types, self._types(game, tables), at_once)

    def side_by_side(self, game: Mixture) -> tuple[int, int]:
        """How many types, and how many directions of a derivative, to hold at once.

        Fewer directions would solve the same games again, so the types give way first.
        """
        room = AT_ONCE // (self.markets.n_markets * (STATIC_ROW if self.cells is None else 1))
        types = game.types.size
        if game.types.stay is None:
            types = max(1, min(types, mixture.GROUP, room // self.directions))
        return types, max(1, room // types)

    def ahead(self, game: Mixture, first: ByType, logs: ByType) -> ByType:
        """Each type's probability in each row, given the market's earlier periods."""
        if (stay := game.types.stay) is not None:
            return filters.ahead(self.units, first, logs, stay)
        return jax.nn.softmax(jnp.log(first)[self.units.head] + self.units.earlier(logs), axis=1)

    def given_earlier(self, game: Mixture, first: ByType, logs: ByType) -> Each:
        """Each row's log-likelihood, given those periods."""
        return logsumexp(jnp.log(_positive(self.ahead(game, first, logs))) + logs, axis=1)

    def posterior(self, game: Mixture, gains: Gains) -> ByType:
        """Each type's probability in each row, given all the market's periods."""
        first, logs = self.by_type(game, self.tables(game, gains))
        if (stay := game.types.stay) is not None:
            return filters.smoothed(self.units, first, logs, stay).posterior
        return jax.nn.softmax(jnp.log(first) + self.units.totals(logs), axis=1)[self.units.head]


def _positive(chances: ByType) -> ByType:
    """So that their logs have two finite derivatives."""
    return chances + float(jnp.finfo(chances.dtype).tiny) ** 0.4


def _cells(game: Mixture, markets: Markets) -> Cells:
    pools, states = game.seen.game.pools(markets.rows()), game.seen.states
    seating, (size, n_players) = states.seating, (states.n_actions, markets.n_players)
    state = (pools.kind[:, None] * pools.n_states + pools.state) * seating.deciders
    places = (state + np.arange(n_players)[None] % seating.deciders) * size + markets.actions
    patterns = seating.n_last * size**n_players
    if states.alike:  # whose order does not matter
        places, moves = jnp.sort(places, axis=1), size ** (1 + states.last_actions)
        patterns = math.comb(n_players + moves - 1, n_players)
    room = pools.n_kinds * pools.n_states // seating.n_last * patterns
    firsts = of_rows = jnp.arange(markets.n_markets)
    if room < markets.n_markets:
        firsts, of_rows, _ = kinds.grouped({"": places}, room)
    return Cells(pools, places[firsts], 1.0 * jnp.asarray(markets.available)[firsts], of_rows)
