"""Estimation from some of the markets: those that the user picks, or those with one equilibrium.

Markets are set aside by their terms, which biases nothing. But which of them have one equilibrium
depends on the estimate, so fitting and setting aside alternate until no market is added.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from diffgames.data import subsets
from diffgames.data.errors import DataError
from diffgames.data.markets import Markets
from diffgames.games.game import Note
from diffgames.numerics import sandwich
from diffgames.numerics.compilation import blank_result
from diffgames.numerics.custom_rules import explicit, sealed, without_derivatives
from diffgames.numerics.optimiser import Optimum
from diffgames.numerics.status import Status

MARGIN = 2.0  # in standard errors of each effect of rivals; docs/bayesian.md has the simulation
WIDEST = 0.1  # as a share of that effect, so that a vague estimate does not set aside everything
MOST_ROUNDS = 30

Mask = Bool[Array, " markets"]


class Solution(NamedTuple):
    """An optimum on some markets, and anything else that its estimator wants back.

    `influence` is per unit of the mass that those markets have on their own.
    """

    optimum: Optimum
    influence: Float[Array, "markets params"]
    extras: Any = None


class Usage(NamedTuple):
    """The markets that count, those with several equilibria if known, and how to report that."""

    used: Mask
    several: Mask | None
    diagnostics: dict[str, Array]
    notes: tuple[Note, ...]


class _Round(NamedTuple):
    solution: Solution
    several: Mask  # at the estimate
    remaining: Mask  # the markets that the next round would use


PICKED = Note("Markets left out by where=: {set_aside}", when="set_aside")
UNIQUE = Note(
    "Markets set aside for several equilibria at or near the estimate: {set_aside}. No selection "
    "rule is assumed."
)
FELL_BACK = Note(
    'The search stalled on a jump between equilibria, so the fit went on with where="unique": it '
    "sets aside {fell_back} markets that have several at or near the estimate, and assumes no "
    "selection rule.",
    when="fell_back",
    warns=True,
)


def require_possible(estimator: Any, markets: Markets) -> None:
    """Refuse a `where=` that these markets or this game cannot meet."""
    game = estimator.game
    if not estimator.where.means_unique(markets):
        estimator.where.of(markets)
    elif not game._has_private_shocks():
        raise DataError(
            'where="unique" needs private shocks. Under complete information every market has '
            "shocks that give it several equilibria. Leave it out, and estimate selection=."
        )
    elif game._has_rule() and set(game.selection._names()) & set(estimator._free):
        raise DataError(
            'where="unique" keeps no market in which a selection rule matters, so the rule cannot '
            "be estimated. Leave out selection= or where=."
        )


def picked(where: subsets.Subset, markets: Markets) -> Mask:
    """The markets that the user picked, before any is set aside."""
    return (
        jnp.ones(markets.n_markets, bool) if where.means_unique(markets) else where.of(markets) > 0
    )


def solve_where(
    estimator: Any, markets: Markets, solve: Callable[[Mask | None], Solution]
) -> tuple[Solution, Usage]:
    """Solve on the markets that `estimator.where` means.

    `solve(None)` is to use those that the user picked, and `solve(mask)` those of the mask.
    """
    game, asked = estimator.game, estimator.where.means_unique(markets)
    chosen = picked(estimator.where, markets)
    may_fall_back = estimator.fallback and estimator._solves_the_game() and game._assumes_a_rule()
    if not (asked or may_fall_back):
        left_out = {"set_aside": markets._occurrences @ ~chosen}
        return solve(None), Usage(chosen, None, left_out, (PICKED,))

    def one_round(flags: Float[Array, " markets"]) -> _Round:
        solution = solve(flags > 0)
        frozen = without_derivatives((estimator, markets, solution, flags > 0))
        status = solution.optimum.status
        active = asked | (status == Status.STALLED) | jnp.any((flags > 0) != chosen)
        # After any other failure, the point says nothing about where the estimate lies.
        hopeful = jnp.isin(status, np.array([0, Status.STALLED, Status.TOO_MANY_STEPS]))
        several, near = _several_near(*frozen, active & hopeful)
        return _Round(solution, several, (flags > 0) & ~(near & active & hopeful))

    first = chosen.astype(markets.counts.dtype)
    used, last = sealed(_settled, explicit(one_round, first), first, markets._occurrences > 0)
    optimum = last.solution.optimum
    unsettled = markets._occurrences @ (used & ~last.remaining) > 0
    emptied = markets._occurrences @ last.remaining == 0
    failure = jnp.where(emptied, jnp.int32(Status.NONE_UNIQUE), jnp.int32(Status.UNSETTLED))
    optimum = optimum._replace(status=jnp.where(unsettled, failure, optimum.status))
    counted = {"set_aside": markets._occurrences @ ~used}
    notes: tuple[Note, ...] = (UNIQUE,)
    if not asked:
        counted["fell_back"] = markets._occurrences @ (chosen & ~used)
        notes = (FELL_BACK,) if estimator.where.is_all() else (PICKED, FELL_BACK)
    return last.solution._replace(optimum=optimum), Usage(used, last.several, counted, notes)


def _several_near(
    estimator: Any, markets: Markets, solution: Solution, used: Mask, with_margin: Bool[Array, ""]
) -> tuple[Mask, Mask]:
    """The markets with several equilibria at the estimate, and those with several near it."""
    params, part = solution.optimum.params, subsets.restricted(markets, used)
    weighted = part.scaled_weights[:, None] * solution.influence
    # Clusters are ignored, so that clustering the errors leaves the estimate as it was.
    covariance = sandwich.covariance(weighted, part.counts, None)
    rivals = [name in estimator.game._interaction_names() for name in estimator._free]
    places = np.flatnonzero(rivals) if any(rivals) else np.arange(len(params))
    variances = jnp.diagonal(covariance)[places]
    reach = jnp.minimum(MARGIN * jnp.sqrt(variances), WIDEST * jnp.abs(params[places]))
    # As one parameter moves, the others follow by their regression on it.
    moves = (reach / variances)[:, None] * covariance[places]
    moves = jnp.where(jnp.isfinite(moves), moves, 0.0)
    probes = params[None] + jnp.concatenate([jnp.zeros((1, len(params))), moves, -moves])

    def probe(k: Int[Array, ""], found: tuple[Mask, Mask]) -> tuple[Mask, Mask]:
        several = estimator._game_at(probes[k])._several(markets)
        return jnp.where(k == 0, several, found[0]), found[1] | several

    none = jnp.zeros(markets.n_markets, bool)
    return jax.lax.fori_loop(0, jnp.where(with_margin, len(probes), 1), probe, (none, none))


@eqx.filter_custom_jvp
def _settled(one_round: Callable[[Array], _Round], first: Array, present: Mask) -> Any:
    """The last round and its markets. Each starts afresh, so only the last has derivatives."""

    def unfinished(state: tuple[Array, Mask, _Round]) -> Array:
        rounds, used, last = state
        shrinking = jnp.any(present & used & ~last.remaining) & jnp.any(present & last.remaining)
        return (rounds == 0) | (shrinking & (rounds < MOST_ROUNDS))

    def advance(state: tuple[Array, Mask, _Round]) -> tuple[Array, Mask, _Round]:
        rounds, _, last = state
        return rounds + 1, last.remaining, one_round(last.remaining.astype(first.dtype))

    blank = blank_result(one_round, first)._replace(remaining=first > 0)
    return jax.lax.while_loop(unfinished, advance, (jnp.int32(0), first > 0, blank))[1:]


@_settled.def_jvp
def _settled_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    (one_round, first, present), change = primals, tangents[0]
    used, last = sealed(_settled, *without_derivatives((one_round, first, present)))
    still = jax.tree.map(lambda _: None, last)
    if not jax.tree.leaves(change):
        return (used, last), (None, still)
    solution, moved = eqx.filter_jvp(
        lambda function: function(used.astype(first.dtype)).solution, (one_round,), (change,)
    )
    return (used, last._replace(solution=solution)), (None, still._replace(solution=moved))


def restated(markets: Markets, used: Mask | None, where: subsets.Subset) -> Markets:
    """The markets that `solve(used)` is to fit."""
    if used is None and where.is_all():
        return markets
    return subsets.restricted(markets, picked(where, markets) if used is None else used)
