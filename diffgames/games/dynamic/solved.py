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
from diffgames.equilibria.markov import long_run, paths, products
from diffgames.equilibria.markov.problem import Gains, Markov
from diffgames.games import lagged, validity
from diffgames.games.hooks import Hooks
from diffgames.games.pools import Pools
from diffgames.inputs import DataError, is_concrete, warn
from diffgames.numerics import blocks, compiled
from diffgames.parameters import Known, replaced

if TYPE_CHECKING:
    from diffgames.games.dynamic.game import DynamicGame
    from diffgames.games.hidden.seen import Seen

    Solvable = DynamicGame | Seen

Table = Callable[[Markov, Gains], Float[Array, "states deciders ..."]]
Then = Callable[[Float[Array, "markets players ..."]], Float[Array, "markets ..."]]


class MarkovEquilibria(Equilibria):
    """Each row's probabilities in each equilibrium, and whether slow best replies return to it."""

    stable: Bool[Array, "markets slots"]


def by_player(problem: Markov, gains: Gains) -> Float[Array, "states deciders actions"]:
    """Each player's probability of each position."""
    return jax.lax.collapse(products.with_zero(problem.acting(gains)), 0, 2)


def logs(problem: Markov, gains: Gains) -> Float[Array, "states deciders actions"]:
    """Their logs, for those who can act."""
    return problem.log_probabilities(gains)


def values(problem: Markov, gains: Gains) -> Float[Array, "states deciders"]:
    """Each player's value."""
    return problem.values(gains).reshape(len(gains), -1)


def stationary(problem: Markov, gains: Gains) -> Float[Array, "states 1"]:
    """Each state's long-run probability, in a market that starts there."""
    return long_run.classes(problem, gains)[1][:, None]


def as_profiles(chances: Float[Array, "markets players actions"]) -> Array:
    """The probability of each profile."""
    return jax.vmap(profiles.joint)(chances)


def as_counts(chances: Float[Array, "markets players actions"]) -> Float[Array, "markets numbers"]:
    """The probability that 0, 1, ... players are in a position but 0."""
    return profiles.independent_counts(chances[:, :, 0])


def as_first(values: Float[Array, "markets players"]) -> Float[Array, " markets"]:
    """The first player's."""
    return values[:, 0]


def equilibrium(game: Solvable, market: Market) -> tuple[Markov, paths.Reached]:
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


def at_anchor(pools: Pools, game: DynamicGame) -> tuple[Array, Array]:
    """What `misfit.review` reads of a fitted game at its estimate, which has one type."""

    def of_kind(market: Market) -> Array:
        problem, gains = game.pool_problem(market), game.anchored_gains(market)
        return by_player(problem, problem.attached(gains, problem.inverse(gains)))

    return jnp.ones((1, len(pools.kind))), pools.map(of_kind)[None]


def run(game: Hooks, function: Callable[..., PyTree], markets: Markets, *more: PyTree) -> PyTree:
    """`function(game, markets, *more)`, compiled, after checking the markets."""
    if not isinstance(markets, Markets):
        raise DataError("A game needs Markets. Build them with Markets.from_table.")
    with jax.ensure_compile_time_eval():
        validity.check(game, markets)
        game = game.sized_for(markets)
    return _compiled(game, function, markets._replace(recipe=None, sources=None), more)


@compiled
def _compiled(
    game: Hooks, function: Callable[..., PyTree], markets: Markets, more: tuple[PyTree, ...]
) -> PyTree:
    return function(game, markets, *more)


def _of_markets(game: DynamicGame, markets: Markets, table: Table, then: Then | None) -> Array:
    found = of_rows(game, table, markets.rows())
    return found if then is None else then(found)


def over_kinds(
    game: DynamicGame, table: Table, markets: Markets, then: Then | None = None
) -> Float[Array, "markets ..."]:
    """`of_rows` for a user, who is warned of an equilibrium that was not found."""
    result = run(game, _of_markets, markets, table, then)
    if not is_concrete(result):
        return result
    rows = lagged.usable(game, markets)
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
        strategies = jnp.where(found[:, None, None, None], strategies, 0.0)
        strategies = jnp.moveaxis(strategies, 0, 2)
        return strategies, found, stable & found, jnp.where(found[slot], gains[slot], jnp.nan)

    pools = game.pools(markets.rows())
    strategies, found, stable, chosen = pools.map(of_kind)
    found = found[pools.kind] & pools.placed[:, None]
    # One player's problem is a contraction. With more, no search can be sure.
    complete = found.any(1) & (markets.n_players == 1)
    strategies = pools.of_rows(strategies).swapaxes(1, 2)
    listed = MarkovEquilibria(strategies, found, complete, stable[pools.kind])
    return listed, game.anchored(pools, chosen)


def from_probabilities(
    game: DynamicGame, markets: Markets, chances: Float[Array, "markets players actions"]
) -> DynamicGame:
    """`DynamicGame.with_probabilities`. Rows in one state are averaged."""

    def gains_at(market: Market, own: Array) -> Gains:
        return game.pool_problem(market).gains_of(own[..., 1:])

    pools = game.pools(markets.rows())
    sums = pools.totals(jnp.where(pools.placed[:, None, None], chances, 0.0))
    seen = (total := sums.sum(3, keepdims=True)) > 0
    gains = pools.map(gains_at, jnp.where(seen, sums / total, 1 / markets.n_actions))
    anchored = game.anchored(pools, gains)
    given = anchored.anchor.value.marks, jnp.where(seen, gains, jnp.nan)
    return replaced(anchored, beliefs=Known(given))
