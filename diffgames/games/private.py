"""Players who move together with private shocks: one market's equilibrium problem."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from diffgames.data import Market
from diffgames.equilibria import layer, search
from diffgames.equilibria.profiles import Gains, as_values, with_action_zero
from diffgames.equilibria.systems import Aggregative, Dense, System, Vector
from diffgames.inputs import DataError
from diffgames.payoffs import AbstractPayoff
from diffgames.selection import Candidates
from diffgames.shocks import AbstractShock, Logistic

if TYPE_CHECKING:
    from diffgames.games.hooks import Hooks

Strategies = Float[Array, "players actions"]


class Simultaneous(NamedTuple):
    """The condition that beliefs are best replies to themselves.

    The unknowns are the probabilities of all actions but 0. `gains` maps those to each such
    action's expected payoff, and `aggregative` says that it depends only on how many rivals act.
    """

    gains: Callable[[Gains], Gains]
    shock: AbstractShock
    available: Bool[Array, " players"]
    n_actions: int
    aggregative: bool = False
    multilinear: bool = True

    @property
    def is_pair(self) -> bool:
        """Whether there are two players with two actions."""
        return len(self.available) == 2 and self.n_actions == 2

    @property
    def is_exhaustive(self) -> bool:
        """Whether `search` misses no equilibrium."""
        if len(self.available) == 1:
            return True
        peaked = self.is_pair and self.shock.peaked_log_density(jnp.zeros(2)) is not None
        return peaked and self.multilinear

    @property
    def system(self) -> System:
        """The cheapest linear system that is exact for this problem."""
        return Aggregative if self.is_pair or (self.aggregative and self.n_actions == 2) else Dense

    def strategies(self, unknowns: Vector) -> Strategies:
        """The unknowns with the probability of action 0 put back."""
        return with_action_zero(unknowns.reshape(len(self.available), -1))

    def gains_at(self, unknowns: Vector) -> Gains:
        """What each action gains over action 0, given beliefs about the others."""
        return self.gains(unknowns.reshape(len(self.available), -1))

    def best_reply(self, unknowns: Vector) -> Vector:
        """Each player's probabilities of acting, given beliefs about the others."""
        gains = self.gains_at(unknowns)
        if self.n_actions == 2:
            return jnp.where(self.available, self.shock.cdf(gains[:, 0]), 0.0)
        acting = self.shock.choice_probabilities(as_values(gains))[:, 1:]
        return jnp.where(self.available[:, None], acting, 0.0).ravel()

    def log_reply(self, unknowns: Vector) -> Strategies:
        """The log of the best reply, which stays accurate far into the tails."""
        absent = np.where(np.arange(self.n_actions) == 0, 0.0, -1e30)[None]
        logs = self.shock.log_choice_probabilities(as_values(self.gains_at(unknowns)))
        return jnp.where(self.available[:, None], logs, absent)

    def log_likelihood(self, unknowns: Vector, actions: Int[Array, " players"]) -> Float[Array, ""]:
        """The log probability that the best reply gives these actions."""
        return jnp.sum(self.available * self.log_chances(unknowns, actions))

    def log_chances(self, unknowns: Vector, actions: Int[Array, " players"]) -> Array:
        """The same for each player, if it can act."""
        gains = self.gains_at(unknowns)
        if self.n_actions == 2:
            return self.shock.log_binary(gains[:, 0], actions)
        chosen = actions[:, None] == jnp.arange(self.n_actions)[None]
        return jnp.where(chosen, self.shock.log_choice_probabilities(as_values(gains)), 0.0).sum(1)

    def follow(self) -> layer.FixedPoint:
        """Where slow best replies lead from even odds. No derivatives."""
        even = jnp.repeat(self.available / self.n_actions, self.n_actions - 1)
        return layer.follow(self.best_reply, even, self.system)

    def default(self) -> Vector:
        """The equilibrium that is played without a selection rule, or NaN if none was reached."""
        if len(self.available) == 1:
            return self.best_reply(jnp.zeros(self.n_actions - 1))
        reached = self.follow()
        root = jnp.where(reached.converged, reached.value, jnp.nan)
        return layer.implicit(self.best_reply, root, self.system)

    def is_stable(self, unknowns: Vector) -> Bool[Array, ""]:
        """Whether slow best replies return to this equilibrium."""
        return self.system.at(self.best_reply, jax.lax.stop_gradient(unknowns))[1].is_stable()

    def search(self) -> tuple[Float[Array, "slots unknowns"], Bool[Array, " slots"], bool]:
        """All equilibria that can be found, and whether the method misses none. No derivatives."""
        if len(self.available) == 1:
            only = self.default()[None]
            return only, jnp.isfinite(only).all(1), True
        if self.is_pair and self.multilinear:
            return self._search_pair()
        starts = jnp.asarray(search.starting_beliefs(len(self.available), self.n_actions))
        return *search.multistart(self.best_reply, starts, self.follow(), self.system), False

    def is_short(self) -> Bool[Array, ""]:
        """Whether `search` provably misses an equilibrium."""
        roots, found, exhaustive = self.search()
        if exhaustive:
            return jnp.bool_(False)
        return search.surely_incomplete(self.best_reply, (roots, found))

    def candidates(self) -> tuple[Candidates, bool]:
        """The equilibria that `search` finds, differentiable, as a selection rule needs them."""
        roots, found, exhaustive = self.search()
        attach = jax.vmap(lambda root: layer.implicit(self.best_reply, root, self.system))
        roots = attach(roots)
        strategies = jax.vmap(self.strategies)(roots)
        surplus = jax.vmap(lambda root: self.shock.surplus(as_values(self.gains_at(root))))(roots)
        payoffs = jnp.where(self.available[None], surplus, 0.0)
        return Candidates(strategies, found, payoffs, jax.vmap(self.is_stable)(roots)), exhaustive

    def _search_pair(self) -> tuple[Float[Array, "slots 2"], Bool[Array, " slots"], bool]:
        # Each gain is linear in the rival's probability, so two evaluations describe the game.
        alone = jax.lax.stop_gradient(self.gains_at(jnp.zeros(2))[:, 0])
        effects = jax.lax.stop_gradient(self.gains_at(jnp.ones(2))[:, 0]) - alone
        shock = jax.lax.stop_gradient(self.shock)

        def reply(probability: Array) -> Array:
            return self.available * shock.cdf(alone + effects * probability)

        def round_trip(first: Array) -> Array:
            return reply(reply(first)[1])[0]

        def log_slope(first: Array) -> Array:
            indices = alone + effects * jnp.stack([reply(first)[1], first])
            densities = jnp.asarray(shock.peaked_log_density(indices))
            return jnp.sum(jnp.log(jnp.abs(effects)) + densities)

        exhaustive = self.is_exhaustive
        firsts, found = search.round_trip_roots(round_trip, log_slope if exhaustive else None)
        seconds = jax.vmap(reply)(firsts)[:, 1]
        return jnp.stack([jax.vmap(reply)(seconds)[:, 0], seconds], axis=1), found, exhaustive


