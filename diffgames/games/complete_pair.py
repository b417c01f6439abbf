"""Exact probabilities for two binary players with one normal shock each (Bresnahan and Reiss).

A player's shock makes it never act, always act, or respond to its rival. Only where both respond
are there several equilibria or a mixed one. That square is cut into cells in which the selection
rule is constant, and each cell is played at its mean, which is exact as the shocks are independent.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from diffgames.data.markets import Market
from diffgames.games.selection import AbstractSelection, BestFor, Candidates, LogitSelection
from diffgames.games.shocks import Normal

NODES, GRID = 24, 32

Cells = tuple[Float[Array, " cells"], Float[Array, " cells"], Float[Array, " cells"]]


def _density(x: Array) -> Array:
    return jnp.exp(-(x**2) / 2) / math.sqrt(2 * math.pi)


class _Player(NamedTuple):
    """`best` is the mean gain from acting when the rival does what suits the player, and `width`
    how much less it is otherwise. A responding player's gain is a share, 0 to 1, of the width."""

    best: Float[Array, ""]
    width: Float[Array, ""]
    follows: Bool[Array, ""]  # whether it wants to do as its rival does

    def dominant(self) -> Float[Array, " 2"]:
        """The probability that it never acts, and that it always does."""
        return Normal().cdf(jnp.stack([-self.best, self.best - self.width]))

    def between(self, low: ArrayLike, high: ArrayLike) -> tuple[Array, Array]:
        """The probability that its share is in a range, and the mean share there."""
        start, stop = low * self.width - self.best, high * self.width - self.best
        side = jnp.where(start > 0, -1.0, 1.0)  # the nearer tail keeps its digits
        mass = side * (Normal().cdf(side * stop) - Normal().cdf(side * start))
        clear = (stop - start > 1e-4) & (mass > 1e-60)
        shock = (_density(start) - _density(stop)) / jnp.where(clear, mass, 1.0)
        mean = (self.best + shock) / jnp.where(clear, self.width, 1.0)
        return mass, jnp.where(clear, mean, jnp.add(low, high) / 2)

    def reply(self) -> Float[Array, "2 2"]:
        """What it does, when it responds, at each of its rival's actions."""
        return jnp.where(self.follows, np.eye(2), 1 - np.eye(2))


def _grid(first: _Player, second: _Player, size: int) -> Cells:
    """Equal cells: each one's probability, and both players' mean shares in it."""
    edges = np.linspace(0, 1, size + 1)
    (down, own), (across, other) = (p.between(edges[:-1], edges[1:]) for p in (first, second))
    return jnp.outer(down, across).ravel(), jnp.repeat(own, size), jnp.tile(other, size)


def _split(first: _Player, second: _Player) -> Cells:
    """Cells on either side of the curve where the joint profit or the Nash product changes hands:
    equal gains between rivals, and a product of 1 between partners."""
    one, two = jnp.maximum(first.width, 1e-6), jnp.maximum(second.width, 1e-6)
    bend = jnp.minimum(jnp.where(first.follows, 1 / (one * two), two / one), 1.0)
    nodes, weights = np.polynomial.legendre.leggauss(NODES)
    own = jnp.concatenate([bend * (1 + nodes) / 2, bend + (1 - bend) * (1 + nodes) / 2])
    lengths = first.width * jnp.concatenate([bend * weights, (1 - bend) * weights]) / 2
    down = lengths * _density(own * first.width - first.best)
    cut = jnp.minimum(jnp.where(first.follows, 1 / (own * one), own * one) / two, 1.0)
    across, other = second.between(jnp.append(0 * cut, cut), jnp.append(cut, 1 + 0 * cut))
    return jnp.tile(down, 2) * across, jnp.tile(own, 2), other


def _cells(first: _Player, second: _Player, selection: AbstractSelection) -> Cells:
    if type(selection) is LogitSelection and not selection.own:
        by_payoffs = {"joint_profit", "nash_product"} & set(selection.features)
        return _split(first, second) if by_payoffs else _grid(first, second, 1)
    return _grid(first, second, 1 if type(selection) is BestFor else GRID)


def _candidates(first: _Player, second: _Player, own: Array, other: Array) -> Candidates:
    """The equilibria where both respond. If one follows and one avoids, only the mixed one."""
    own, other = jnp.clip(own, 1e-8, 1 - 1e-8), jnp.clip(other, 1e-8, 1 - 1e-8)
    mixed = jnp.stack(
        [jnp.where(second.follows, 1 - other, other), jnp.where(first.follows, 1 - own, own)]
    )
    pure = jnp.where(first.follows, np.array([[0.0, 0.0], [1.0, 1.0]]), np.eye(2))
    gains = jnp.stack([own * first.width, other * second.width])
    acting, alike = jnp.concatenate([pure, mixed[None]]), first.follows == second.follows
    return Candidates(
        jnp.stack([1 - acting, acting], axis=-1),
        jnp.stack([alike, alike, True]),
        jnp.concatenate([pure * gains[None], jnp.zeros((1, 2))]),
    )


def _players(gains: Float[Array, "players rival"]) -> list[_Player]:
    follows = gains[:, 1] >= gains[:, 0]
    best = jnp.where(follows, gains[:, 1], gains[:, 0])
    width = jnp.where(follows, 1.0, -1.0) * (gains[:, 1] - gains[:, 0])
    return [_Player(best[i], width[i], follows[i]) for i in range(2)]


def probabilities(
    gains: Float[Array, "players rival"], selection: AbstractSelection, market: Market
) -> Float[Array, "2 2"]:
    """Each profile's probability, from each player's mean gain at each action of its rival."""
    first, second = _players(gains)

    def played(own: Array, other: Array) -> Float[Array, "2 2"]:
        candidates = _candidates(first, second, own, other)
        shares, mixtures = selection.probabilities(candidates, market), candidates.strategies
        one, two, mixed = (shares[e] * jnp.outer(*mixtures[e]) for e in range(3))
        return one + two + mixed

    mass, *shares = _cells(first, second, selection)
    return (
        jnp.outer(first.dominant(), second.dominant())
        + first.between(0.0, 1.0)[0] * first.reply() * second.dominant()[None]
        + second.between(0.0, 1.0)[0] * second.reply() * first.dominant()[:, None]
        + jnp.sum(mass[:, None, None] * jax.vmap(played)(*shares), axis=0)
    )


def multiplicity(gains: Float[Array, "players rival"]) -> Float[Array, ""]:
    """The probability that there are several equilibria."""
    first, second = _players(gains)
    both = first.between(0.0, 1.0)[0] * second.between(0.0, 1.0)[0]
    return jnp.where(first.follows == second.follows, both, 0.0)
