"""Estimation from some of the markets: those that the user picks, or those with one equilibrium.

Markets are set aside by their terms, which biases nothing. But which of them have one equilibrium
depends on the estimate, so fitting and setting aside alternate until no market is added.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from diffgames.arrays import in_numpy, xp
from diffgames.data import Markets, subsets
from diffgames.estimators.unknowns import Unknowns
from diffgames.games import Note
from diffgames.inputs import DataError
from diffgames.numerics import Optimum, boxes, driver, levels, linear, sandwich
from diffgames.numerics.custom_rules import explicit, sealed, without_derivatives
from diffgames.numerics.status import Status, fail_if, first_failure
from diffgames.parameters import parts, rival_names
from diffgames.selection import AbstractSelection

if TYPE_CHECKING:
    from diffgames.games import AbstractGame

# How far "near the estimate" reaches, as a share of the effects of rivals: the first that is not
# too wide. A margin that shrank with the errors would let the rounds settle on a biased point.
MARGINS = (0.1, 0.03, 0.01, 0.0)
MOST_LOST = 0.25  # the share of markets that may be set aside though unique at the estimate
MOST_ROUNDS = 60

Mask = Bool[Array, " markets"]


class Solution(NamedTuple):
    """An optimum on some markets, with its estimator's own diagnostics.

    `influence` is per unit of the mass that those markets have on their own. A search that
    followed an equilibrium gives the `game` that plays it.
    """

    optimum: Optimum
    influence: Float[Array, "markets params"]
    diagnostics: dict[str, Array]
    game: Any = None


class Usage(NamedTuple):
    """The markets that count, those with several equilibria if known, and how to report that."""

    used: Mask
    several: Mask | None
    diagnostics: dict[str, Array]
    notes: tuple[Note, ...]


class Found(NamedTuple):
    """Where an estimator's search ended, and on which markets."""

    solution: Solution
    usage: Usage


class _Plan(NamedTuple):
    used: Mask
    margin: Float[Array, ""]


class _Round(NamedTuple):
    solution: Solution
    several: Mask  # at the estimate
    remaining: Mask  # the markets that the next round would use
    too_wide: Bool[Array, ""]  # whether the margin costs too many markets, or the fit itself


PICKED = Note("Markets left out by where=: {set_aside}", when="set_aside")
UNIQUE = Note(
    "Markets set aside for several equilibria at or near the estimate: {set_aside}. No selection "
    "rule is assumed.",
    when="set_aside",
)


def _too_few(rules: str) -> Note:
    return Note(
        "Most markets have several equilibria at or near the estimate, and the rest cannot carry "
        f"the fit. Name a rule with selection=, such as {rules}.",
        when="few_unique",
        fails=Status.FEW_UNIQUE,
    )


def _on_the_edge(game: AbstractGame, markets: Markets) -> Note:
    """The failure of a fit whose margin was cut, with the remedies that this game has."""
    remedies = ["name a rule with selection="]
    if rules := game.suggested_rules():
        remedies[0] += f", such as {rules}"
    if game.offers("best_reply"):
        remedies.append("use the two-step estimator, PseudoLikelihood(game, steps=1)")
    if game.offers("event_bounds") and markets.n_players == 2:
        remedies.append("use dg.confidence_set, which assumes no rule")
    return Note(
        "The estimate lies where many markets begin to have several equilibria, so the margin "
        "around it had to be cut from 0.1 to {margin} of the effects of rivals. Which markets are "
        "set aside then depends on the estimate, and standard errors do not hold. To get some, "
        f"{'; or '.join(remedies)}.",
        when="narrow_margin",
        fails=Status.SEVERAL_EQUILIBRIA,
    )


