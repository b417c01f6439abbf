"""Pure equilibria alone, by looking at every profile."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffgames.equilibria.nash.batches import Listed, tie


def count_slots(sizes: tuple[int, ...]) -> int:
    """All profiles of a small game, and otherwise the most equilibria of a game without ties."""
    profiles = math.prod(sizes)
    return profiles if profiles <= 64 else profiles // max(sizes)


def solve(payoffs: Float[Array, "*profiles players games"]) -> Listed:
    """The profiles at which no one can gain, each as all players' probabilities."""
    sizes, games = payoffs.shape[:-2], payoffs.shape[-1]
    stable = jnp.ones((math.prod(sizes), games), bool)
    for player, size in enumerate(sizes):
        own = payoffs[..., player, :].reshape(math.prod(sizes[:player]), size, -1, games)
        losses = (own.max(1, keepdims=True) - own).reshape(-1, games)
        stable &= losses <= tie(payoffs) * losses.max(0, keepdims=True)
    slots = count_slots(sizes)
    order = jnp.argsort(~stable, axis=0, stable=True)[:slots]
    actions = jnp.stack(jnp.unravel_index(order, sizes), axis=1)
    chosen = actions[:, :, None] == np.arange(max(sizes))[None, None, :, None]
    count = stable.sum(0)
    return Listed(
        chosen.reshape(slots, -1, games).astype(payoffs.dtype),
        count[None] > np.arange(slots)[:, None],
        count > slots,
    )
