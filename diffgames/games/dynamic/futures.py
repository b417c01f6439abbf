"""What follows from today's states: simulated panels, expected paths and the long run."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from diffgames.data import Market, Markets, subsets
from diffgames.data.history import History
from diffgames.games.dynamic import solved
from diffgames.games.dynamic.states import profile_numbers
from diffgames.inputs import DataError, is_concrete

if TYPE_CHECKING:
    from diffgames.games.dynamic.game import DynamicGame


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


def acted(markets: Markets, acting: Float[Array, "markets players"], draws: Array) -> Markets:
    """The markets with the actions that these uniform draws give; -1 where none was solved."""
    if is_concrete(acting) and np.isnan(acting).any():
        raise DataError("The game has no solution in some markets, so it cannot be simulated.")
    actions = jnp.where(jnp.isnan(acting), -1, draws < acting)
    return markets._replace(actions=actions.astype(jnp.int32))


def panel(
    game: DynamicGame, markets: Markets, key: PRNGKeyArray, periods: int, stationary: bool
) -> Markets:
    """`DynamicGame.simulate_panel`. A market's periods are consecutive rows."""

    def of_kind(market: Market) -> tuple[Array, Array | None, Market]:
        problem, (gains, _) = solved.equilibrium(game, market)
        law = problem.long_runs(gains) if stationary else None
        return solved.by_player(problem, gains)[:, :, 1], law, game.state_rows(market)

    pools, n, size = game.pools(markets.rows()), markets.n_markets, 2**markets.n_players
    acting, law, every = pools.map(of_kind)
    transition, (for_start, for_periods) = game.states.transition, jax.random.split(key)

    def drawn(key: PRNGKeyArray, chances: Float[Array, "markets options"]) -> Array:
        passed = jax.random.uniform(key, (n, 1)) >= jnp.cumsum(chances, axis=1)[:, :-1]
        return passed.sum(1, dtype=pools.state.dtype)

    def advance(state: Array, key: PRNGKeyArray) -> tuple[Array, PyTree]:
        for_actions, for_move = jax.random.split(key)
        chances = pools._replace(state=state).of_rows(acting)
        actions = acted(markets, chances, jax.random.uniform(for_actions, chances.shape)).actions
        profile = profile_numbers(jnp.maximum(actions, 0))
        point = drawn(for_move, transition[profile % len(transition), state // size])
        return point * size + profile, (state, actions)

    first = drawn(for_start, law[pools.kind, pools.state]) if stationary else pools.state
    _, (states, actions) = jax.lax.scan(advance, first, jax.random.split(for_periods, periods))
    market, period = jnp.divmod(jnp.arange(n * periods), periods)
    rows = jax.tree.map(lambda leaf: leaf[pools.kind[market], states.T.ravel()], every)
    earlier = jnp.where(period[:, None, None] > 0, jnp.roll(rows.covariates, 1, axis=0), jnp.nan)
    return as_markets(markets, rows)._replace(
        actions=actions.swapaxes(0, 1).reshape(n * periods, -1),
        columns={name: x[market] for name, x in markets.columns.items()},
        weights=markets.weights[market],
        counts=markets.counts[market],
        clusters=market,
        history=History(earlier, market, period),
    )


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
    """Averages over the rows, over the long run and along the path."""
    markets = subsets.weighed(markets)
    pools, starting = game.pools(markets.rows()), markets.mass * _starting(markets, start)
    marks = jnp.where(pools.placed, 0.0, jnp.nan)
    seen, today = (pools.totals(x / x.sum() + marks) for x in (markets.mass, starting))

    def of_kind(market: Market, seen: Array, today: Array) -> tuple[PyTree, Array]:
        problem, (gains, share) = solved.equilibrium(game, market)
        acting, last, weight = problem.acting(gains), problem.last, today.sum()
        today = today.reshape(problem.shape[:2])

        def advance(law: Array, _: None) -> tuple[Array, Array]:
            return problem.advance(acting, law), jnp.sum(law[:, :, None] * acting)

        begun = jnp.where(weight > 0, today / jnp.where(weight > 0, weight, 1.0), 1 / today.size)
        settled = weight * problem.long_run(gains, begun)
        law = settled[:, :, None] * problem.available
        turnover = (acting * (1 - last), 1 - last, (1 - acting) * last, last)
        return (
            seen @ acting.reshape(len(seen), -1),
            seen @ solved.by_count(problem, gains),
            jnp.stack([jnp.sum(law * each) for each in turnover]),
            jax.lax.scan(advance, today, length=periods)[1],
            jnp.stack([seen.reshape(today.shape), settled]).sum(2),
        ), share

    totals, shares = pools.map(of_kind, seen, today)
    each, counts, (entries, out, exits, firms), path, points = (part.sum(0) for part in totals)
    found = dict(zip(markets.players, each, strict=True))
    found |= {f"count[{k}]": chance for k, chance in enumerate(counts)}
    rates = {"firms": firms, "entry_rate": entries / out, "exit_rate": exits / firms}
    found |= {f"long_run.{name}": value for name, value in rates.items()}
    found |= {"path.mean": path.mean()} | {f"path[{k}]": value for k, value in enumerate(path)}
    return found | {"long_run.points": points}, shares.min()
