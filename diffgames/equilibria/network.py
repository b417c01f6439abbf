"""The equilibrium of players who each respond to a sum over their peers (Brock and Durlauf, 2001).

All markets are solved at once, by sparse products. The unknowns are each player's gains.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from diffgames.equilibria import layer
from diffgames.equilibria.profiles import as_values
from diffgames.equilibria.systems import Krylov

Acting = Float[Array, "rows acting"]
Gains = Float[Array, "rows 1 acting"]  # as if each row were a state of one player
Marks = Bool[Array, " rows"]

PLAIN, MOST_REPLIES = 30, 1000  # whole replies, before any is extrapolated and in all
FARTHEST = 0.1  # the length of a stride, in probabilities
SCATTERED = 3  # starts with drawn actions, and the most at which all take the same one
APART = 1e-6  # the least gap in a probability between two equilibria


class _Replies(NamedTuple):
    acting: Acting
    gains: Acting
    step: Acting  # the last, or 0 after a stride
    still: Marks
    rounds: Int[Array, ""]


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

        def bounded(vector: Array) -> Array:
            return self.spread * self.totals(self.available * vector)

        rough = self._in_all(bounded(ones := jnp.ones_like(self.spread)) < 1)
        return jax.lax.cond(
            rough.all(), lambda: rough, lambda: rough | self._in_all(layer.shrunk(bounded, ones))
        )

    def is_monotone(self) -> Marks:
        """Those of the markets in which actions are complements, so that all equilibria lie between
        a least and a greatest (Topkis, 1979)."""
        return self._in_all((self.effects >= 0).all((1, 2)) & (self.alone.shape[1] == 1))

    def starts(self) -> Float[Array, "starts rows acting"]:
        """Nobody acts; all take the last action, or another; odds are even; actions are drawn."""
        n, size = self.alone.shape
        pure = np.eye(size + 1)[:, 1:]
        alike = np.vstack([pure[0], pure[:0:-1][:SCATTERED], pure.mean(0)])[:, None]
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
        rounding = float(jnp.finfo(self.alone.dtype).eps) ** 0.9

        def advance(last: _Replies) -> _Replies:
            gains = self.gains_at(self.totals(last.acting))
            # Whole replies can alternate between two sets of players, which hides their direction.
            taken = jnp.where(last.rounds < PLAIN, share, jnp.minimum(share, 0.7))
            step = taken * (self.acting(gains) - last.acting)
            strides = jax.lax.cond(
                last.rounds < PLAIN, lambda *_: jnp.ones_like(share), self._strides, step, last.step
            )
            # Where replies are slow, rounding hides the last digits.
            still = jnp.abs(step).max(1) <= rounding * (1 + last.rounds)
            kept = jnp.where(strides > 1, 0.0, step)
            return _Replies(last.acting + strides * step, gains, kept, still, last.rounds + 1)

        def unfinished(last: _Replies) -> Array:
            moving = jnp.any(~last.still & ~jnp.isnan(last.gains).any(1))
            return moving & (last.rounds * jnp.maximum(share.min(), 0.02) < MOST_REPLIES)

        acting = self.available[:, None] * start.astype(self.alone.dtype)
        first = _Replies(acting, self.alone, 0 * acting, jnp.zeros_like(whole), jnp.int32(0))
        end = jax.lax.while_loop(unfinished, advance, first)
        return jnp.where(self._in_all(end.still)[:, None], end.gains, jnp.nan)

    def _strides(self, step: Acting, last: Acting) -> Float[Array, "rows 1"]:
        """How many of its steps each market may take at once (Aitken, 1926).

        Near where an equilibrium begins or ends, steps keep one direction and hardly change. The
        secant then neither passes a root nor lingers where there is none.
        """
        products = jnp.stack([jnp.sum(x * last, 1) for x in (step, last)], axis=1)
        rate = jnp.divide(*jnp.unstack(self.in_group(products)[..., None], axis=1))
        squares = jnp.stack([jnp.sum(x**2, 1) for x in (step, step - rate * last)], axis=1)
        length, turn = jnp.unstack(jnp.sqrt(self.in_group(squares))[..., None], axis=1)
        noise = 100 * float(jnp.finfo(step.dtype).eps) / length  # in the rate
        strides = jnp.minimum(1 / (jnp.abs(1 - rate) + noise), FARTHEST / length)
        return jnp.where(
            (rate > 0.5) & (strides * turn < 0.1 * length) & (strides > 2), strides, 1.0
        )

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
