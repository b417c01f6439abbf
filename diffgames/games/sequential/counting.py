"""Backward induction for many markets at once, where only the number of rivals matters.

A mover then needs no more of the history than how many have entered. Markets are the last axis,
for the reason that `games.counted` gives.
"""

import functools
import operator
from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array, Float

from diffgames.equilibria import profiles
from diffgames.games.counted import Counted

Each = Float[Array, " markets"]


def one_by_one(problem: Counted, movers: Sequence[int], bonus: Array | None) -> list[Each]:
    """Each profile's probability when the players move in this order. The shock is symmetric.

    `bonus` goes to the first who can act, if someone can act later.
    """
    alone, effects, available = (list(jnp.unstack(each)) for each in problem[:3])
    if bonus is not None:
        for stage, player in enumerate(movers):
            before, after = (
                problem.available[jnp.array(x, int)] for x in (movers[:stage], movers[stage + 1 :])
            )
            alone[player] += jnp.where(~before.any(0) & after.any(0), bonus, 0.0)

    # By how many have entered: each mover's chances of staying out and entering, and how many of
    # those still to move are expected to enter.
    chances: dict[tuple[int, int], tuple[Each, Each]] = {}
    later: list[Each | float] = [0.0] * (len(movers) + 1)
    for stage, player in reversed(list(enumerate(movers))):
        for entered in range(stage + 1):
            gain = alone[player] + effects[player] * (entered + later[entered + 1])
            out = jnp.where(available[player], problem.shock.cdf(-gain), 1.0)
            enters = jnp.where(available[player], problem.shock.cdf(gain), 0.0)
            chances[stage, entered] = out, enters
            later[entered] = out * later[entered] + enters * (1 + later[entered + 1])

    def along(path: list[int]) -> Each:
        steps = (chances[stage, sum(path[:stage])][action] for stage, action in enumerate(path))
        return functools.reduce(operator.mul, steps)

    return [along(path) for path in profiles.all_profiles(len(movers), 2)[:, movers].tolist()]


def all_at_once(problem: Counted) -> list[Each]:
    """The same when they move together."""
    gains, available = problem.gains(problem.default()), problem.available
    chances = (
        jnp.where(available, problem.shock.cdf(-gains), 1.0),
        jnp.where(available, problem.shock.cdf(gains), 0.0),
    )
    return [
        functools.reduce(operator.mul, (chances[action][i] for i, action in enumerate(profile)))
        for profile in profiles.all_profiles(len(gains), 2).tolist()
    ]
