"""Symmetric binary games: everyone's gain is one polynomial in the common belief about the rest.

The polynomial is held as Bernstein coefficients, first axis first; further axes are markets.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from diffgames.equilibria import layer, search
from diffgames.equilibria.systems import Map, Vector

Coefficients = Float[Array, "coefficients *markets"]
Probability = Float[Array, "*markets"]

SLOTS = 7


def binomial_mean(values: Coefficients, probability: Probability | float) -> Probability:
    """The mean of `values[k]` when k is binomial, with one trial fewer than there are values."""
    top = len(values) - 1
    terms = (
        math.comb(top, k) * probability**k * (1 - probability) ** (top - k) * values[k]
        for k in range(top + 1)
    )
    return functools.reduce(jnp.add, terms)


@functools.cache
def padding(most: int) -> Float[np.ndarray, "trials coefficients values"]:
    """For each number of trials, the matrix that restates its values as if there were `most`.

    Markets of all sizes then share one shape. The entries are hypergeometric probabilities.
    """
    table = np.zeros((most + 1,) * 3)
    for trials, j, k in np.ndindex(table.shape):
        if k <= min(j, trials):
            table[trials, j, k] = (
                math.comb(trials, k) * math.comb(most - trials, j - k) / math.comb(most, j)
            )
    return table


class _Separate(NamedTuple):
    """The linear system of a map that has one unknown per problem."""

    slopes: Vector

    @classmethod
    def at(cls, function: Map, point: Vector) -> tuple[Vector, Self]:
        value, slopes = jax.jvp(function, (point,), (jnp.ones_like(point),))
        return value, cls(slopes)

    def solve(self, vector: Vector, damping: Array | float = 0.0) -> tuple[Vector, Array]:
        pivot = 1 + damping - self.slopes
        return vector * (1 / pivot), pivot[0] > 0


class Symmetric(NamedTuple):
    """The condition `belief = cdf(gain(belief))`. `steepest` bounds the cdf's first two slopes."""

    gains: Coefficients
    cdf: Callable[[Array], Array]
    steepest: float

    def reply(self, belief: Probability | float) -> Probability:
        """The probability of acting, given this belief about each of the others."""
        return self.cdf(binomial_mean(self.gains, belief))

    def default(self) -> Probability:
        """Where slow best replies lead from even odds, differentiable; NaN if to nowhere."""
        even = jnp.full((1, *self.gains.shape[1:]), 0.5)
        reached = layer.follow(self._map, even, _Separate)  # type: ignore[arg-type]
        return self._attached(jnp.where(reached.converged, reached.value[0], jnp.nan))

    def is_unique(self) -> Bool[Array, "*markets"]:
        """Whether the reply provably never rises as fast as the belief."""
        rises = jnp.diff(self.gains, axis=0).max(0, initial=0.0)
        return self.steepest * (len(self.gains) - 1) * rises < 1

    def equilibria(self) -> tuple[Float[Array, " slots"], Bool[Array, " slots"], Bool[Array, ""]]:
        """One market's equilibria in rising order, which slots hold one, and whether that is all.

        A bound on the curvature shows that no piece of the search grid hides a pair of roots.
        """
        frozen = self._replace(gains=jax.lax.stop_gradient(self.gains))
        roots, found = search.round_trip_roots(frozen.reply, None)
        top, step = len(self.gains) - 1, 1 / search.GRID
        first, second = (jnp.abs(jnp.diff(frozen.gains, k)).max(initial=0.0) for k in (1, 2))
        slack = self.steepest * top**2 * (first**2 + second) * step**2
        grid = jnp.linspace(0.0, 1.0, search.GRID + 1)
        gaps = jax.vmap(frozen.reply)(grid) - grid
        monotone = jnp.abs(jnp.diff(gaps)) > slack
        clear = (gaps[1:] * gaps[:-1] > 0) & (
            jnp.minimum(abs(gaps[1:]), abs(gaps[:-1])) > slack / 8
        )
        whole = jnp.all(monotone | clear) & (jnp.sum(gaps[1:] * gaps[:-1] < 0) <= SLOTS)
        return jax.vmap(self._attached)(roots), found, found.any() & (whole | self.is_unique())

    def rationalizable(self, rounds: int) -> Float[Array, " 2"]:
        """One market's lowest and highest reply after so many rounds of elimination.

        Extremes lie at an end or at a turning point. There are at most two of those, on either
        side of the one inflection that a gain built from a log-concave link can have.
        """
        slope = jax.grad(lambda belief: binomial_mean(self.gains, belief))
        bend = jax.grad(slope)
        zero, one = jnp.zeros(()), jnp.ones(())

        def root(function: search.Scalar, low: Array, high: Array) -> Array:
            # An error of 1e-9 in a turning point is one of 1e-18 in the reply.
            return search.crossing(function, low, high, function(high) > function(low), 30)

        inflection = root(bend, zero, one)
        turns = [root(slope, zero, inflection), root(slope, inflection, one)]

        def eliminate(_: int, ends: Array) -> Array:
            beliefs = [ends[0], ends[1], *(jnp.clip(turn, *ends) for turn in turns)]
            replies = jnp.stack([self.reply(belief) for belief in beliefs])
            return jnp.stack([replies.min(), replies.max()])

        return jax.lax.fori_loop(0, rounds, eliminate, jnp.stack([zero, one]))

    def _map(self, belief: Vector) -> Vector:
        return self.reply(belief[0])[None]

    def _attached(self, root: Probability) -> Probability:
        return layer.implicit(self._map, root[None], _Separate)[0]  # type: ignore[arg-type]
