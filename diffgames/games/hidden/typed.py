"""A game with its types, and what follows from the game's own methods under each of them."""

from collections.abc import Callable, Mapping
from typing import ClassVar, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from diffgames.arrays import put, xp
from diffgames.data import INTERCEPT, Market, Markets
from diffgames.data.peers import SOLVED
from diffgames.equilibria.profiles import Values
from diffgames.games import validity
from diffgames.games.dynamic import futures
from diffgames.games.dynamic.game import DynamicGame
from diffgames.games.game import AbstractGame
from diffgames.games.hidden import directions, options
from diffgames.games.hidden.seen import TYPE, Seen
from diffgames.games.hidden.types import Types
from diffgames.games.hooks import Diagnostics
from diffgames.games.mixture import Mixed
from diffgames.games.pools import Pools, Stage
from diffgames.games.possible import Possible
from diffgames.inputs import DataError
from diffgames.numerics import driver
from diffgames.parameters import Known, replaced, with_parts
from diffgames.payoffs import AbstractPayoff

POSTERIOR = "(posterior)"  # the column in which markets hold it
# It has these only where its game has.
PASSED_ON = ("profits", "direct_probabilities", "possible_plays", "has_several", "assumed_rule")
PASSED_ON += ("outcome_names", "outcome_values", "separation", "solved_in")  # type: ignore[assignment]


