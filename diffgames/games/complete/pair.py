"""Exact probabilities for two binary players with one normal shock each (Bresnahan and Reiss).

A player's shock makes it never act, always act, or respond to its rival. Only where both respond
are there several equilibria or a mixed one. That square is cut into cells in which the selection
rule is constant, and each cell is played at its mean, which is exact as the shocks are independent.

With a market effect the nine regions are bivariate normal rectangles. The square is then cut into
thin strips of the first shock, within which the second has its conditional distribution.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from diffgames.data import Market
from diffgames.numerics import bivariate
from diffgames.selection import AbstractSelection, BestFor, Candidates, LogitSelection, Priority
from diffgames.shocks import Normal

ABSENT = -30.0  # a mean gain that no shock overcomes

Cells = tuple[Float[Array, " cells"], Float[Array, " cells"], Float[Array, " cells"]]


def _density(x: Array) -> Array:
    return jnp.exp(-(x**2) / 2) / math.sqrt(2 * math.pi)


class _Player(NamedTuple):
    """`best` is the mean gain from acting when the rival does what suits the player, and `width`
    how much less it is otherwise. A responding player's gain is a share, 0 to 1, of the width."""

    best: Float[Array, ""]
    width: Float[Array, ""]
    follows: Bool[Array, ""]  # whether it wants to do as its rival does
    # The distribution of its shock, which is not standard under a market effect.
    centre: Float[ArrayLike, "..."] = 0.0
    scale: Float[ArrayLike, ""] = 1.0

    def standardised(self, share: ArrayLike) -> Array:
        """The shock, in standard deviations, at which its gain is this share of the width."""
        return (share * self.width - self.best - self.centre) / self.scale

    def given(self, first: "_Player", share: Array, common: Array | None) -> "_Player":
        """This player where the `first` has this share, under a common shock of that deviation."""
        if common is None:
            return self
        correlation = (common / first.scale) ** 2
        centre = correlation * (share * first.width - first.best)
        return self._replace(centre=centre, scale=jnp.sqrt(1 + correlation))

    def regions(self) -> Float[Array, " 3"]:
        """The probability that it never acts, that it responds, and that it always acts."""
        never, always = Normal().cdf(jnp.stack([self.standardised(0), -self.standardised(1)]))
        return jnp.stack([never, self.between(0.0, 1.0)[0], always])

    def between(self, low: ArrayLike, high: ArrayLike) -> tuple[Array, Array]:
        """The probability that its share is in a range, and the mean share there."""
        start, stop = self.standardised(low), self.standardised(high)
        side = jnp.where(start > 0, -1.0, 1.0)  # the nearer tail keeps its digits
        mass = side * (Normal().cdf(side * stop) - Normal().cdf(side * start))
        clear = (stop - start > 1e-4) & (mass > 1e-60)
        shock = (_density(start) - _density(stop)) / jnp.where(clear, mass, 1.0)
        mean = (self.best + self.centre + self.scale * shock) / jnp.where(clear, self.width, 1.0)
        return mass, jnp.where(clear, mean, jnp.add(low, high) / 2)


def _grid(first: _Player, second: _Player, common: Array | None, size: int) -> Cells:
    """Equal cells: each one's probability, and both players' mean shares in it."""
    edges = np.linspace(0, 1, size + 1)
    down, own = first.between(edges[:-1], edges[1:])
    across, other = second.given(first, own[:, None], common).between(
        edges[None, :-1], edges[None, 1:]
    )
    mass, other = jnp.broadcast_arrays(down[:, None] * across, other)
    return mass.ravel(), jnp.repeat(own, size), other.ravel()


def _strips(first: _Player, ends: list[Array | float], nodes: int) -> tuple[Array, Array]:
    """A Gauss-Legendre rule between each two ends: probabilities, and the first player's shares."""
    points, weights = np.polynomial.legendre.leggauss(nodes)
    pieces = list(itertools.pairwise(ends))
    own = jnp.concatenate([low + (high - low) * (1 + points) / 2 for low, high in pieces])
    lengths = jnp.concatenate([(high - low) * weights / 2 for low, high in pieces])
    return lengths * first.width / first.scale * _density(first.standardised(own)), own


def _whole(first: _Player, second: _Player, common: Array | None, nodes: int) -> Cells:
    """Cells for a rule that is the same all over the square."""
    if common is None:
        return _grid(first, second, None, 1)
    down, own = _strips(first, [0.0, 1.0], nodes)
    across, other = second.given(first, own, common).between(0.0, 1.0)
    return down * across, own, other


