"""Panels that are drawn from a dynamic game."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from diffgames.data import Market, Markets
from diffgames.data.history import History
from diffgames.data.units import Units
from diffgames.equilibria.markov import long_run
from diffgames.equilibria.markov.seating import Seating
from diffgames.games import lagged, validity
from diffgames.games.dynamic import solved
from diffgames.games.hooks import Hooks
from diffgames.games.pools import Pools

if TYPE_CHECKING:
    from diffgames.games.dynamic.solved import Solvable

MOST_PASSING = 100_000  # periods


class _Now(NamedTuple):
    point: Int[Array, " markets"]
    last: Int[Array, "markets players"]


def as_markets(like: Markets, rows: Market) -> Markets:
    """These rows as markets of equal weight, with the labels of `like`."""
    ones = jnp.ones(len(rows.actions))
    own = ("actions", "covariates", "available", "columns", "previous")
    unlinked = dict.fromkeys(["clusters", "history", "recipe"])
    return like._replace(
        **{name: getattr(rows, name) for name in own},
        **unlinked,
        weights=ones,
        counts=ones,
        n_dropped=jnp.zeros_like(like.n_dropped),
    )


def acted(
    markets: Markets, chances: Float[Array, "markets players actions"], draws: Array
) -> Markets:
    """The markets with the actions that these uniform draws give; -1 where none was solved."""
    at_least = jax.lax.cumsum(chances[:, :, 1:], 2, reverse=True)
    actions = jnp.where(jnp.isnan(at_least[..., 0]), -1, jnp.sum(draws[..., None] < at_least, 2))
    validity.require_drawn(actions)
    return markets._replace(actions=actions.astype(jnp.int32))


class _Stage(NamedTuple):
    """What moves each row on by a period."""

    seating: Seating
    pools: Pools
    chances: Float[Array, "kinds states deciders actions"]
    transition: Float[Array, "#outcomes points points"]
    every: Market  # each kind in each state

    def states(self, now: _Now) -> Int[Array, "markets #players"]:
        seating = self.seating
        return now.point[:, None] * seating.n_last + seating.states(jnp.maximum(now.last, 0))

    def first(self, markets: Markets) -> _Now:
        last = jnp.full_like(markets.actions, -1) if markets.previous is None else markets.previous
        return _Now(self.pools.state[:, 0] // self.seating.n_last, last.astype(jnp.int32))

    def advance(self, markets: Markets, now: _Now, key: PRNGKeyArray) -> _Now:
        for_actions, for_move = jax.random.split(key)
        own = self.pools._replace(state=self.states(now)).of_rows(self.chances)
        actions = acted(markets, own, jax.random.uniform(for_actions, own.shape[:2])).actions
        outcome = self.seating.outcome(jnp.maximum(actions, 0)) % len(self.transition)
        below = jnp.cumsum(self.transition[outcome, now.point], axis=1)[:, :-1]
        passed = jax.random.uniform(for_move, (len(own), 1)) >= below
        return _Now(passed.sum(1, dtype=now.point.dtype), actions)

    def rows(self, kind: Int[Array, " markets"], point: Int[Array, " markets"]) -> Market:
        return jax.tree.map(lambda leaf: leaf[kind, point * self.seating.n_last], self.every)


def _staged(game: Solvable, markets: Markets, with_classes: bool) -> tuple[_Stage, PyTree]:
    def of_kind(market: Market) -> tuple[Array, Array, Market, PyTree]:
        problem, (gains, _) = solved.equilibrium(game, market)
        classes = long_run.classes(problem, gains) if with_classes else None
        return (
            solved.by_player(problem, gains),
            problem.transition,
            game.state_rows(market),
            classes,
        )

    pools = game.pools(markets.rows())
    chances, transitions, every, classes = pools.map(of_kind)
    return _Stage(game.states.seating, pools, chances, transitions[0], every), classes


def again(
    game: Hooks, replay: Callable[..., Markets], markets: Markets, key: PRNGKeyArray
) -> Markets:
    """The markets as `replay` has them, whatever their weights. An initial state stays."""
    counted = lagged.unweighted(game, markets)
    found = solved.run(game, replay, counted, key)
    validity.require_drawn(found.actions)

    def chosen(new: Array, old: Array) -> Array:
        return jnp.where((counted.counts > 0).reshape(-1, *[1] * (new.ndim - 1)), new, old)

    names = ["actions", "covariates", "history"] + ["previous"] * (markets.previous is not None)
    own = {x: jax.tree.map(chosen, getattr(found, x), getattr(markets, x)) for x in names}
    return markets._replace(**own, sources=None)


def replayed(game: Solvable, markets: Markets, key: PRNGKeyArray) -> Markets:
    """The same panel, played again from the first state of each unbroken run of periods."""
    (stage, _), units = _staged(game, markets, False), Units.of(markets, unbroken=True)
    first, before = stage.first(markets), units.before

    # Every row keeps its draws, so each pass settles one more period.
    def onward(_: Array, state: tuple[_Now, _Now]) -> tuple[_Now, _Now]:
        point, last = (leaf[before] for leaf in state[1])
        starts = units.is_first
        now = _Now(
            jnp.where(starts, first.point, point), jnp.where(starts[:, None], first.last, last)
        )
        return now, stage.advance(markets, now, key)

    longest = 1 + units.earlier(jnp.ones(markets.n_markets, int)).max()
    now, after = jax.lax.fori_loop(0, longest, onward, (first, first))
    covariates, history = stage.rows(stage.pools.kind, now.point).covariates, markets.history
    if history is not None:
        earlier = jnp.where(units.is_first[:, None, None], history.covariates, covariates[before])
        history = history._replace(covariates=earlier)
    own = dict(actions=after.last, previous=now.last, covariates=covariates, history=history)
    return markets._replace(**own)


def panel(
    game: Solvable, markets: Markets, key: PRNGKeyArray, periods: int, stationary: bool
) -> Markets:
    """`DynamicGame.simulate_panel`. A market's periods are consecutive rows."""

    def advance(now: _Now, key: PRNGKeyArray) -> tuple[_Now, PyTree]:
        following = stage.advance(markets, now, key)
        return following, (now, following.last)

    (stage, classes), n = _staged(game, markets, stationary), markets.n_markets
    pools, seating, first = stage.pools, stage.seating, stage.first(markets)
    for_start, for_periods = jax.random.split(key)
    if stationary:

        def labels(now: _Now) -> Int[Array, " markets"]:
            return classes[0][pools.kind, stage.states(now)[:, 0]]

        def onward(state: tuple[Array, _Now]) -> tuple[Array, _Now]:
            return state[0] + 1, advance(state[1], jax.random.fold_in(for_start, state[0]))[0]

        def passing(state: tuple[Array, _Now]) -> Array:
            return (labels(state[1]) < 0).any() & (state[0] < MOST_PASSING)

        # Each market first leaves the states to which it would never come back.
        own = labels(jax.lax.while_loop(passing, onward, (jnp.int32(0), first))[1])
        drawn = _in_class(classes, pools.kind, own, jax.random.uniform(for_start, (n,)))
        point, profile = jnp.divmod(drawn.astype(first.point.dtype), seating.n_last)
        first = _Now(point, jnp.asarray(seating.last)[profile] if seating.remembers else first.last)
        stage = stage._replace(pools=pools._replace(placed=pools.placed & (own >= 0)))

    _, path = jax.lax.scan(advance, first, jax.random.split(for_periods, periods))
    now, actions = jax.tree.map(lambda x: jax.lax.collapse(x.swapaxes(0, 1), 0, 2), path)
    market, period = jnp.divmod(jnp.arange(n * periods), periods)
    rows = stage.rows(pools.kind[market], now.point)
    earlier = jnp.where(period[:, None, None] > 0, jnp.roll(rows.covariates, 1, axis=0), jnp.nan)
    return as_markets(markets, rows)._replace(
        actions=actions,
        previous=now.last,
        columns={name: x[market] for name, x in markets.columns.items()},
        weights=markets.weights[market],
        counts=markets.counts[market],
        clusters=market,
        history=History(earlier, market, period),
    )


def _in_class(
    classes: tuple[Int[Array, "kinds states"], Float[Array, "kinds states"]],
    kind: Int[Array, " markets"],
    label: Int[Array, " markets"],
    draws: Float[Array, " markets"],
) -> Int[Array, " markets"]:
    """The state that each uniform draw gives, in that class of that kind."""
    (labels, law), size = classes, classes[0].shape[1]
    keys = (jnp.arange(len(labels))[:, None] * (size + 1) + labels).ravel()
    order = jnp.argsort(keys)
    below = jnp.cumsum(jnp.nan_to_num(law).ravel()[order])
    own = kind * (size + 1) + label
    first, after = (jnp.searchsorted(keys[order], own, side) for side in ("left", "right"))
    place = jnp.searchsorted(below, below[after - 1] - 1 + draws, "right")
    return order[jnp.clip(place, first, after - 1)] % size
