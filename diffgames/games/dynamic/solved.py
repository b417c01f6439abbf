"""What a dynamic game's equilibrium implies in each state, looked up for each row."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from diffgames.data import Market, Markets
from diffgames.equilibria import profiles
from diffgames.equilibria.listing import Equilibria
from diffgames.equilibria.markov import paths
from diffgames.equilibria.markov.problem import Gains, Markov
from diffgames.games import lagged, validity
from diffgames.inputs import DataError, is_concrete, warn
from diffgames.numerics import blocks, compiled

if TYPE_CHECKING:
    from diffgames.games.dynamic.game import DynamicGame

Table = Callable[[Markov, Gains], Float[Array, "states ..."]]


class MarkovEquilibria(Equilibria):
    """Each row's probabilities in each equilibrium, and whether slow best replies return to it."""

    stable: Bool[Array, "markets slots"]


def by_player(problem: Markov, gains: Gains) -> Float[Array, "states players 2"]:
    """Each player's probability of each action."""
    acting = problem.acting(gains).reshape(len(gains), -1)
    return jnp.stack([1 - acting, acting], axis=-1)


def by_profile(problem: Markov, gains: Gains) -> Float[Array, "states *profiles"]:
    """The probability of each profile."""
    return jax.vmap(profiles.joint)(by_player(problem, gains))


def by_count(problem: Markov, gains: Gains) -> Float[Array, "states numbers"]:
    """The probability that 0, 1, ... players act."""
    return profiles.independent_counts(by_player(problem, gains)[:, :, 0])


def logs(problem: Markov, gains: Gains) -> Float[Array, "states players 2"]:
    """The log probability of each action, for those who can act."""
    return problem.log_probabilities(gains)


def values(problem: Markov, gains: Gains) -> Float[Array, "states players"]:
    """Each player's value."""
    return problem.values(gains).reshape(len(gains), -1)


def stationary(problem: Markov, gains: Gains) -> Float[Array, " states"]:
    """Each state's long-run probability, in a market that starts there."""
    return problem.long_runs(gains).diagonal()


def equilibrium(game: DynamicGame, market: Market) -> tuple[Markov, paths.Reached]:
    """One kind's problem, and the equilibrium that it plays, with derivatives."""
    problem, reached = game.pool_problem(market), game.pool_equilibrium(market)
    gains = problem.attached(reached.gains, problem.inverse(reached.gains))
    return problem, reached._replace(gains=gains)


def of_rows(game: DynamicGame, table: Table, rows: Market) -> Float[Array, "markets ..."]:
    """The table at each row's kind and state."""

    def of_kind(market: Market) -> Array:
        problem, reached = equilibrium(game, market)
        return table(problem, reached.gains)

    pools = game.pools(rows)
    return pools.of_rows(pools.map(of_kind))


def run(
    game: DynamicGame, function: Callable[..., PyTree], markets: Markets, *more: PyTree
) -> PyTree:
    """`function(game, markets, *more)`, compiled, after checking the markets."""
    if not isinstance(markets, Markets):
        raise DataError("A game needs Markets. Build them with Markets.from_table.")
    with jax.ensure_compile_time_eval():
        validity.check(game, markets)
        game = game.sized_for(markets)
    return _compiled(game, function, markets._replace(recipe=None, sources=None), more)


@compiled
def _compiled(
    game: DynamicGame, function: Callable[..., PyTree], markets: Markets, more: tuple[PyTree, ...]
) -> PyTree:
    return function(game, markets, *more)


def _of_markets(game: DynamicGame, markets: Markets, table: Table) -> Array:
    return of_rows(game, table, markets.rows())


def over_kinds(game: DynamicGame, table: Table, markets: Markets) -> Float[Array, "markets ..."]:
    """`of_rows` for a user, who is warned of an equilibrium that was not found."""
    result = run(game, _of_markets, markets, table)
    if not is_concrete(result):
        return result
    rows = lagged.known(markets)
    gaps = np.isnan(result).reshape(len(result), -1).any(1)
    if gaps := (gaps if rows is None else gaps & rows).sum():
        cause = "no equilibrium was found"
        if game.anchor.value is not None:
            cause = "the equilibrium that the game follows vanishes on the way there"
        warn(
            f"The results are NaN in {gaps} rows, as {cause}. Check the parameters and covariates "
            "for NaN, or choose among game.equilibria(markets) with game.with_equilibrium."
        )
    return result


def equilibria(
    game: DynamicGame, markets: Markets, starts: int, slot: int = 0
) -> tuple[MarkovEquilibria, Any]:
    """Those that a search finds, and the game that plays the one in this slot."""
    return run(game, _listed, markets, starts, jnp.asarray(np.int32(slot)))


def _listed(
    game: DynamicGame, markets: Markets, starts: int, slot: Array
) -> tuple[MarkovEquilibria, DynamicGame]:
    def of_kind(market: Market) -> tuple[Array, ...]:
        problem = game.pool_problem(market)
        gains, found = paths.all_found(problem, game.pool_equilibrium(market).gains, starts)

        def described(own: Gains) -> tuple[Array, Array]:
            attached = problem.attached(own, problem.inverse(own))
            return by_player(problem, attached), paths.is_stable(problem, own)

        strategies, stable = blocks.map_tasks(described, gains)
        strategies = jnp.where(found[:, None, None, None], strategies, 0.0).swapaxes(0, 1)
        return strategies, found, stable & found, jnp.where(found[slot], gains[slot], jnp.nan)

    pools = game.pools(markets.rows())
    strategies, found, stable, chosen = pools.map(of_kind)
    found = found[pools.kind] & pools.placed[:, None]
    # One player's problem is a contraction. With more, no search can be sure.
    complete = found.any(1) & (markets.n_players == 1)
    listed = MarkovEquilibria(pools.of_rows(strategies), found, complete, stable[pools.kind])
    return listed, game.anchored(pools, chosen[..., None])
