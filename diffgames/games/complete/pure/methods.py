"""Each market's method, which follows from the signs of its effects of rivals."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from diffgames.games.complete.pure import complements, regions, substitutes
from diffgames.games.complete.pure.problem import Acts, Problem, every_profile
from diffgames.numerics import branches, custom_rules
from diffgames.parameters import replaced

MOST_LISTED = 7  # players whose marginals are cheaper from all profiles than from a polynomial
WIDEST = 4096  # profiles times nodes that are worked on at once


def possible(size: int, counted: bool, one_effect: bool) -> list[Any]:
    """The methods that some parameters would need."""
    if not counted:
        return [regions]
    return [substitutes] if size == 1 else [substitutes, complements, *[regions] * (not one_effect)]


def serves(method: Any, problem: Problem) -> bool:
    """Whether the method can take so many players."""
    if method is regions:
        return regions.count(problem.size, problem.counted, problem.rule) <= regions.MOST_REGIONS
    return method is substitutes or problem.size <= complements.MOST_PLAYERS


def needed(problem: Problem) -> dict[Any, Bool[Array, ""]]:
    """For each possible method, whether it is this market's."""
    if not problem.counted:
        return {regions: jnp.bool_(True)}
    steps = jnp.diff(jax.lax.stop_gradient(problem.gains), axis=1)
    steps = jnp.where(problem.available[:, None], steps, 0.0)
    falls = ~jnp.any(steps > 0)
    rises = ~falls & (problem.one_effect | ~jnp.any(steps < 0))
    marks = {substitutes: falls, complements: rises, regions: ~falls & ~rises}
    return {each: marks[each] for each in possible(problem.size, True, problem.one_effect)}


def _by_method(problem: Problem, shape: tuple[int, ...], work: Callable[[Any], Array]) -> Array:
    """`work(method)` with this market's, or NaN if that cannot take it. No other is run."""
    found = jnp.full(shape, jnp.nan)
    for method, own in needed(problem).items():
        if serves(method, problem):
            wanted, run = branches.for_any_member(own), functools.partial(work, method)
            found = jnp.where(own, jax.lax.cond(wanted, run, lambda: jnp.zeros(shape)), found)
    return found


def _at_all_nodes(function: Callable[[Problem], Array], problem: Problem) -> Array:
    """A function with many values, in little memory under reverse mode too."""

    def at(effect: Array, weight: Array) -> Array:
        return function(replaced(problem, effects=effect, weights=weight))

    rule = problem.effects, problem.weights
    if 2**problem.size * len(problem.effects) <= WIDEST:
        return jax.checkpoint(at)(*rule)
    return jax.lax.map(jax.checkpoint(lambda node: at(node[0][None], node[1][None])), rule).sum(0)


def of_profiles(problem: Problem) -> Float[Array, " profiles"]:
    """The probability that each profile is played."""
    shape = (len(every_profile(problem.size)),)
    found = _by_method(problem, shape, lambda method: _at_all_nodes(method.of_profiles, problem))
    return jnp.where(found < 0, 0.0, found)  # rounding, in a sum with both signs


def of_profile(problem: Problem, acts: Acts) -> Float[Array, ""]:
    """The probability of one profile, given that a pure equilibrium exists."""

    def work(method: Any) -> Array:
        def chance(problem: Problem, acts: Acts) -> Array:
            exists = 1 - regions.without_equilibrium(problem) if method is regions else 1.0
            return method.of_profile(problem, acts) / exists

        return custom_rules.by_gradient(chance, problem, acts)

    return _by_method(problem, (), work)


def _summed(method: Any, problem: Problem) -> Float[Array, " players+numbers"]:
    if method is substitutes and problem.size > MOST_LISTED:
        return _at_all_nodes(substitutes.marginals, problem)
    acts = every_profile(problem.size)
    chances = _at_all_nodes(method.of_profiles, problem)
    return chances @ np.hstack([acts, np.eye(problem.size + 1)[acts.sum(1)]])


def marginals(problem: Problem) -> tuple[Float[Array, " players"], Float[Array, " numbers"]]:
    """Each player's probability of acting and each number's, given that an equilibrium exists."""
    found = _by_method(problem, (2 * problem.size + 1,), lambda method: _summed(method, problem))
    found = found / found[problem.size :].sum()
    return found[: problem.size], found[problem.size :]


def of_count(problem: Problem, acts: Acts) -> Float[Array, ""]:
    """The probability that this many act, given that a pure equilibrium exists."""

    def work(method: Any) -> Array:
        def chance(problem: Problem, acts: Acts) -> Array:
            if method is not regions:
                return method.of_count(problem, acts)
            numbers = _summed(method, problem)[problem.size :]
            return numbers @ jax.nn.one_hot(jnp.sum(acts), len(numbers)) / numbers.sum()

        return custom_rules.by_gradient(chance, problem, acts)

    return _by_method(problem, (), work)


def without_equilibrium(problem: Problem) -> Float[Array, ""]:
    """The probability that no pure equilibrium exists."""

    def work(method: Any) -> Array:
        return regions.without_equilibrium(problem) if method is regions else jnp.zeros(())

    return _by_method(replaced(problem, rule=problem.rule._replace(kind="equal")), (), work)
