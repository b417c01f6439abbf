"""Bounds on two players' probabilities, over all rules that select among their equilibria."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffgames.equilibria import profiles
from diffgames.games import events
from diffgames.games.private import Simultaneous

NEAR = 0.01  # a belief that misses its best reply by this much is held to have no weight
GRID = np.linspace(0.0, 1.0, 65)


def bounds(problem: Simultaneous) -> Float[Array, "2 events"]:
    """Each event's least and greatest probability in any equilibrium.

    They would jump where a pair of equilibria is born. So the beliefs that come nearest to being
    such a pair count too, less the square of their miss, which only widens the bounds.
    """
    marks = events.marks(profiles.all_profiles(2, 2) > 0)

    def chances(acting: Float[Array, " 2"]) -> Float[Array, " events"]:
        return marks @ profiles.joint(profiles.with_action_zero(acting[:, None])).ravel()

    def tried(first: Array) -> tuple[Array, Array]:
        beliefs = jnp.stack([first, problem.best_reply(jnp.full(2, first))[1]])
        return beliefs, problem.best_reply(beliefs)[0] - first

    # The miss's lowest and highest turning points.
    misses = jax.lax.stop_gradient(jax.vmap(tried)(jnp.asarray(GRID))[1])
    rising = jnp.diff(misses) > 0
    turns = jnp.asarray(GRID)[jnp.stack([jnp.argmax(rising), -1 - jnp.argmax(rising[::-1])])]
    beliefs, missed = jax.vmap(tried)(turns)
    listed, _ = problem.candidates()
    each = jax.vmap(chances)(jnp.vstack([listed.acting, beliefs]))
    slack = jnp.concatenate([jnp.where(listed.found, 0.0, 2.0), (missed / NEAR) ** 2])[:, None]
    return jnp.stack([jnp.min(each + slack, axis=0), jnp.max(each - slack, axis=0)])
