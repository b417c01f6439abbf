"""Exact probabilities, at a polynomial cost, where more rivals lower every gain (Berry, 1992).

All pure equilibria then have the same number of entrants, n. Call a firm marginal if it profits
among n firms and not among n + 1. Equilibria differ only in which marginal firms enter, and each
rule gives the places to those that rank highest: by priority, by profit, or by lot. So a profile
is played if no entrant is marginal, or else if some cut in the ranking has the last marginal
entrant at it, the other marginal entrants above it, and the marginal outsiders below. Given the
cut, firms are independent.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from diffgames.games.complete.pure.problem import (
    Acts,
    Problem,
    every_profile,
    per_player,
    places_of,
    unit_rule,
)

WRITTEN_OUT = 12  # firms

Each = Float[Array, "players nodes"]
AtCuts = Float[Array, "players cuts nodes"]


class _Factors(NamedTuple):
    """A firm's probability of doing its part in a profile."""

    plain: Float[Array, " nodes"]  # where no entrant is marginal
    clear: Float[Array, "cuts nodes"]  # on its own side of each cut
    last: Float[Array, "cuts nodes"]  # as the entrant at the cut, times that cut's weight


def _thresholds(problem: Problem, number: Int[Array, ""]) -> tuple[Array, Array]:
    """Each firm's gain as one of `number` firms, and as one more."""
    counts = jnp.full(problem.size, number)
    return problem.at_counts(counts - 1), problem.at_counts(counts)


def _sides(problem: Problem, acts: Acts, number: Int[Array, ""]) -> tuple[Each, Each]:
    """The probability that each firm's action is a best reply, and that it is not marginal too."""
    high, low = _thresholds(problem, number)
    return problem.prefers(acts, jnp.where(acts, high, low)), problem.prefers(
        acts, jnp.where(acts, low, high)
    )


def _factors(problem: Problem, acts: Acts, number: Int[Array, ""]) -> list[_Factors]:
    """A list, as derivatives through an axis of players are several times slower."""
    best, firm = map(jnp.unstack, _sides(problem, acts, number))
    if problem.rule.kind == "profit":
        clear, last = map(jnp.unstack, _by_profit(problem, acts, number))
    found = []
    for i, entrant in enumerate(jnp.asarray(acts)):
        if problem.rule.kind == "profit":
            own = clear[i], entrant * last[i]
        else:
            (above, at), marginal = _cuts(problem, i), (best[i] - firm[i])[None]
            share = jnp.where(entrant, above, 1 - above)
            own = firm[i][None] + share[:, None] * marginal, (entrant * at)[:, None] * marginal
        found.append(_Factors(jnp.where(entrant, firm[i], best[i]), *own))
    return found


