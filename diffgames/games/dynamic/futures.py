"""What follows from today's states: simulated panels, expected paths and the long run."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from diffgames.data import Market, Markets, subsets
from diffgames.data.history import History
from diffgames.equilibria import profiles
from diffgames.equilibria.markov import long_run
from diffgames.games.dynamic import solved
from diffgames.inputs import DataError, is_concrete

if TYPE_CHECKING:
    from diffgames.games.dynamic.game import DynamicGame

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
    if is_concrete(chances) and np.isnan(chances).any():
        raise DataError("The game has no solution in some markets, so it cannot be simulated.")
    at_least = jax.lax.cumsum(chances[:, :, 1:], 2, reverse=True)
    actions = jnp.where(jnp.isnan(at_least[..., 0]), -1, jnp.sum(draws[..., None] < at_least, 2))
    return markets._replace(actions=actions.astype(jnp.int32))


def panel(
    game: DynamicGame, markets: Markets, key: PRNGKeyArray, periods: int, stationary: bool
) -> Markets:
    """`DynamicGame.simulate_panel`. A market's periods are consecutive rows."""

    def of_kind(market: Market) -> tuple[Array, PyTree, Market]:
        problem, (gains, _) = solved.equilibrium(game, market)
        classes = long_run.classes(problem, gains) if stationary else None
        return solved.by_player(problem, gains), classes, game.state_rows(market)

    pools, n, seating = game.pools(markets.rows()), markets.n_markets, game.states.seating
    chances, classes, every = pools.map(of_kind)
    transition, (for_start, for_periods) = game.states.transition, jax.random.split(key)

    def states(now: _Now) -> Int[Array, "markets #players"]:
        return now.point[:, None] * seating.n_last + seating.states(jnp.maximum(now.last, 0))

    def advance(now: _Now, key: PRNGKeyArray) -> tuple[_Now, PyTree]:
        for_actions, for_move = jax.random.split(key)
        own = pools._replace(state=states(now)).of_rows(chances)
        actions = acted(markets, own, jax.random.uniform(for_actions, own.shape[:2])).actions
        moves = transition[seating.outcome(jnp.maximum(actions, 0)) % len(transition), now.point]
        passed = jax.random.uniform(for_move, (n, 1)) >= jnp.cumsum(moves, axis=1)[:, :-1]
        return _Now(passed.sum(1, dtype=now.point.dtype), actions), (now, actions)

    last = jnp.full_like(markets.actions, -1) if markets.previous is None else markets.previous
    first = _Now(pools.state[:, 0] // seating.n_last, last.astype(jnp.int32))
    if stationary:

        def labels(now: _Now) -> Int[Array, " markets"]:
            return classes[0][pools.kind, states(now)[:, 0]]

        def onward(state: tuple[Array, _Now]) -> tuple[Array, _Now]:
            return state[0] + 1, advance(state[1], jax.random.fold_in(for_start, state[0]))[0]

        def passing(state: tuple[Array, _Now]) -> Array:
            return (labels(state[1]) < 0).any() & (state[0] < MOST_PASSING)

        # Each market first leaves the states to which it would never come back.
        own = labels(jax.lax.while_loop(passing, onward, (jnp.int32(0), first))[1])
        drawn = _in_class(classes, pools.kind, own, jax.random.uniform(for_start, (n,)))
        point, profile = jnp.divmod(drawn.astype(first.point.dtype), seating.n_last)
        first = _Now(point, jnp.asarray(seating.last)[profile] if seating.remembers else first.last)
        pools = pools._replace(placed=pools.placed & (own >= 0))

    _, path = jax.lax.scan(advance, first, jax.random.split(for_periods, periods))
    now, actions = jax.tree.map(lambda x: jax.lax.collapse(x.swapaxes(0, 1), 0, 2), path)
    market, period = jnp.divmod(jnp.arange(n * periods), periods)
    rows = jax.tree.map(lambda leaf: leaf[pools.kind[market], now.point * seating.n_last], every)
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


def _starting(markets: Markets, start: str) -> Bool[Array, " markets"]:
    """Each market's "first" or "last" row that counts. Without periods, every row."""
    if markets.history is None:
        return markets.mass > 0
    _, market, period = markets.history
    # Markets are numbered densely here, as a subset may keep any of their numbers.
    market = jnp.searchsorted(jnp.sort(market), market)
    rank = jnp.where(markets.mass > 0, period if start == "last" else -period, -(2**30))
    return (rank == jax.ops.segment_max(rank, market, len(market))[market]) & (markets.mass > 0)


def outlook(
    game: DynamicGame, markets: Markets, periods: int, start: str
) -> tuple[dict[str, Float[Array, "..."]], Float[Array, ""]]:
    """Averages over the rows, over the long run and along the path. Like firms' are over slots."""
    markets, seating = subsets.weighed(markets), game.states.seating
    pools, starting = game.pools(markets.rows()), markets.mass * _starting(markets, start)
    marks = jnp.where(pools.placed, 0.0, jnp.nan)[:, None] + jnp.zeros(pools.state.shape)
    seen, today = (
        pools.totals(x[:, None] / x.sum() + marks)[:, :, 0] / marks.shape[1]
        for x in (markets.mass, starting)
    )

    def of_kind(market: Market, seen: Array, today: Array) -> tuple[PyTree, Array]:
        problem, (gains, share) = solved.equilibrium(game, market)
        seen, today = (each.reshape(problem.shape[:2]) for each in (seen, today))
        everyone = seating.everyone(acting := problem.acting(gains))
        active, units = everyone.sum(3), everyone @ np.arange(1.0, problem.n_actions)
        sizes, weight = jnp.stack([active.sum(2), units.sum(2)], axis=2), today.sum()

        def advance(law: Array, _: None) -> tuple[Array, Array]:
            return long_run.advanced(problem, gains, law), jnp.tensordot(law, sizes, 2)

        begun = jnp.where(weight > 0, today / jnp.where(weight > 0, weight, 1.0), 1 / today.size)
        settled, last = weight * long_run.settled(problem, gains, begun), seating.last[None] > 0
        turnover = (active * ~last, ~last, (1 - active) * last, last)
        counts = profiles.independent_counts(jax.lax.collapse(1 - active, 0, 2))
        return (
            jnp.tensordot(seen, acting, 2).ravel(),
            seen.ravel() @ counts,
            jnp.stack(
                [jnp.tensordot(seen, x(gains), 2) for x in (problem.profits, problem.values)]
            ),
            jnp.tensordot(settled, sizes, 2),
            jnp.stack([jnp.sum(settled[..., None] * x @ problem.available) for x in turnover]),
            jax.lax.scan(advance, today, length=periods)[1],
            jnp.stack([seen, settled]).sum(2),
        ), share

    totals, shares = pools.map(of_kind, seen, today)
    each, counts, earned, sizes, turnover, path, points = (part.sum(0) for part in totals)
    players, several = ("firm",) if game.states.alike else markets.players, markets.n_actions > 2
    ends = [f"[{a}]" for a in range(1, markets.n_actions)] if several else [""]
    found = dict(zip([player + end for player in players for end in ends], each, strict=True))
    found |= {f"count[{k}]": chance for k, chance in enumerate(counts)}
    for stem, own in zip(("profit", "value"), earned, strict=True):
        found |= {f"{stem}.{player}": x for player, x in zip(players, own, strict=True)}
    moves = np.array(game.moves or np.ones((markets.n_actions,) * 2), bool)
    if np.triu(moves, 1).any() and np.tril(moves, -1).any():  # or all end at one extreme
        found |= dict(zip(["long_run.firms", "long_run.units"][: 1 + several], sizes, strict=False))
    if seating.remembers and moves[0, 1:].any() and moves[1:, 0].any():
        found["long_run.entry_rate"], found["long_run.exit_rate"] = turnover[::2] / turnover[1::2]
    for stem, own in zip(["path", "units"][: 1 + several], path.T, strict=False):
        found |= {f"{stem}.mean": own.mean()} | {f"{stem}[{k}]": x for k, x in enumerate(own)}
    return found | {"long_run.points": points}, shares.min()
