"""Exact probabilities for any payoff, by listing the regions of the shocks.

A player's gains cut its shock's line into intervals, within which it has the same best replies. A
region is one interval for each player. Its equilibria are a set of profiles, held as bits.
"""

import functools
import itertools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, UInt32

from diffgames.games.complete.pure.problem import (
    Acts,
    Problem,
    Rule,
    every_profile,
    places_of,
    unit_rule,
)
from diffgames.numerics import blocks

MOST_REGIONS = 1_500_000

Sets = UInt32[Array, "... words"]


def count(size: int, counted: bool, rule: Rule) -> int:
    """How many regions a market has. A ranking by profit splits each by the players' order."""
    intervals = 1 + (size if counted else 2 ** (size - 1))
    return intervals**size * (math.factorial(size) if rule.kind == "profit" else 1)


def _best_replies(problem: Problem) -> Bool[Array, "players intervals profiles"]:
    """Whether each player's action is its best. In interval k it acts at its k highest gains."""
    faced = jnp.take_along_axis(places_of(-problem.gains), problem.situations().T, axis=1)
    acts = faced[:, None] < np.arange(problem.gains.shape[1] + 1)[None, :, None]
    return acts == every_profile(problem.size).T[:, None]


def masses(problem: Problem) -> Float[Array, "players intervals nodes"]:
    """The probability of each player's intervals."""
    order = jax.nn.one_hot(places_of(-problem.gains), problem.gains.shape[1])
    falling = jnp.sum(order * problem.gains[..., None], axis=1)
    acts = problem.prefers(np.ones(problem.size, bool), falling)
    never = problem.prefers(np.zeros(problem.size, bool), falling[:, :1])
    return jnp.concatenate([never, -jnp.diff(acts, axis=1), acts[:, -1:]], axis=1)


def _packed(marks: Bool[ArrayLike, "... profiles"]) -> Sets:
    marks = jnp.asarray(marks, jnp.uint32)
    words = marks.reshape(*marks.shape[:-1], -1, min(marks.shape[-1], 32))
    bits = np.arange(words.shape[-1], dtype=np.uint32).reshape(*[1] * marks.ndim, -1)
    return jnp.sum(words << bits, axis=-1, dtype=jnp.uint32)


def _crossed(combine: Callable[[Array, Array], Array], each: Array) -> Float[Array, "regions last"]:
    """A value for every region of these players, from one for each interval of each."""
    return functools.reduce(
        lambda done, own: combine(done[:, None], own[None]).reshape(-1, own.shape[-1]), each
    )


