"""Bounds on the probability of sets of profiles, over all rules that select a pure equilibrium."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffgames.games import events
from diffgames.games.complete.pure import (
    cascades,
    complements,
    methods,
    pairs,
    regions,
    substitutes,
)
from diffgames.games.complete.pure.problem import Problem, every_profile
from diffgames.numerics import branches
from diffgames.parameters import replaced

Bounds = Float[Array, "2 events"]

BATCH = 4  # nodes


def _by_few_nodes(
    function: Callable[[Problem], Bounds], problem: Problem, shape: tuple[int, int]
) -> Bounds:
    """A sum over the nodes, in batches that fit the cache. Those with no weight are skipped."""
    if len(problem.weights) <= BATCH:
        return function(problem)

    def add(total: Bounds, batch: Float[Array, "2 nodes"]) -> tuple[Bounds, None]:
        part = replaced(problem, effects=batch[0], weights=batch[1])
        needed = branches.for_any_member(jnp.any(jax.lax.stop_gradient(part.weights) != 0))
        return jax.lax.cond(needed, lambda: total + function(part), lambda: total), None

    rule = jnp.stack([problem.effects, problem.weights])
    rule = jnp.pad(rule, [(0, 0), (0, -rule.shape[1] % BATCH)]).reshape(2, -1, BATCH)
    return jax.lax.scan(add, jnp.zeros(shape), rule.swapaxes(0, 1))[0]


def _of_two(problem: Problem, marks: np.ndarray) -> Bounds:
    (only, responding), twins = pairs.parts(problem), pairs.twins(problem)
    several, held = responding * twins.any(), marks @ twins
    found = (marks @ only)[None] + several * jnp.stack([held == 2, held > 0])
    return found / (only.sum() + several)


def _of_substitutes(problem: Problem, marks: np.ndarray) -> Bounds:
    numbers, entry = substitutes.bounds_on_entry(problem)
    found = [jnp.stack([numbers, numbers]), entry]
    if len(singles := events.singles(problem.size)):
        found.append(substitutes.bounds_on_profiles(problem, singles))
    return jnp.hstack(found)


def _of_complements(problem: Problem, marks: np.ndarray) -> Bounds:
    """Equilibria are nested, so no two have one count, and the extreme ones bound each entry."""

    def at(problem: Problem) -> Bounds:
        only, entry = cascades.bounds(problem)
        found, size = jnp.stack([only, problem.upper()]) @ marks.T, problem.size
        return jnp.hstack([found[:, : size + 1], entry, found[:, 2 * size + 1 :]])

    return _by_few_nodes(at, problem, (2, len(marks)))


def _of_regions(problem: Problem, marks: np.ndarray) -> Bounds:
    some = jax.checkpoint(lambda marks: regions.with_some(problem, marks))
    found = jax.lax.map(some, np.vstack([~marks, marks, np.ones_like(marks[:1])]))
    outside, inside = found[:-1].reshape(2, -1) / found[-1]
    return jnp.stack([1 - outside, inside])


_BY_METHOD = {
    pairs: _of_two,
    substitutes: _of_substitutes,
    complements: _of_complements,
    regions: _of_regions,
}


def bounds(problem: Problem) -> Bounds:
    """Each event's least and greatest probability, given that an equilibrium exists. They are NaN
    at signs that only the simulator serves."""
    marks = events.marks(every_profile(problem.size))
    shape = 2, len(marks)

    def work(method: object) -> Bounds:
        if method not in _BY_METHOD:
            return jnp.full(shape, jnp.nan)
        return _BY_METHOD[method](problem, marks)

    return methods.by_method(problem, shape, work)
