"""Bounds on the probability of sets of profiles, over all rules that select a pure equilibrium."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffgames.games import events
from diffgames.games.complete.pure import complements, methods, pairs, regions, substitutes
from diffgames.games.complete.pure.problem import Problem, every_profile

Bounds = Float[Array, "2 events"]


def _of_two(problem: Problem, marks: np.ndarray) -> Bounds:
    only, upper = pairs.of_profiles(problem.under("only")), pairs.upper(problem)
    several, held = (upper - only).sum() / 2, marks @ pairs.twins(problem)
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
    only, least, largest = complements.of_extremes(problem)
    entry = np.arange(problem.size + 1, 2 * problem.size + 1)
    found = jnp.stack([only, problem.upper()]) @ marks.T
    return found.at[:, entry].set(jnp.stack([least, largest]) @ marks[entry].T)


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
