"""The extreme equilibria, where more rivals raise every gain.

The smallest is where entry into an empty market stops, each firm drawn in by those before it, and
the largest where exit from a full one does. Entry among a profile's entrants and exit among its
outsiders are independent, and the profile is the only equilibrium if both run to their end.
"""

import functools
import itertools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from diffgames.games.complete.pure.problem import Problem


def _groups(size: int, number: int) -> list[tuple[int, ...]]:
    """The groups of so many firms. Reversed, they are in the order of their complements."""
    return list(itertools.combinations(range(size), number))


@functools.cache
def _members(size: int, number: int) -> Int[np.ndarray, "2 members groups"]:
    """Each group's members, and the place of the rest of the group without each."""
    smaller = {group: place for place, group in enumerate(_groups(size, number - 1))}
    each = [
        [(firm, smaller[group[:k] + group[k + 1 :]]) for k, firm in enumerate(group)]
        for group in _groups(size, number)
    ]
    return np.array(each).T


def _take(values: Array, places: np.ndarray) -> Array:
    return values.at[places].get(mode="promise_in_bounds")


def _cascade(
    stays: Float[Array, "firms switched nodes"],
) -> tuple[Float[Array, "groups nodes"], Float[Array, "firms switched nodes"]]:
    """The probability that a group switches whole by itself, from the smallest group to the
    largest; and for each firm, the distribution of how many others switch without it.

    A cascade stops at k in a group if it does without one member, who then stays. That counts each
    outcome once for each member who stays.
    """
    size = len(stays)
    laws = [jnp.ones((1, 1, stays.shape[-1]))]
    for number in range(1, size + 1):
        firms, rest = _members(size, number)
        counted = jnp.sum(_take(laws[-1], rest) * _take(stays[:, :number], firms), axis=0)
        stops = counted * (1 / np.arange(number, 0, -1))[None, :, None]
        laws.append(jnp.concatenate([stops, 1 - stops.sum(1, keepdims=True)], axis=1))
    return jnp.concatenate([law[:, -1] for law in laws]), laws[-2][::-1]


def bounds(problem: Problem) -> tuple[Float[Array, " profiles"], Float[Array, "2 players"]]:
    """The probability that each profile is the only equilibrium, and that each firm enters in the
    smallest and in the largest."""
    size, nodes = problem.size, len(problem.weights)
    enters = problem.prefers(np.ones(size, bool), problem.gains)
    whole, others = _cascade(jnp.concatenate([1 - enters, enters[:, ::-1]], axis=-1))
    only = (whole[:, :nodes] * whole[::-1, nodes:]) @ problem.weights
    entrants = others[..., :nodes], others[:, ::-1, nodes:]
    entry = jnp.stack([jnp.sum(law * enters, axis=1) @ problem.weights for law in entrants])
    groups = (group for number in range(size + 1) for group in _groups(size, number))
    profiles = [sum(2 ** (size - 1 - firm) for firm in group) for group in groups]
    return only[np.argsort(profiles)], entry