def _total(problem: Problem, share: Callable[[list[Array]], Array]) -> Float[Array, ""]:
    """The mean of `share(equilibria)`, which gets their words. Two halves make it one product."""
    halves = slice(problem.size // 2), slice(problem.size // 2, None)
    sets, own = _packed(_best_replies(problem)), masses(problem)
    first, second = (_crossed(jnp.bitwise_and, sets[half]) for half in halves)
    left, right = (_crossed(jnp.multiply, own[half]) for half in halves)
    shares = share([one[:, None] & two[None] for one, two in zip(first.T, second.T, strict=True)])
    return jnp.sum(left * (shares.astype(own.dtype) @ right), axis=0) @ problem.weights


def _among(words: list[Array], marks: Bool[ArrayLike, " profiles"]) -> Array:
    """How many of the marked profiles each set holds."""
    pairs = zip(words, _packed(marks), strict=True)
    return functools.reduce(jnp.add, (jax.lax.population_count(x & mask) for x, mask in pairs))


def without_equilibrium(problem: Problem) -> Float[Array, ""]:
    """The probability that no pure equilibrium exists."""
    return _total(problem, lambda words: _among(words, np.ones(2**problem.size, bool)) == 0)


def given_one(problem: Problem, acts: Acts) -> Float[Array, ""]:
    """The probability of one profile, given that a pure equilibrium exists."""
    return of_profile(problem, acts) / (1 - without_equilibrium(problem))


def with_some(problem: Problem, marks: Bool[ArrayLike, " profiles"]) -> Float[Array, ""]:
    """The probability that one of these profiles is an equilibrium."""
    return _total(problem, lambda words: _among(words, marks) > 0)


def of_profile(problem: Problem, acts: Acts) -> Float[Array, ""]:
    """The probability of one profile."""
    everything = every_profile(problem.size)
    own = jnp.all(everything == jnp.asarray(acts)[None], axis=1)
    if problem.rule.kind == "profit":
        return _by_profit(problem) @ own

    def share(words: list[Array]) -> Array:
        holds = _among(words, own)
        if problem.rule.kind == "priority":
            scores = everything @ 0.5 ** np.array(problem.rule.ranks)
            return holds * (_among(words, scores > own @ scores) == 0)
        others = _among(words, ~own)
        return (
            holds / (1.0 + others.astype(float))
            if problem.rule.kind == "equal"
            else holds * (others == 0)
        )

    return _total(problem, share)


def of_profiles(problem: Problem) -> Float[Array, " profiles"]:
    """The probability of every profile."""
    if problem.rule.kind == "profit":
        return _by_profit(problem)
    one = jax.checkpoint(functools.partial(of_profile, problem))
    return blocks.map_tasks(one, every_profile(problem.size))


def _by_profit(problem: Problem) -> Float[Array, " profiles"]:
    """A priority for each order of the profits, with each region's probability in that order."""
    cells, intervals = _profit_cells(problem)
    replies, (points, weights) = _best_replies(problem), unit_rule(cells.shape[-1])
    # From a piece's masses at its points to the mass below each point, by interpolation.
    basis = np.polynomial.legendre.legvander(2 * points - 1, len(points) - 1)
    integrals = np.polynomial.legendre.legint(np.linalg.inv(basis), lbnd=-1) / 2
    within = np.polynomial.legendre.legval(2 * points - 1, integrals) / weights[:, None]

    def below(masses: Float[Array, "... pieces points"]) -> Array:
        pieces = masses.sum(-1, keepdims=True)
        return jnp.cumsum(pieces, axis=-2) - pieces + masses @ within

    def in_order(rising: Int[Array, " players"]) -> Float[Array, " profiles"]:
        own = cells[rising][:, :, None] * intervals[rising][:, None, :, :, None]
        masses = own[0]
        for higher in own[1:-1]:
            masses = below(masses)[:, :, None] * higher[:, None]
            masses = masses.reshape(len(masses), -1, *masses.shape[-2:])
        masses = jnp.einsum("n,napq,nbpq->ab", problem.weights, below(masses), own[-1]).ravel()
        holds = _crossed(jnp.logical_and, replies[rising])
        scores = 1 + jnp.asarray(every_profile(problem.size))[:, rising] @ 2 ** np.arange(len(own))
        return masses @ (scores[None] == jnp.max(holds * scores[None], axis=1, keepdims=True))

    orders = np.array(list(itertools.permutations(range(problem.size))))
    return jax.lax.map(jax.checkpoint(in_order), orders).sum(0)


def _profit_cells(
    problem: Problem,
) -> tuple[Float[Array, "players nodes pieces points"], Bool[Array, "players intervals pieces"]]:
    """The distribution of each player's profit alone, on pieces that end wherever anyone's best
    reply changes, and the player's own interval in each piece."""
    alone, everyone = problem.gains[:, :1], np.ones(problem.size, bool)
    ends = alone - problem.gains
    places = places_of(ends.ravel())
    rising = jax.nn.one_hot(places, len(places)).T @ ends.ravel()
    (points, weights), lengths = unit_rule(max(problem.rule.nodes // 4, 1)), jnp.diff(rising)
    profits = rising[:-1, None] + lengths[:, None] * points[None]
    inner = problem.density(alone[..., None] - profits[None]) * lengths[None, :, None, None]
    # In the two outer pieces a player's action is settled, so its place in the order is moot.
    lowest = problem.prefers(~everyone, alone - rising[0])[:, :, None]
    highest = problem.prefers(everyone, alone - rising[-1])[:, :, None]
    outer = (jnp.repeat(each, len(points), axis=2) for each in (lowest, highest))
    cells = jnp.concatenate([next(outer), inner, next(outer)], axis=1)
    passed = places.reshape(ends.shape)[..., None] < np.arange(len(places) + 1)[None, None]
    intervals = passed.sum(1, keepdims=True) == np.arange(ends.shape[1] + 1)[None, :, None]
    return jnp.moveaxis(cells, -1, 1) * weights[None, None, None], intervals
