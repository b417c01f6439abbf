"""The equilibrium of players who each respond to a sum over their peers (Brock and Durlauf, 2001).

All markets are solved at once, by sparse products. The unknowns are each player's gains.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from diffgames.equilibria import layer
from diffgames.equilibria.profiles import as_values
from diffgames.equilibria.systems import Krylov
from diffgames.numerics import krylov

Acting = Float[Array, "rows acting"]
Gains = Float[Array, "rows 1 acting"]  # as if each row were a state of one player
Marks = Bool[Array, " rows"]

MOST_REPLIES, MOST_STEPS = 300, 8  # whole replies, and Newton's steps after them
NEAR = 1e-5  # the gap in probabilities at which the first hand over to the second
SCATTERED = 3  # starts, besides those at which all take one action
APART = 1e-6  # the least gap in a probability between two equilibria


class Network(NamedTuple):
    """Gains are `alone + effects @ totals(acting)`. `spread` bounds what one peer's change of
    action does to a player's probabilities, for a link of weight 1."""

    alone: Acting
    effects: Float[Array, "rows acting acting"]
    spread: Float[Array, " rows"]
    available: Marks
    shock: PyTree
    totals: Callable[[Array], Array]
    in_group: Callable[[Array], Array]

    def acting(self, gains: Acting) -> Acting:
        """Each player's probability of each action but 0."""
        if gains.shape[1] == 1:
            return self.available[:, None] * self.shock.cdf(gains)
        return self.available[:, None] * self.shock.choice_probabilities(as_values(gains))[:, 1:]

    def gains_at(self, totals: Acting) -> Acting:
        """The gains where peers' probabilities have these sums."""
        return self.alone + jnp.sum(self.effects * totals[:, None], axis=2)

    # As the problem that the pseudo-likelihoods take.

    def inverse(self, gains: Gains) -> None:
        return None

    def reply(self, gains: Gains, inverse: None = None) -> Gains:
        return self.gains_at(self.totals(self.acting(gains[:, 0])))[:, None]

    def lifted(self, gains: Gains, inverse: None) -> Gains:
        return gains

    def step(self, point: Gains, inverse: None) -> Gains:
        return self.reply(point)

    def attached(self, gains: Gains, inverse: None = None) -> Gains:
        return layer.implicit(self.reply, gains, Krylov)

    def gains_of(self, acting: Gains) -> Gains:
        return self.shock.gains_for(acting[:, 0])[:, None]

    def log_likelihood(self, gains: Gains, counts: Float[Array, "rows 1 actions"]) -> Array:
        return jnp.sum(counts[:, 0] * self.shock.log_choice_probabilities(as_values(gains[:, 0])))

    # Its equilibria, with no derivatives.

    def _in_all(self, marks: Marks) -> Marks:
        return self.in_group(1.0 * ~marks) == 0

    def contracts(self) -> Marks:
        """The rows of the markets in which best replies provably do, so that they have one."""

        # Any positive vector that the bounds shrink proves it; powers of them give a good one.
        def grown(_: Array, vector: Array) -> Array:
            return 1 + self.spread * self.totals(self.available * vector)

        ones = jnp.ones_like(self.spread)
        rough = grown(ones, ones) < 2
        vector = jax.lax.fori_loop(0, jnp.where(rough.all(), 0, 8), grown, ones)
        return self._in_all(rough) | self._in_all(grown(ones, vector) - 1 < vector)

    def is_monotone(self) -> Marks:
        """Those of the markets in which actions are complements, so that all equilibria lie between
        a least and a greatest (Topkis, 1979)."""
        return self._in_all((self.effects >= 0).all((1, 2)) & (self.alone.shape[1] == 1))

    def starts(self) -> Float[Array, "starts rows acting"]:
        """Nobody acts; all take the last action, or another; odds are even; actions are drawn."""
        n, size = self.alone.shape
        pure = np.eye(size + 1)[:, 1:]
        alike = np.vstack([pure[0], pure[:0:-1], pure.mean(0)])[:, None]
        drawn = jax.random.randint(jax.random.key(0), (SCATTERED, n), 0, size + 1)
        return jnp.vstack(
            [jnp.broadcast_to(alike, (len(alike), n, size)), jnp.asarray(pure)[drawn]]
        )

    def reached(self, start: Acting, extreme: Bool[Array, ""] | bool) -> Acting:
        """The gains to which best replies lead, or NaN in a market where they do not settle.

        Replies are slow, so that they cannot overshoot. Complements cannot from an `extreme` start.
        """
        self, start = jax.lax.stop_gradient((self, start))
        bound = self.spread * self.totals(1.0 * self.available)
        whole = self.is_monotone() & (extreme | self._in_all(bound < 1))
        share = jnp.where(whole, 1.0, 2 / (2 + bound))[:, None]

        def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
            acting, _, _, rounds = state
            gains = self.gains_at(self.totals(acting))
            gap = self.acting(gains) - acting
            return acting + share * gap, gains, jnp.abs(gap).max(1), rounds + 1

        def unfinished(state: tuple[Array, ...]) -> Array:
            return jnp.any(state[2] > NEAR) & (
                state[3] * jnp.maximum(share.min(), 0.01) < MOST_REPLIES
            )

        acting = self.available[:, None] * start.astype(self.alone.dtype)
        first: tuple[Array, ...] = acting, self.alone, jnp.ones_like(bound), jnp.int32(0)
        _, gains, gaps, _ = jax.lax.while_loop(unfinished, advance, first)
        return self._polished(gains, self._in_all(gaps <= NEAR))

    def _polished(self, gains: Acting, near: Marks) -> Acting:
        """Newton's steps in the markets that are `near` an equilibrium, and NaN in the others."""
        solved = 10 * float(jnp.finfo(gains.dtype).eps) ** 0.85

        def miss(gains: Acting) -> Acting:
            return jnp.where(near[:, None], gains - self.reply(gains[:, None])[:, 0], 0.0)

        def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
            gap, along = jax.linearize(miss, gains := state[0])
            left = jnp.abs(gap / (1 + jnp.abs(gains))).max(1)
            gap *= jnp.any(left > solved)  # so that no product is taken
            return gains - krylov.least_residual(along, gap, 1e-5), left, state[2] + 1

        def unfinished(state: tuple[Array, ...]) -> Array:
            return jnp.any(state[1] > solved) & (state[2] < MOST_STEPS)

        first: tuple[Array, ...] = gains, jnp.ones_like(self.spread), jnp.int32(0)
        found, left, _ = jax.lax.while_loop(unfinished, advance, first)
        # A long step has left the branch, as replies are slow where one has just ended too.
        stayed = jnp.abs(self.acting(found) - self.acting(gains)).max(1) < NEAR**0.5
        return jnp.where(self._in_all(near & stayed & (left <= solved))[:, None], found, jnp.nan)

    def has_several(self) -> Marks:
        """The rows of the markets in which two starts lead apart, or one leads nowhere."""
        starts, open_ = self.starts(), ~self.contracts()

        def add(k: Array, ends: tuple[Acting, Acting]) -> tuple[Acting, Acting]:
            acting = self.acting(self.reached(starts[k], k < 2))
            return jnp.minimum(ends[0], acting), jnp.maximum(ends[1], acting)

        needed = jnp.where(self.is_monotone(), 2, len(starts)) * open_
        none = jnp.ones_like(self.alone), jnp.zeros_like(self.alone)
        low, high = jax.lax.fori_loop(0, needed.max(), add, none)
        return open_ & ~self._in_all((high - low < APART).all(1))