def _cuts(problem: Problem, player: int) -> tuple[np.ndarray, np.ndarray]:
    """The probability that a firm ranks above each cut, and that it is at it."""
    if problem.rule.kind != "priority":  # by lot, under which the integrand is a polynomial
        return unit_rule((problem.size + 1) // 2)
    rank, cuts = problem.rule.ranks[player], np.arange(problem.size)
    return 1.0 * (cuts > rank), np.eye(problem.size)[rank]


def _by_profit(problem: Problem, acts: Acts, number: Int[Array, ""]) -> tuple[AtCuts, AtCuts]:
    """`clear` and `last` for cuts in the profit of acting alone.

    Firms are marginal over different ranges of it, whose ends cut the integral into smooth parts.
    """
    (high, low), alone = _thresholds(problem, number), problem.gains[:, 0]
    ends = jnp.stack([alone - high, alone - low])
    if problem.one_effect:  # one effect for all, and so one range
        sorted_ends = ends[:, 0]
        places, size = jnp.indices(ends.shape)[0], 2
    else:
        places = places_of(ends.ravel()).reshape(ends.shape)
        sorted_ends, size = jax.nn.one_hot(places.ravel(), places.size).T @ ends.ravel(), 4
    points, weights = unit_rule(max(problem.rule.nodes // size, 1))
    lengths = jnp.diff(sorted_ends)[:, None]
    cuts, spans = (sorted_ends[:-1, None] + lengths * points[None]).ravel(), lengths * weights[None]
    # By place and not by value, so that ties leave the derivative whole.
    piece = np.repeat(np.arange(len(lengths)), len(points))[None]
    before, after = piece < places[0][:, None], piece >= places[1][:, None]
    gains = jnp.where(after, low[:, None], alone[:, None] - cuts[None])
    gains = jnp.where(before, high[:, None], gains)
    inside = jnp.where(before | after, 0.0, spans.reshape(1, -1))
    return problem.prefers(acts, gains), inside[..., None] * problem.density(gains)


def _folded(
    step: Callable[[PyTree, PyTree], PyTree], first: PyTree, firms: Sequence[PyTree]
) -> PyTree:
    """Written out, a pass over the firms has cheap derivatives. But XLA's work on it grows so fast
    that many firms take a loop."""
    if len(firms) <= WRITTEN_OUT:
        return functools.reduce(step, firms, first)
    rest = jax.tree.map(lambda *each: jnp.stack(each), *firms[1:])
    return jax.lax.scan(lambda sums, own: (step(sums, own), None), step(first, firms[0]), rest)[0]


def _product(values: Array) -> Array:
    """Over the players."""
    return _folded(jnp.multiply, values[0], jnp.unstack(values[1:]))


def _played(firms: list[_Factors]) -> Float[Array, "... nodes"]:
    def add(sums: _Factors, own: _Factors) -> _Factors:
        last = sums.last * own.clear + sums.clear * own.last
        return _Factors(sums.plain * own.plain, sums.clear * own.clear, last)

    plain, _, last = _folded(add, firms[0], firms[1:])
    return _folded(jnp.add, plain, jnp.unstack(last, axis=-2))


def _under_priority(problem: Problem, acts: Any, best: Any, firm: Any) -> Float[Array, "... nodes"]:
    """The sum over cuts in one pass: once a marginal firm stays out, no later one enters.

    It takes each firm's action and its two `_sides`, in one profile or in many.
    """

    def add(sums: tuple[Array, Array], own: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        (room, full), (enters, best, firm) = sums, own
        kept_out = full * best + room * (best - firm)
        return room * jnp.where(enters, best, firm), jnp.where(enters, full * firm, kept_out)

    ranked = [(acts[i], best[i], firm[i]) for i in np.argsort(problem.rule.ranks)]
    return jnp.add(*_folded(add, (jnp.ones(()), jnp.zeros(())), ranked))


def of_profile(problem: Problem, acts: Acts) -> Float[Array, ""]:
    """The probability of one profile."""
    if problem.rule.kind == "priority":
        sides = map(jnp.unstack, _sides(problem, acts, jnp.sum(acts)))
        return _under_priority(problem, jnp.asarray(acts), *sides) @ problem.weights
    if problem.rule.kind != "only":
        return _played(_factors(problem, acts, jnp.sum(acts))) @ problem.weights
    best, firm = _sides(problem, acts, jnp.sum(acts))
    return _alone(per_player(acts, best), best, firm) @ problem.weights


def _alone(entrant: Acts, best: Array, firm: Array) -> Array:
    """The probability of an equilibrium in which no entrant is marginal, or no outsider is."""
    either = _product(jnp.where(entrant, firm, best)) + _product(jnp.where(entrant, best, firm))
    return either - _product(firm)


def bounds_on_profiles(problem: Problem, acts: np.ndarray) -> Float[Array, "2 profiles"]:
    """The probability that each of these, in which some enter and some do not, is the only
    equilibrium, and that it is one."""
    profits, entrant = (
        problem.prefers(np.ones(problem.size, bool), problem.gains),
        acts.T[..., None],
    )
    high, low = (jnp.stack([profits[:, n + k] for n in acts.sum(1)], axis=1) for k in (-1, 0))
    best, firm = jnp.where(entrant, high, 1 - low), jnp.where(entrant, low, 1 - high)
    return jnp.stack([_alone(entrant, best, firm), _product(best)]) @ problem.weights


def _at_each_number(problem: Problem, acts: bool) -> list[_Factors]:
    """The factors of firms that all take this action, with the numbers as a first axis."""
    everyone = np.full(problem.size, acts)
    each = jax.vmap(functools.partial(_factors, problem, everyone))
    return each(jnp.arange(problem.size + 1))


def _sides_at(problem: Problem, acts: np.ndarray) -> list[Float[Array, "players profiles nodes"]]:
    """`_sides` in each of these profiles, from one table of each firm's best replies."""
    size, numbers = problem.size, acts.sum(1)[None]
    replies = [problem.prefers(np.full(size, acting), problem.gains) for acting in (False, True)]
    table, firms = jnp.concatenate(replies, axis=1), np.arange(size)[:, None]
    rivals = numbers - acts.T, numbers - ~acts.T
    return [table[firms, size * acts.T + np.clip(each, 0, size - 1)] for each in rivals]


def of_profiles(problem: Problem) -> Float[Array, " profiles"]:
    """The probability of every profile."""
    acts = every_profile(problem.size)
    if problem.rule.kind == "only":
        return jax.vmap(functools.partial(of_profile, problem))(acts)

    if problem.rule.kind == "priority":
        sides = map(jnp.unstack, _sides_at(problem, acts))
        return _under_priority(problem, acts.T[..., None], *sides) @ problem.weights

    outs, withins = (_at_each_number(problem, acting) for acting in (False, True))
    places = acts.sum(1)[None] + (problem.size + 1) * acts.T

    def chosen(i: int) -> _Factors:
        return jax.tree.map(lambda *both: jnp.concatenate(both)[places[i]], outs[i], withins[i])

    return _played([chosen(i) for i in range(problem.size)]) @ problem.weights


def _one_more(law: Array) -> Array:
    """A distribution over numbers of firms, along the first axis, after one more has entered."""
    return jnp.concatenate([jnp.zeros_like(law[:1]), law[:-1]])


def marginals(problem: Problem) -> Float[Array, " players+players+numbers"]:
    """Each firm's probability of entry, its expected gain, and each number's probability, with no
    list of profiles.

    A polynomial sums the profiles by their number of entrants. Its slope in a factor on one firm's
    entry at one number is the probability that this firm is one of so many.
    """

    def numbers(tilts: Float[Array, "players numbers"]) -> tuple[Array, Array]:
        def add(sums: _Factors, firm: tuple[Array, _Factors, _Factors]) -> tuple[_Factors, None]:
            out, within = jax.tree.map(lambda leaf: leaf[None], firm[1:])
            more = jax.tree.map(
                lambda law: per_player(firm[0], law[0])[None] * _one_more(law), sums
            )
            plain = sums.plain * out.plain + more.plain * within.plain
            clear = sums.clear * out.clear + more.clear * within.clear
            last = sums.last * out.clear + more.last * within.clear + more.clear * within.last
            return _Factors(plain, clear, last), None

        none = jax.tree.map(lambda leaf: jnp.zeros((problem.size + 1, *leaf.shape[1:])), out)
        first = _Factors(none.plain.at[0].set(1.0), none.clear.at[0].set(1.0), none.last)
        sums, _ = jax.lax.scan(add, first, (tilts, out, within))
        found = jnp.diagonal((sums.plain + sums.last.sum(-2)) @ problem.weights)
        return found.sum(), found

    sides = (_at_each_number(problem, acting) for acting in (False, True))
    out, within = (jax.tree.map(lambda *firms: jnp.stack(firms), *side) for side in sides)
    among, found = jax.grad(numbers, has_aux=True)(jnp.ones((problem.size, problem.size + 1)))
    return jnp.concatenate([among.sum(1), jnp.sum(among[:, 1:] * problem.gains, axis=1), found])


def _tails(chances: list[Float[Array, "levels nodes"]]) -> list[Any]:
    """The probability that at least 0, 1, ... of these independent firms profit.

    As a list they fuse into one loop, whose derivatives are several times faster than an array's.
    """
    tails: list[Any] = [1.0]
    for own in chances:
        pairs = itertools.pairwise([*tails, 0.0])
        tails = [tails[0], *(more + (fewer - more) * own for fewer, more in pairs)]
    return tails


def bounds_on_entry(problem: Problem) -> tuple[Float[Array, " numbers"], Float[Array, "2 players"]]:
    """The count's distribution, and each firm's chance to enter in all equilibria and in one.

    Take a firm that profits among n firms at most. It can be left out if at least n others profit
    among n, and it can enter unless at least n others profit among n + 1.
    """
    size = problem.size
    profits = problem.prefers(np.ones(size, bool), problem.gains)

    def of_firm(i: Int[Array, ""]) -> Float[Array, " 2"]:
        tails = _tails([profits[(i + shift) % size] for shift in range(1, size)])
        own, left_out = [*profits[i], 0.0], [*(tails[n + 1][n] for n in range(size - 1)), 0.0]
        kept_out = [*(tails[n][n] for n in range(1, size)), 0.0]
        entry = (
            sum((own[n] - own[n + 1]) * (1 - crowded[n]) for n in range(size))
            for crowded in (left_out, kept_out)
        )
        return jnp.stack([each @ problem.weights for each in entry])

    entry = jax.lax.map(of_firm, jnp.arange(size))
    tails = _tails(list(profits))
    enough = jnp.stack([tails[n + 1][n] @ problem.weights for n in range(size)])
    return -jnp.diff(enough, prepend=1.0, append=0.0), entry.T


def of_count(problem: Problem, acts: Acts) -> Float[Array, ""]:
    """The probability of this number of entrants, which no rule affects.

    At least n enter if at least n firms would profit among n.
    """
    number, everyone = jnp.sum(acts), np.ones(problem.size, bool)
    gains = jnp.stack(_thresholds(problem, number), axis=1)
    enters, stays = problem.prefers(everyone, gains), problem.prefers(~everyone, gains)
    law = jnp.zeros((problem.size + 1, *enters.shape[1:])).at[0].set(1.0)
    firms = list(zip(stays, enters, strict=True))
    law = _folded(lambda law, own: law * own[0][None] + _one_more(law) * own[1][None], law, firms)
    enough = (jnp.arange(len(law))[:, None] >= number + np.arange(2)[None])[..., None]
    above, below = jnp.where(enough, law, 0.0).sum(0), jnp.where(enough, 0.0, law).sum(0)
    # The smaller tails keep the digits.
    each = jnp.where(above[0] < below[1], above[0] - above[1], below[1] - below[0])
    return each @ problem.weights