def require_possible(unknowns: Unknowns, where: subsets.Subset, markets: Markets) -> None:
    """Refuse a `where=` that these markets or this game cannot meet."""
    if where.is_all():
        return
    rules = parts(unknowns.game, AbstractSelection)
    if not where.means_unique(markets):
        where.of(markets)
    elif unknowns.game.is_dynamic:
        raise DataError(
            'where="unique" needs a static game. A dynamic one follows the equilibrium in the '
            "data, and so assumes no selection rule. Leave it out."
        )
    elif not unknowns.game.offers("has_several"):
        raise DataError(
            'where="unique" needs private shocks: under complete information every market has '
            "shocks that give it several equilibria. Leave it out, and estimate selection=. A game "
            "of your own needs the methods has_several(markets) and assumed_rule()."
        )
    elif any(name in unknowns.names for rule in rules for name in rule.param_names()):
        raise DataError(
            'where="unique" keeps no market in which a selection rule matters, so the rule cannot '
            "be estimated. Leave out selection= or where=."
        )


def picked(where: subsets.Subset, markets: Markets) -> Mask:
    """The markets that the user picked, before any is set aside."""
    return (
        xp.ones(markets.n_markets, bool) if where.means_unique(markets) else where.of(markets) > 0
    )


def picking(where: subsets.Subset, markets: Markets) -> Usage:
    """The usage of an estimator that sets no market aside by itself."""
    chosen = picked(where, markets)
    return Usage(chosen, None, {"set_aside": markets.occurrences @ ~chosen}, (PICKED,))


def solve_where(
    unknowns: Unknowns,
    where: subsets.Subset,
    markets: Markets,
    solve: Callable[[Mask | None], Solution],
) -> Found:
    """Solve on the markets that `where` means.

    `solve(None)` is to use those that the user picked, and `solve(mask)` those of the mask.
    """
    by_default = where.is_all() and unknowns.game.assumed_rule() is not None
    if not (by_default or where.means_unique(markets)):
        return Found(solve(None), picking(where, markets))

    def one_round(plan: _Plan) -> _Round:
        used, solution = plan.used, solve(plan.used)
        status, reduced = solution.optimum.status, xp.any(used != chosen)
        # After any other failure, the point says nothing about where the estimate lies.
        hopeful = xp.any(status == np.array([0, Status.STALLED, Status.TOO_MANY_STEPS]))
        n_probes = xp.where(hopeful & (plan.margin > 0), 3, 1)
        frozen = without_derivatives((unknowns, markets, solution, plan, n_probes))
        several, near = _several_near(*frozen)
        remaining = used & ~(near & hopeful & (counts > 0))
        lost = counts @ (chosen & ~remaining & ~several) > MOST_LOST * (counts @ chosen)
        failed = reduced & (status != Status.CONVERGED) & xp.all(remaining == used)
        return _Round(solution, several, remaining, lost | failed | (counts @ remaining == 0))

    chosen, counts = picked(where, markets), without_derivatives(markets.occurrences)
    first = _Plan(chosen, xp.asarray(MARGINS[0], counts.dtype))
    if in_numpy():  # where nothing is differentiated
        plan, last = _rounds(one_round, first, counts > 0)
    else:
        plan, last = sealed(_settled, explicit(one_round, first), first, counts > 0)
    return _reported(plan, last, unknowns.game, markets, chosen)


def _reported(
    plan: _Plan, last: _Round, game: AbstractGame, markets: Markets, chosen: Mask
) -> Found:
    """The last round, with a status and diagnostics that say how the rounds ended."""
    (used, margin), optimum = plan, last.solution.optimum
    counts = without_derivatives(markets.occurrences)
    unsettled = fail_if(xp.any(used != last.remaining), Status.UNSETTLED)
    status = first_failure(optimum.status, unsettled)
    few = (status != Status.CONVERGED) & (2 * counts @ last.remaining < counts @ chosen)
    optimum = optimum._replace(status=xp.where(few, xp.int32(Status.FEW_UNIQUE), status))
    narrow = (margin < MARGINS[0]) & (status == Status.CONVERGED)
    counted = {"set_aside": counts @ ~used, "margin": margin, "narrow_margin": narrow}
    notes: tuple[Note, ...] = UNIQUE, _on_the_edge(game, markets)
    if rules := game.suggested_rules():
        counted["few_unique"], notes = few, (*notes, _too_few(rules))
    usage = Usage(used, last.several, counted, notes)
    return Found(last.solution._replace(optimum=optimum), usage)