def problem_of(
    payoff: AbstractPayoff, shock: AbstractShock, market: Market, effect: Array | None = None
) -> Simultaneous:
    """The problem under this payoff, with `effect` added to every action's but 0's."""

    def gains(acting: Gains) -> Gains:
        own = payoff.action_gains(market, acting)
        return own if effect is None else own + effect

    form = (payoff.is_aggregative(), payoff.is_multilinear())
    return Simultaneous(gains, shock, market.available, market.n_actions, *form)


def problem_from(game: "Hooks", market: Market) -> Simultaneous:
    """The problem behind a game's `best_reply`."""

    def logs(acting: Gains) -> Strategies:
        beliefs = with_action_zero(acting)
        if (reply := jnp.asarray(game.best_reply(market, beliefs))).shape != beliefs.shape:
            raise DataError(
                f"{type(game).__name__}.best_reply must return shape [players, actions] = "
                f"{list(beliefs.shape)}, not {list(reply.shape)}. Include action 0."
            )
        return jnp.log(jnp.maximum(reply, jnp.finfo(beliefs.dtype).tiny ** 0.25))

    return in_log_odds(logs, market.available, market.n_actions)


def in_log_odds(
    logs: Callable[[Gains], Strategies], available: Bool[Array, " players"], n_actions: int
) -> Simultaneous:
    """The problem whose replies have these logs. Any reply is a logit in its own log odds."""

    def gains(acting: Gains) -> Gains:
        return (found := logs(acting))[:, 1:] - found[:, :1]

    return Simultaneous(gains, Logistic(), available, n_actions, multilinear=False)
