"""Binary games in which only the number of rivals matters, solved for many markets at once.

Most games are of this kind, so they get a layout of their own: with markets as the last axis, a
CPU works on several per instruction, which `vmap` cannot arrange.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from diffgames.arrays import xp
from diffgames.data import Market
from diffgames.equilibria import layer
from diffgames.equilibria.systems import Aggregative
from diffgames.games import private
from diffgames.numerics import fallbacks, without_derivatives
from diffgames.numerics.branches import for_any_member
from diffgames.payoffs import AbstractPayoff
from diffgames.shocks import AbstractShock

PerPlayer = Float[Array, "players markets"]

QUICK_STEPS = 8


class Counted(NamedTuple):
    """Each player's gain from acting `alone`, and the `effects` on it of one more rival."""

    alone: PerPlayer
    effects: PerPlayer
    available: Bool[Array, "players markets"]
    shock: AbstractShock

    def gains(self, beliefs: PerPlayer) -> PerPlayer:
        """Each player's expected gain from acting."""
        return self.alone + self.effects * (beliefs.sum(0)[None] - beliefs)

    def each(self, method: Callable[..., Array], *arrays: Array) -> PerPlayer:
        """A method of the shock, which is written for one market, in all of them."""
        if self.shock.is_elementwise():
            return method(*arrays)
        return jax.vmap(method, in_axes=1, out_axes=1)(*arrays)

    def best_reply(self, beliefs: PerPlayer) -> PerPlayer:
        """Each player's probability of acting, given beliefs about the others."""
        acting = self.each(self.shock.cdf, self.gains(beliefs))
        return jnp.where(self.available, acting, 0.0)

    def default(self, guess: PerPlayer | None = None) -> PerPlayer:
        """The equilibrium of `Simultaneous.default`. A `guess` only saves time; 0 is no guess."""
        frozen, guess = without_derivatives((self, guess))
        return layer.implicit(self.best_reply, frozen._reached(guess), Aggregative)

    def _reached(self, guess: PerPlayer | None) -> PerPlayer:
        def slowly() -> PerPlayer:
            reached = layer.follow(self.best_reply, even, Aggregative)
            return jnp.where(reached.converged[None], reached.value, jnp.nan)

        even = self.available / 2.0
        if not self.shock.is_elementwise():
            return slowly()
        # Where there may be several equilibria, the path decides which is played.
        unique = is_unique(self.effects, self.available, self.shock).all()
        start = even if guess is None else jnp.where(guess > 0, guess, even)
        quick = layer.plain_newton(self.best_reply, start, Aggregative, unique * QUICK_STEPS)
        if fallbacks.may_give_nan():
            return jnp.where(quick.converged, quick.value, jnp.nan)
        return jax.lax.cond(
            for_any_member(~quick.converged),
            lambda: jnp.where(quick.converged, quick.value, slowly()),
            lambda: quick.value,
        )

    def log_likelihood(
        self, beliefs: PerPlayer, actions: Int[Array, "players markets"]
    ) -> Float[Array, " markets"]:
        """The log probability that the best reply gives these actions."""
        logs = self.each(self.shock.log_binary, self.gains(beliefs), actions)
        return jnp.sum(self.available * logs, axis=0)

    def shifted_log_likelihoods(
        self, actions: Int[Array, "players markets"], shifts: Float[Array, "shifts #markets"]
    ) -> Float[Array, "shifts markets"]:
        """The same in equilibrium, after each shift of all gains. Each is a copy of the markets."""
        alone = (self.alone[:, None] + shifts[None]).reshape(len(self.alone), -1)
        effects, available, actions = (jnp.tile(x, len(shifts)) for x in (*self[1:3], actions))
        copies = Counted(alone, effects, available, self.shock)
        return copies.log_likelihood(copies.default(), actions).reshape(len(shifts), -1)


def is_unique(
    effects: Float[Array, "players *markets"],
    available: Bool[Array, "players *markets"],
    shock: AbstractShock,
) -> Bool[Array, "*markets"]:
    """Whether the equilibrium is provably unique and stable, given the effects of one more rival.

    The steepest replies then make `I - J` a P-matrix (Gale and Nikaido, 1965).
    """
    slopes = jnp.where(available, steepest(shock) * effects, 0.0)
    if len(slopes) == 2:
        return (slopes[0] * slopes[1] < 1) | (slopes[0] == 0) | (slopes[1] == 0)
    rising = jnp.maximum(slopes, 0.0)
    return jnp.all(slopes > -1, axis=0) & (jnp.sum(rising / (1 + rising), axis=0) < 1)


def steepest(shock: AbstractShock) -> Float[Array, ""]:
    """A bound on the density that is finite, so that 0 times it is 0."""
    return xp.minimum(shock.density_bound(), 1e12)


def problem_of(payoff: AbstractPayoff, shock: AbstractShock, rows: Market) -> Counted | None:
    """A block of markets in this layout, if the payoff has the form for it."""
    n_players = len(rows.players)
    pair = n_players == 2 and payoff.is_multilinear()
    if rows.n_actions > 2 or not (pair or (n_players > 2 and payoff.is_aggregative())):
        return None
    alone, effects = jax.vmap(payoff.counted_gains, out_axes=1)(rows)
    return Counted(alone, effects, rows.available.T, shock)


def log_likelihoods(
    payoff: AbstractPayoff, shock: AbstractShock, rows: Market
) -> Float[Array, " markets"]:
    """Those of a block with private shocks and no more, in this layout where that is possible."""
    if (block := problem_of(payoff, shock, rows)) is not None:
        return block.log_likelihood(block.default(), rows.actions.T)

    def in_market(market: Market) -> Float[Array, ""]:
        problem = private.problem_of(payoff, shock, market)
        root = problem.default()
        # A user's payoff may turn NaN beliefs into a number.
        mark = jnp.where(jnp.isnan(root[0]), jnp.nan, 1.0)
        return mark * problem.log_likelihood(root, market.actions)

    return jax.vmap(in_market)(rows)
