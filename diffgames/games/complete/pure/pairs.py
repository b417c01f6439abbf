"""Two players, whose probabilities are rectangles. With normal shocks they need no quadrature.

Only where both respond to each other, and alike, are there two equilibria.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffgames.data import Market
from diffgames.games.complete import pair
from diffgames.games.complete.pure import regions
from diffgames.games.complete.pure.problem import Acts, Problem, every_profile
from diffgames.parameters import replaced
from diffgames.selection import AbstractSelection, Candidates

Profiles = Float[Array, " 4"]


def twins(problem: Problem) -> Array:
    """Which profiles are the two equilibria. There are none if one follows and one avoids."""
    follows = pair.followers(problem.gains)
    return jnp.where(follows[0], np.eye(2), 1 - np.eye(2)).ravel() * (follows[0] == follows[1])


def shares_under(selection: AbstractSelection, problem: Problem, market: Market) -> Profiles:
    """Each of the two equilibria's probability under a rule that reads only who acts."""
    strategies = jnp.asarray(np.eye(2)[1 * every_profile(2)])
    among = (twins(problem) > 0) | ~twins(problem).any()
    return selection.probabilities(Candidates(strategies, among, jnp.zeros((4, 2))), market)


def parts(problem: Problem) -> tuple[Profiles, Float[Array, ""]]:
    """The probability that each profile is the only equilibrium, and that both players respond."""
    if problem.deviation is None:
        # Reversed, so that an effect of 0 counts as following, as it does everywhere here.
        first, second = regions.masses(replaced(problem, gains=problem.gains[:, ::-1]))
        chances = (first * problem.weights[None]) @ second.T
    else:
        gains = pair.with_absent(problem.gains, problem.available, problem.deviation)
        chances = pair.regions(gains, problem.deviation)
    return pair.settled(chances, problem.gains).ravel(), chances[1, 1]


def upper(problem: Problem) -> Profiles:
    """The probability that each profile is an equilibrium."""
    only, responding = parts(problem)
    return only + responding * twins(problem)


def of_profiles(problem: Problem) -> Profiles:
    """The probability of every profile."""
    shares: Any = {"equal": 0.5, "only": 0.0, "shares": problem.shares}.get(problem.rule.kind)
    if problem.rule.kind == "priority":
        shares = every_profile(2)[:, problem.rule.ranks.index(0)]
    only, responding = parts(problem)
    return only + responding * twins(problem) * shares


def given_one(problem: Problem, acts: Acts) -> Float[Array, ""]:
    """The probability of one profile, given that a pure equilibrium exists."""
    chances = of_profiles(problem)
    return chances @ jnp.all(every_profile(2) == jnp.asarray(acts)[None], axis=1) / chances.sum()


def without_equilibrium(problem: Problem) -> Float[Array, ""]:
    """The probability that no pure equilibrium exists."""
    return jnp.where(twins(problem).any(), 0.0, parts(problem)[1])
