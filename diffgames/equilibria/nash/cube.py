"""A game as a cube: each agent has two actions, and a point gives their probabilities of action 1.

A player with three actions is two agents. One chooses between action 0 and the rest, and the
other between actions 1 and 2. An agent's gain from its action 1 is linear in each other agent's
probability. On a face of the cube some agents mix, and so must be indifferent, and the rest do not.
"""

import functools
import itertools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from diffgames.equilibria.nash.batches import Listed, every, most, some, tie

# Each agent's gain at each corner of the other agents' cube, scaled to at most 1.
Gains = Float[Array, "agents corners games"]

MIXES = 2  # in a face, beside the actions 0 and 1


def count_agents(sizes: tuple[int, ...]) -> int:
    """The dimension of the cube. A player with no choice is an agent who never gains."""
    return sum(max(size - 1, 1) for size in sizes)


def grid(values: int, agents: int) -> Int[np.ndarray, "points agents"]:
    """All corners, for 2 values, or all faces, for 3."""
    return np.array(list(itertools.product(range(values), repeat=agents)))


def others(agents: int) -> Int[np.ndarray, "agents others"]:
    """For each agent, the rest in order."""
    return np.array([np.delete(np.arange(agents), agent) for agent in range(agents)])


def seen_by_agents(values: int, agents: int) -> Int[np.ndarray, "agents points"]:
    """Where each point of a `grid` is in the grid of each agent's others."""
    return (grid(values, agents)[:, others(agents)] @ values ** np.arange(agents - 1)[::-1]).T


@functools.cache
def _cells(sizes: tuple[int, ...]) -> Int[np.ndarray, "2 agents corners"]:
    """The cells of the flat payoff table that each agent compares, at each corner."""
    owners = [(p, rank) for p, size in enumerate(sizes) for rank in range(max(size - 1, 1))]
    cells = np.zeros((2, len(owners), 2 ** (len(owners) - 1)), int)
    for own, (agent, (player, rank)) in itertools.product((0, 1), enumerate(owners)):
        corners = np.insert(grid(2, len(owners) - 1), agent, own, axis=1)
        corners[:, agent - rank : agent] = 1  # the second agent's choice is always put to use
        actions = [
            np.minimum(np.cumprod(corners[:, [q == p for q, _ in owners]], 1).sum(1), size - 1)
            for p, size in enumerate(sizes)
        ]
        cells[own, agent] = np.ravel_multi_index(actions, sizes) * len(sizes) + player
    return cells


def gains_of(payoffs: Float[Array, "*profiles players games"]) -> Gains:
    """The agents' gains."""
    without, acting = _cells(payoffs.shape[:-2])
    flat = payoffs.reshape(-1, payoffs.shape[-1])
    gains = jnp.where((without == acting)[:, :, None], -1.0, flat[acting] - flat[without])
    scale = most(jnp.swapaxes(jnp.abs(gains), 0, 1))
    return gains / jnp.where(scale > 0, scale, 1.0)[:, None]


def strategies_of(
    points: Float[Array, "slots agents games"], sizes: tuple[int, ...]
) -> Float[Array, "slots players*actions games"]:
    """The players' probabilities, padded to one length."""
    agents, rows = iter(jnp.swapaxes(points, 0, 1)), []
    for size in sizes:
        acts = next(agents)
        last = next(agents) if size == 3 else 0.0
        rows += [1 - acts, acts * (1 - last), acts * last][: max(sizes)]
    return jnp.stack(rows, axis=1)


def gains_at(
    gains: Gains, points: Float[Array, "points agents games"]
) -> Float[Array, "agents points games"]:
    """Each agent's gain at each point."""
    values = gains[:, :, None]
    for other in others(len(gains)).T:
        low, high = jnp.split(values, 2, axis=1)
        values = low + jnp.swapaxes(points, 0, 1)[other][:, None] * (high - low)
    return values[:, 0]


def open_faces(gains: Gains) -> Bool[Array, "faces games"]:
    """The faces that may hold an equilibrium, as a gain has its extremes at the corners."""
    agents, _, games = gains.shape
    # One bit says that action 0 is a best reply somewhere on the face, and one that action 1 is.
    bits = (gains <= tie(gains)).astype(jnp.int8) + 2 * (gains >= -tie(gains)).astype(jnp.int8)
    for done in range(agents - 1):
        bits = bits.reshape(agents, 3**done, 2, -1)
        bits = jnp.concatenate([bits, bits[:, :, :1] | bits[:, :, 1:]], axis=2)
    seen = bits.reshape(agents, -1, games)[np.arange(agents)[:, None], seen_by_agents(3, agents)]
    needed = (grid(3, agents).T + 1).astype(np.int8)[:, :, None]
    return every(seen & needed == needed)


def corners(gains: Gains) -> Listed:
    """The pure equilibria. One in which an agent is indifferent leaves doubt."""
    agents, _, games = gains.shape
    points = grid(2, agents)
    seen = gains[np.arange(agents)[:, None], seen_by_agents(2, agents)]
    margins = seen * (2.0 * points.T - 1)[:, :, None]
    found = every(margins >= -tie(gains))
    listed = jnp.broadcast_to(points[:, :, None].astype(gains.dtype), (*points.shape, games))
    return Listed(listed, found, some(found & some(margins <= tie(gains))))


def verified(gains: Gains, roots: Listed) -> Listed:
    """The pure equilibria, then those `roots` at which no agent can gain."""
    points = jnp.clip(roots.points, 0.0, 1.0)
    acting, values, small = jnp.swapaxes(points, 0, 1), gains_at(gains, points), tie(gains)
    content = ((values <= small) | (acting == 1)) & ((values >= -small) | (acting == 0))
    found = roots.found & every(content)
    # Indifference at the edge of the cube is where equilibria merge or a continuum ends.
    weak = (jnp.abs(values) <= small) & (jnp.minimum(acting, 1 - acting) <= small)
    pure = corners(gains)
    return Listed(
        jnp.concatenate([pure.points, points]),
        jnp.concatenate([pure.found, found]),
        pure.doubt | roots.doubt | some(found & some(weak)),
    )