def _several_near(
    unknowns: Unknowns,
    markets: Markets,
    solution: Solution,
    plan: _Plan,
    n_probes: Int[Array, ""],
) -> tuple[Mask, Mask]:
    """The markets with several equilibria at the estimate, and those with several at any probe.

    The probes are the estimate, then effects of rivals that are stronger by `margin`, then weaker.
    """
    params, part = solution.optimum.params, markets._replace(counts=markets.counts * plan.used)
    weighted = levels.by_rows(lambda x: part.scaled_weights[:, None] * x, solution.influence)
    # Clusters are ignored, so that clustering the errors leaves the estimate as it was.
    covariance = sandwich.covariance(weighted, part.counts, None)
    covariance = boxes.apart(covariance, solution.optimum.held)
    named = rival_names(unknowns.game)
    rivals = np.array([name in named for name in unknowns.names], bool)
    places = np.flatnonzero(rivals := rivals | ~rivals.any())
    # The other parameters follow by their regression on these, so that the fit stays good.
    own = linear.inverse(covariance[np.ix_(places, places)]) @ params[places]
    move = xp.nan_to_num(covariance[:, places] @ own, posinf=0, neginf=0)
    move = plan.margin * xp.where(rivals, params, move)
    probes = xp.stack([params, params + move, params - move])

    def probe(found: _Probed) -> _Probed:
        several = driver.run(unknowns.game_at(probes[found.done]).has_several, markets)
        at_estimate = driver.choose(found.done == 0, several, found.several)
        return _Probed(found.done + 1, at_estimate, found.near | several)

    none = xp.zeros(markets.n_markets, bool)
    return driver.loop(lambda x: x.done < n_probes, probe, _Probed(xp.int32(0), none, none))[1:]


class _Probed(NamedTuple):
    done: Int[Array, ""]
    several: Mask
    near: Mask


class _State(NamedTuple):
    rounds: Int[Array, ""]
    attempt: Int[Array, ""]  # a place in `MARGINS`
    going: Bool[Array, ""]
    following: _Plan
    plan: _Plan
    last: _Round


def _rounds(
    one_round: Callable[[_Plan], _Round], first: _Plan, present: Mask
) -> tuple[_Plan, _Round]:
    """Fit and set aside until no market is added. A margin that is too wide starts them over."""

    def advance(state: _State) -> _State:
        plan, last = state.following, one_round(state.following)
        again = last.too_wide & (state.attempt < len(MARGINS) - 1)
        shrinking = xp.any(last.remaining != plan.used) & xp.any(present & last.remaining)
        rounds, attempt = state.rounds + 1, state.attempt + again
        margin = xp.asarray(MARGINS, first.margin.dtype)[attempt]
        following = _Plan(driver.choose(again, first.used, last.remaining), margin)
        going = (shrinking | again) & (rounds < MOST_ROUNDS)
        return _State(rounds, attempt, going, following, plan, last)

    none, blank = xp.int32(0), driver.blank(one_round, first)
    end = driver.loop(
        lambda x: x.going, advance, _State(none, none, none == 0, first, first, blank)
    )
    return end.plan, end.last


@eqx.filter_custom_jvp
def _settled(
    one_round: Callable[[_Plan], _Round], first: _Plan, present: Mask
) -> tuple[_Plan, _Round]:
    """`_rounds`. Each starts afresh, so only the last has derivatives."""
    return _rounds(one_round, first, present)


@_settled.def_jvp
def _settled_jvp(
    primals: tuple[PyTree, ...], tangents: tuple[PyTree, ...]
) -> tuple[PyTree, PyTree]:
    one_round, change = primals[0], tangents[0]
    plan, last = sealed(_settled, *without_derivatives(primals))
    same, still = jax.tree.map(lambda _: None, (plan, last))
    if not jax.tree.leaves(change):
        return (plan, last), (same, still)
    solution, moved = eqx.filter_jvp(lambda f: f(plan).solution, (one_round,), (change,))
    return (plan, last._replace(solution=solution)), (same, still._replace(solution=moved))


def restated(markets: Markets, used: Mask | None, where: subsets.Subset) -> Markets:
    """The markets that `solve(used)` is to fit."""
    if used is None and where.is_all():
        return markets
    return subsets.restricted(markets, picked(where, markets) if used is None else used)
