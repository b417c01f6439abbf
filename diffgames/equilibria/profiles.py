"""Arrays over all profiles of actions, with one axis per player."""

import functools
import itertools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from diffgames.inputs import limits

Values = Float[Array, "players actions"]
# Solvers leave out action 0, which is implied: padding it on and off doubles their time.
Gains = Float[Array, "players acting"]


def with_action_zero(acting: Gains) -> Values:
    """Probabilities of all actions, from those of all but action 0."""
    return jnp.concatenate([1 - acting.sum(1, keepdims=True), acting], axis=1)


def as_values(gains: Gains) -> Values:
    """Payoffs of all actions, where action 0 pays nothing."""
    return jnp.pad(gains, ((0, 0), (1, 0)))


def all_profiles(n_players: int, n_actions: int) -> Int[np.ndarray, "profiles players"]:
    """Every profile, in the order of a flattened array over them."""
    limits.require_few_profiles(n_players, n_actions)
    return np.array(list(itertools.product(range(n_actions), repeat=n_players)), np.int32)


def joint(strategies: Float[Array, "players actions"]) -> Float[Array, "*profiles"]:
    """The probability of each profile when the players act independently."""
    limits.require_few_profiles(*strategies.shape)
    return functools.reduce(lambda a, b: jnp.tensordot(a, b, axes=0), list(strategies))


def marginals(probabilities: Float[Array, "*profiles"]) -> Float[Array, "players actions"]:
    """Each player's own probabilities."""
    axes = range(probabilities.ndim)
    return jnp.stack([probabilities.sum([j for j in axes if j != i]) for i in axes])


def mean_payoffs(
    probabilities: Float[Array, "*profiles"], table: Float[Array, "*profiles players"]
) -> Float[Array, " players"]:
    """Each player's expected payoff."""
    return jnp.tensordot(probabilities, table, probabilities.ndim)


def number_acting(probabilities: Float[Array, "*profiles"]) -> Float[Array, " numbers"]:
    """The distribution of how many players take an action other than 0."""
    acting = (all_profiles(probabilities.ndim, probabilities.shape[0]) > 0).sum(1)
    return probabilities.ravel() @ np.eye(probabilities.ndim + 1)[acting]


def independent_counts(out: Float[Array, "cases players"]) -> Float[Array, "cases numbers"]:
    """The same where players act independently, from each one's probability of action 0."""
    numbers = jnp.zeros((len(out), out.shape[1] + 1)).at[:, 0].set(1.0)
    for own in out.T[:, :, None]:
        numbers = own * numbers + (1 - own) * jnp.roll(numbers, 1, axis=1)
    return numbers


def action_values(
    table: Float[Array, "*profiles players"], strategies: Float[Array, "players actions"]
) -> Float[Array, "players actions"]:
    """Each action's expected payoff when the other players follow `strategies`."""
    values = []
    for player in range(len(strategies)):
        own = jnp.moveaxis(table[..., player], player, 0)
        for other in reversed(range(len(strategies))):
            if other != player:
                own = own @ strategies[other]
        values.append(own)
    return jnp.stack(values)