def _split(first: _Player, second: _Player, common: Array | None, nodes: int) -> Cells:
    """Cells on either side of the curve where the joint profit or the Nash product changes hands:
    equal gains between rivals, and a product of 1 between partners."""
    one, two = jnp.maximum(first.width, 1e-6), jnp.maximum(second.width, 1e-6)
    bend = jnp.minimum(jnp.where(first.follows, 1 / (one * two), two / one), 1.0)
    down, own = _strips(first, [0.0, bend, 1.0], 3 * nodes // 4)
    cut = jnp.minimum(jnp.where(first.follows, 1 / (own * one), own * one) / two, 1.0)
    own = jnp.tile(own, 2)
    across, other = second.given(first, own, common).between(
        jnp.append(0 * cut, cut), jnp.append(cut, 1 + 0 * cut)
    )
    return jnp.tile(down, 2) * across, own, other


def _cutter(selection: AbstractSelection) -> Callable[..., Cells]:
    if type(selection) is LogitSelection and not selection.own:
        return _split if {"joint_profit", "nash_product"} & set(selection.features) else _whole
    return _whole if type(selection) in (BestFor, Priority) else _grid


def needs_nodes(selection: AbstractSelection) -> bool:
    """Whether the rule changes within the square, so that it has no closed form there."""
    return _cutter(selection) is not _whole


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


def followers(gains: Float[Array, "players rival"]) -> Bool[Array, " players"]:
    """Who wants to do as its rival does. An effect of 0 counts as that."""
    return gains[:, 1] >= gains[:, 0]


def with_absent(
    gains: Float[Array, "players rival"], available: Bool[Array, " players"], common: Array | None
) -> Float[Array, "players rival"]:
    """The gains, with those of a player who cannot act beyond the reach of its shocks."""
    absent = ABSENT * (1.0 if common is None else jnp.sqrt(1 + common**2))
    return jnp.where(available[:, None], gains, absent)


def _players(gains: Float[Array, "players rival"], common: Array | None) -> list[_Player]:
    follows = followers(gains)
    best = jnp.where(follows, gains[:, 1], gains[:, 0])
    width = jnp.where(follows, 1.0, -1.0) * (gains[:, 1] - gains[:, 0])
    scale = 1.0 if common is None else jnp.sqrt(1 + common**2)
    return [_Player(best[i], width[i], follows[i], scale=scale) for i in range(2)]


def regions(gains: Float[Array, "players rival"], common: Array | None) -> Float[Array, "3 3"]:
    """The probability that each player never acts, responds or always acts."""
    first, second = _players(gains, common)
    if common is None:
        return jnp.outer(first.regions(), second.regions())
    cuts = [[-player.best, player.width - player.best] for player in (first, second)]
    return bivariate.rectangles(jnp.array(cuts), common)


def settled(chances: Float[Array, "3 3"], gains: Float[Array, "players rival"]) -> Array:
    """Each profile's probability from the `regions` in which at most one player responds."""
    first, second = (jnp.where(own, np.eye(2), 1 - np.eye(2)) for own in followers(gains))
    return chances[::2, ::2] + first * chances[1, ::2][None] + second * chances[::2, 1][:, None]


def probabilities(
    gains: Float[Array, "players rival"],
    common: Float[Array, ""] | None,
    selection: AbstractSelection,
    market: Market,
    nodes: int,
) -> Float[Array, "2 2"]:
    """Each profile's probability, from each player's mean gain at each action of its rival, and
    the deviation of a shock that is `common` to both."""
    first, second = _players(gains, common)

    def played(own: Array, other: Array) -> Float[Array, "2 2"]:
        candidates = _candidates(first, second, own, other)
        shares, mixtures = selection.probabilities(candidates, market), candidates.strategies
        one, two, mixed = (shares[e] * jnp.outer(*mixtures[e]) for e in range(3))
        return one + two + mixed

    chances = regions(gains, common)
    mass, *shares = _cutter(selection)(first, second, common, nodes)
    if common is not None:
        # What the strips miss of the square is played at its middle, so pure play is exact.
        mass = jnp.append(mass, chances[1, 1] - mass.sum())
        shares = [jnp.append(each, 0.5) for each in shares]
    return settled(chances, gains) + jnp.sum(mass[:, None, None] * jax.vmap(played)(*shares), 0)


def multiplicity(
    gains: Float[Array, "players rival"], common: Float[Array, ""] | None
) -> Float[Array, ""]:
    """The probability that there are several equilibria."""
    first, second = _players(gains, common)
    return jnp.where(first.follows == second.follows, regions(gains, common)[1, 1], 0.0)
