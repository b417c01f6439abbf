"""Each market's method, which follows from the signs of its effects of rivals."""

import functools
from collections.abc import Callable
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from diffgames.games.complete.pure import complements, pairs, regions, simulator, substitutes
from diffgames.games.complete.pure.problem import Acts, Problem, every_profile
from diffgames.numerics import branches, custom_rules
from diffgames.parameters import replaced

MOST_LISTED = 7  # players whose marginals are cheaper from all profiles than from a polynomial
MIXED = pairs, regions, simulator  # whose games may have no pure equilibrium
WIDEST = 4096  # profiles times nodes that are worked on at once


def _for_mixed(problem: Problem) -> ModuleType:
    listed = regions.count(problem.size, problem.counted, problem.rule) <= regions.MOST_REGIONS
    return regions if listed else simulator


def possible(problem: Problem) -> list[ModuleType]:
    """The methods that some parameters would need."""
    if problem.size == 2 and problem.rule.kind != "profit":
        return [pairs]
    if problem.counted and (problem.one_effect or problem.size == 1):
        return [substitutes, complements][: problem.size]
    mixed = _for_mixed(problem)
    alone = not problem.counted or (mixed is simulator and problem.rule.always)
    return [mixed] if alone else [substitutes, complements, mixed]


def serves(method: ModuleType, problem: Problem) -> bool:
    """Whether the method can take so many players."""
    return method in (pairs, substitutes, regions) or problem.size <= method.MOST_PLAYERS


def needed(problem: Problem) -> dict[ModuleType, Bool[Array, ""]]:
    """For each possible method, whether it is this market's."""
    if len(methods := possible(problem)) == 1:
        return {methods[0]: jnp.bool_(True)}
    falls, rises = signs(problem)
    return dict(zip(methods, (falls, rises, ~falls & ~rises), strict=False))


def signs(problem: Problem) -> tuple[Bool[Array, ""], Bool[Array, ""]]:
    """Whether the count of rivals lowers every gain, and whether it raises every gain."""
    steps = jnp.diff(jax.lax.stop_gradient(problem.gains), axis=1)
    steps = jnp.where(problem.available[:, None], steps, 0.0)
    falls = problem.counted & ~jnp.any(steps > 0)
    return falls, problem.counted & ~falls & (problem.one_effect | ~jnp.any(steps < 0))


def by_method(
    problem: Problem, shape: tuple[int, ...], work: Callable[[ModuleType], Array]
) -> Array:
    """`work(method)` with this market's, or NaN if that cannot take it. No other is run."""
    if len(only := possible(problem)) == 1 and serves(only[0], problem):
        return work(only[0])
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


def _of_all(method: ModuleType, problem: Problem) -> Float[Array, " profiles"]:
    if method is simulator:  # which draws the market effect too
        return simulator.of_profiles(problem)
    return _at_all_nodes(method.of_profiles, problem)


def of_profiles(problem: Problem) -> Float[Array, " profiles"]:
    """The probability that each profile is played."""
    shape = (len(every_profile(problem.size)),)
    found = by_method(problem, shape, lambda method: _of_all(method, problem))
    return jnp.where(found < 0, 0.0, found)  # rounding, in a sum with both signs


def of_profile(problem: Problem, acts: Acts) -> Float[Array, ""]:
    """The probability of one profile, given that a pure equilibrium exists."""

    def work(method: ModuleType) -> Array:
        if method is pairs:
            return pairs.given_one(problem, acts)
        chance = method.given_one if method in MIXED else method.of_profile
        return custom_rules.by_gradient(chance, problem, acts)

    return by_method(problem, (), work)


def _summed(method: ModuleType, problem: Problem) -> Float[Array, " players+players+numbers"]:
    if method is substitutes and problem.size > MOST_LISTED:
        return _at_all_nodes(substitutes.marginals, problem)
    acts = every_profile(problem.size)
    earned = acts * problem.gains[np.arange(problem.size)[None], problem.situations()]
    return _of_all(method, problem) @ jnp.hstack(
        [acts, earned, np.eye(problem.size + 1)[acts.sum(1)]]
    )


def marginals(
    problem: Problem,
) -> tuple[Float[Array, " players"], Float[Array, " numbers"], Float[Array, " players"]]:
    """Each player's probability of acting, each number's, and each player's expected gain without
    shocks, given that an equilibrium exists."""
    found = by_method(problem, (3 * problem.size + 1,), lambda method: _summed(method, problem))
    acting, profits, numbers = jnp.split(found, [problem.size, 2 * problem.size])
    return acting / numbers.sum(), numbers / numbers.sum(), profits / numbers.sum()


def of_count(problem: Problem, acts: Acts) -> Float[Array, ""]:
    """The probability that this many act, given that a pure equilibrium exists."""

    def work(method: ModuleType) -> Array:
        def chance(problem: Problem, acts: Acts) -> Array:
            if method not in MIXED:
                return method.of_count(problem, acts)
            numbers = _summed(method, problem)[2 * problem.size :]
            return numbers @ jax.nn.one_hot(jnp.sum(acts), len(numbers)) / numbers.sum()

        return custom_rules.by_gradient(chance, problem, acts)

    return by_method(problem, (), work)


def without_equilibrium(problem: Problem) -> Float[Array, ""]:
    """The probability that no pure equilibrium exists."""

    def work(method: ModuleType) -> Array:
        return method.without_equilibrium(problem) if method in MIXED else jnp.zeros(())

    return by_method(problem, (), work)