class Typed(AbstractGame, plain=True):
    """The part of `Mixture` that joins no rows."""

    game: AbstractGame
    types: Types
    anchor: Known
    members: directions.Members = eqx.field(static=True)
    by: tuple[str, ...] = eqx.field(static=True)
    initial: str | None = eqx.field(static=True)
    counting: bool = eqx.field(static=True)  # whether it is fitted to the number who act alone
    checks_play: ClassVar[bool] = False

    # Its parameters: the game's, with the types' before any that come from the data alone.

    def _order(self) -> Int[np.ndarray, " params"]:
        own, size = len(self.game.param_names()), len(self.types.param_names())
        searched = own - len(self.staged_names())
        return np.r_[:searched, own : own + size, searched:own]

    def param_names(self) -> tuple[str, ...]:
        names = *self.game.param_names(), *self.types.param_names()
        return tuple(names[k] for k in self._order())

    def param_vector(self) -> Float[Array, " params"]:
        return super().param_vector()[self._order()]

    def with_vector(self, vector: Float[Array | np.ndarray, " params"]) -> Self:
        return super().with_vector(vector[np.argsort(self._order())])

    def param_bounds(self) -> Mapping[str, tuple[float | None, float | None]]:
        return {**self.game.param_bounds(), **self.types.bounds()}

    def deviation_names(self) -> tuple[str, ...]:
        return *self.game.deviation_names(), *self.types.deviation_names()

    def held_parts(self) -> list[object]:
        return [*with_parts(self.game), self.types]

    # Its types.

    def shifted(self, value: Float[Array, " directions"]) -> AbstractGame:
        """The game of a type that adds this in each direction."""
        game = directions.ready(self.game, self.members)
        return game.with_vector(directions.moved(game, self.members, value[None])[0])

    def odds_variables(self, rows: Market) -> Float[Array, "*markets variables"]:
        """What moves the types' odds, if a market begins in these rows."""
        found = {INTERCEPT: jnp.ones(rows.actions.shape[:-1])}
        if self.initial == "logit":
            states = self._dynamic.states
            point = states.grid.value.locate(rows.covariates, rows.available)[0]
            found |= {name: jnp.asarray(x)[point] for name, x in states.points.items()}
            if states.last_actions:
                found[options.INCUMBENTS] = 1.0 * jnp.sum(jnp.asarray(rows.previous) > 0, axis=-1)
        found |= {name: rows.column(name) for name in self.by}
        return jnp.stack([found[x] for x in (INTERCEPT, *self.types.variables)], axis=-1)[..., 1:]

    def _weights(self, rows: Market) -> Float[Array, "types *markets"]:
        if POSTERIOR in rows.columns:
            return rows.columns[POSTERIOR].T
        return jnp.exp(self.types.log_weights(self.odds_variables(rows)))

    # In one row of a static game.

    def _each(self, method: Callable[..., PyTree], *markets: Market | None) -> PyTree:
        """`method(game, *markets)` under each type, along a leading axis."""
        if self.is_dynamic:
            raise DataError(
                "This needs a static game: a dynamic mixture's rows depend on each other."
            )

        def of_type(own: tuple[Array, list[PyTree]]) -> PyTree:
            return method(self.shifted(own[0]), *map(_uninformed, markets, own[1]))

        solved = [each and each.columns.get(SOLVED) for each in markets]
        return jax.lax.map(of_type, (jnp.asarray(self.types.values), solved))

    def solved_in(
        self, markets: Markets, before: Markets | None = None, every: bool = False
    ) -> Markets:
        """Each row gets what it must know under each type."""
        if markets.peers is None:
            return markets

        def of_type(own: tuple[Array, PyTree]) -> PyTree:
            given = _uninformed(markets), _uninformed(before, own[1])
            return self.shifted(own[0]).solved_in(*given, every).columns[SOLVED]

        held = before and _swapped(before.columns[SOLVED])
        found = jax.lax.map(of_type, (jnp.asarray(self.types.values), held))
        return markets._replace(columns=markets.columns | {SOLVED: _swapped(found)})

    def _mean(self, method: Callable[..., PyTree], market: Market, *more: Market) -> PyTree:
        each, weights = self._each(method, market, *more), self._weights(market)
        return jax.tree.map(lambda values: Mixed(weights, values).mean(), each)

    def play(self, market: Market) -> Float[Array, "*profiles"]:
        return self._mean(validity.checked_play, market)

    def play_marginals(self, market: Market) -> tuple[Values, Float[Array, " numbers"]]:
        return self._mean(type(self.game).play_marginals, market)

    def profits(self, market: Market) -> Float[Array, " players"]:
        return self._mean(type(self.game).profits, market)

    def direct_probabilities(self, market: Market, changed: Market) -> Values:
        return self._mean(type(self.game).direct_probabilities, market, changed)

    def outcome_names(self, markets: Markets) -> tuple[str, ...]:
        return self.game.outcome_names(markets)

    def outcome_values(self, market: Market) -> Float[Array, " outcomes"]:
        return self._mean(type(self.game).outcome_values, market)

    def possible_plays(self, market: Market, changed: Market | None = None) -> Possible:
        each, weights = (
            self._each(type(self.game).possible_plays, market, changed),
            self._weights(market),
        )
        acting, values = (jax.vmap(jnp.multiply)(weights, x) for x in each[:2])
        return Possible(*(jax.lax.collapse(x, 0, 2) for x in (acting, values, each.playable)))

    def lists_all(self, market: Market) -> Bool[Array, ""]:
        return self._each(type(self.game).lists_all, market).all()

    # In a dynamic game.

    @property
    def is_dynamic(self) -> bool:  # type: ignore[override]
        """Whether its game is."""
        return self.game.is_dynamic

    @property
    def _dynamic(self) -> DynamicGame:
        return cast(DynamicGame, self.game)

    @property
    def seen(self) -> Seen:
        """The dynamic game as its players have it."""
        game = cast(DynamicGame, directions.ready(self.game, self.members))
        vectors = directions.moved(game, self.members, self.types.values)
        return Seen(game, vectors, self.types.stay, self.anchor.value)

    def following(self, seen: Seen) -> Self:
        """The mixture that plays this one's equilibria."""
        return replaced(self, anchor=Known(seen.anchor))

    def with_types_seen(self) -> Seen:  # type: ignore[override]
        return self.seen

    def played_kinds(self, markets: Markets) -> tuple[Pools, Float[Array, " kinds"]]:
        pools, weights = self.seen.game.pools(markets.rows()), self._weights(markets.rows())
        lasting = weights.reshape(*self.seen.shape, -1).sum(1) * markets.mass[None]
        mass = jax.ops.segment_sum(lasting.T, pools.kind, pools.n_kinds).T.ravel()
        return self.seen.widened(pools, jnp.zeros(1, int)), mass

    def _under_each_type(self, markets: Markets) -> Markets:
        """A copy of each row for each type, which counts by that type's probability."""
        weights, rows = self._weights(markets.rows()), _uninformed(markets._replace(recipe=None))
        copies = jax.tree.map(lambda x: jnp.concatenate([x] * len(weights)) if x.ndim else x, rows)
        columns = copies.columns | {TYPE: jnp.repeat(jnp.arange(len(weights)), markets.n_markets)}
        return copies._replace(columns=columns, counts=copies.counts * weights.ravel())

    def outlook(self, markets: Markets, periods: int, start: str) -> tuple[Diagnostics, Array]:
        """As `DynamicGame.outlook`."""
        seen, copies = self.seen, self._under_each_type(markets)
        found, share = futures.outlook(seen, copies, periods, start)
        points = found["long_run.points"].reshape(2, seen.shape[1], -1).sum(1)
        return found | {"long_run.points": points}, share

    def require_outlook(self, markets: Markets) -> None:
        """As the game's."""
        self._dynamic.require_outlook(markets)

    def moving_variables(self) -> dict[str, Float[Array, " points"]]:
        """As the game's."""
        return self._dynamic.moving_variables()

    # The rest is its game's.

    @property
    def payoff(self) -> AbstractPayoff | None:
        """The game's, if it has one."""
        return getattr(self.game, "payoff", None)

    def withheld(self) -> dict[str, str]:
        return {method: "" for method in PASSED_ON if not self.game.offers(method)}

    def assumed_rule(self) -> str | None:
        return self.game.assumed_rule()

    def suggested_rules(self) -> str:
        return self.game.suggested_rules()

    def reads_last_actions(self) -> bool | None:
        return self.game.reads_last_actions()

    def staged_names(self) -> tuple[str, ...]:
        return self.game.staged_names()

    def first_stage(self, markets: Markets) -> Stage:
        return self.game.first_stage(markets)

    def sized_for(self, markets: Markets) -> Self:
        sized = directions.ready(self.game, self.members).sized_for(markets)
        return (
            replaced(self, game=replaced(self.game, states=vars(sized)["states"]))
            if self.is_dynamic
            else self
        )

    def markets_at_once(self, rows: Market) -> int:
        return self.game.markets_at_once(_uninformed(rows))

    def require_solvable(self, markets: Markets) -> None:
        validity.require_valid(self.game, markets)
        self.game.require_solvable(markets)

    def explain_failure(self, markets: Markets, free: tuple[str, ...]) -> None:
        validity.require_valid(self.game, markets)

    def _among_all(self, values: Array, axes: int = 1) -> Array:
        """Values for the game's parameters, with zeros for the types'."""
        places = np.argsort(self._order())[: len(values)]
        return put(
            xp.zeros((len(self._order()),) * axes, values.dtype), np.ix_(*[places] * axes), values
        )

    @driver.portable
    def share_ridge(self, markets: Markets) -> Float[Array, "params params"] | None:
        ridge = driver.run(self.game.share_ridge, markets)
        return None if ridge is None else self._among_all(ridge, 2)

    @driver.portable
    def separation(
        self, markets: Markets, free: tuple[str, ...], failed: Bool[Array, ""]
    ) -> dict[str, Bool[Array, " params"]]:
        causes = driver.run(self.game.separation, markets, free, failed)
        return {cause: self._among_all(marks) for cause, marks in causes.items()}


def _swapped(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), tree)


def _uninformed(rows: PyTree, solved: PyTree = None) -> PyTree:
    """One market or many, as one type's game knows them, with what that has `solved`."""
    if rows is None:
        return None
    own = {name: x for name, x in rows.columns.items() if name not in (POSTERIOR, SOLVED)}
    return replaced(rows, columns=own if solved is None else own | {SOLVED: solved})
