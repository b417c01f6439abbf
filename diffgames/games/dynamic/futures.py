"""What follows from today's states: expected paths and the long run."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from diffgames.data import Market, Markets, subsets
from diffgames.equilibria import profiles
from diffgames.equilibria.markov import long_run
from diffgames.games.dynamic import solved

if TYPE_CHECKING:
    from diffgames.games.dynamic.solved import Solvable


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
    game: Solvable, markets: Markets, periods: int, start: str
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
