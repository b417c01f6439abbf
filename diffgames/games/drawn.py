"""One market's drawn games: their distribution, their equilibria, and what is played in them.

A game is a vector of gains: what each player earns over action 0, at each profile where it takes
another action. Arrays keep the draws on their last axis, where a CPU is fastest.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32

from diffgames.data import Market
from diffgames.equilibria import profiles
from diffgames.equilibria.nash import nash_equilibria
from diffgames.equilibria.nash.batches import most, some, total
from diffgames.numerics import lapack, linear
from diffgames.selection import AbstractSelection, Candidates, LogitSelection

DRAWS = 256  # in each market, by default, behind a simulated likelihood


class Layout(NamedTuple):
    """For each gain: its player, its profile, and the action there."""

    player: Int[np.ndarray, " gains"]
    profile: Int[np.ndarray, " gains"]
    action: Int[np.ndarray, " gains"]
    actions: Int[np.ndarray, "profiles players"]


def layout_of(market: Market) -> Layout:
    """The order of a game's gains: by player, then by profile."""
    actions = profiles.all_profiles(len(market.players), market.n_actions)
    player, profile = np.nonzero(actions.T)
    return Layout(player, profile, actions[profile, player], actions)


class Law(NamedTuple):
    """Normal gains: the mean, plus a standard shock each, plus standard `factors` that they share.

    `matters` leaves out the profiles at which a player would take an action that it cannot.
    """

    mean: Float[Array, " gains"]
    factors: Float[Array, "factors gains"]
    matters: Bool[Array, " gains"]

    def gains(
        self, shocks: Float[Array, "shocks draws"], places: np.ndarray | None = None
    ) -> Float[Array, "gains draws"]:
        """The games that standard normal shocks give. `places` lets several gains share one."""
        gains = self.mean[:, None] + shocks[slice(len(self.mean)) if places is None else places]
        if len(self.factors):
            gains = gains + self.factors.T @ shocks[-len(self.factors) :]
        return gains

    def log_density(self, gains: Float[Array, "gains draws"]) -> Float[Array, " draws"]:
        """Up to a constant: h(u | x) of Bajari, Hong and Ryan's equation 11."""
        shocks = jnp.where(self.matters[:, None], gains - self.mean[:, None], 0.0)
        own = -total(shocks**2) / 2
        if not len(self.factors):
            return own
        # Woodbury's identity needs a system no larger than the number of factors.
        factors = self.factors * self.matters[None]
        root = lapack.cholesky(jnp.eye(len(factors)) + factors @ factors.T)
        shared = linear.signed_inverse(root)[0] @ factors @ shocks
        return own + total(shared**2) / 2 - jnp.log(jnp.diagonal(root)).sum()


@functools.cache
def sobol(dimensions: int, draws: int) -> UInt32[np.ndarray, "dimensions draws"]:
    """Evenly spread points, as bits. XOR with random bits makes each one exactly uniform."""
    from scipy.stats import qmc  # slow to import

    sequence = qmc.Sobol(dimensions, bits=32, seed=0)
    return (sequence.random_base2(math.ceil(math.log2(draws)))[:draws].T * 2**32).astype(np.uint32)


def normal(bits: UInt32[Array, "..."]) -> Float[Array, "..."]:
    """Standard normal numbers from uniform bits. Seven digits are plenty, and much faster."""
    centred = ((bits >> 9).astype(jnp.float32) + np.float32(0.5 - 2**22)) * np.float32(2**-22)
    return math.sqrt(2) * jax.lax.erf_inv(centred).astype(float)


def table_of(gains: Float[Array, "gains *draws"], market: Market) -> Float[Array, "..."]:
    """The normal forms, with any draws first. A player who is absent loses by acting."""
    player, profile, action, actions = layout_of(market)
    gains = jnp.where(market.available[player], gains.T, -action)
    cells = np.zeros(actions.shape, int)
    cells[profile, player] = np.arange(len(player))
    table = jnp.where(actions > 0, gains[..., cells], 0.0)
    return table.reshape(*gains.shape[:-1], *(market.n_actions,) * actions.shape[1], -1)


def count_slots(n_players: int, n_actions: int) -> int:
    """How many equilibria of a drawn game are kept. A game with more counts as incomplete."""
    return {(2, 2): 3, (3, 2): 9}.get((n_players, n_actions), 15 + 16 * (n_actions**n_players > 16))


class Solved(NamedTuple):
    """Drawn games with all that a selection rule needs, so that none is ever solved again."""

    gains: Float[Array, "gains draws"]
    acting: Float[Array, "slots players acting draws"]
    found: Bool[Array, "slots draws"]
    traits: Array  # a logit rule's features; for any other rule, the payoffs
    complete: Bool[Array, " draws"]


def _strategies(acting: Float[Array, "slots players acting draws"]) -> Array:
    return jnp.concatenate([jnp.maximum(1 - acting.sum(2, keepdims=True), 0.0), acting], axis=2)


def _joint(acting: Array) -> Float[Array, "slots profiles draws"]:
    """The probability of each profile in each equilibrium."""
    slots, n_players, others, _ = acting.shape
    actions, joint = profiles.all_profiles(n_players, others + 1), jnp.ones((slots, 1, 1))
    for player, taken in enumerate(actions.T[:, None, :, None]):
        own = [acting[:, player, None, action] for action in range(others)]
        chance = jnp.maximum(1 - sum(own), 0.0)
        for action, probability in enumerate(own, start=1):
            chance = jnp.where(taken == action, probability, chance)
        joint = joint * chance
    return joint


def solve(
    gains: Float[Array, "gains draws"], selection: AbstractSelection, market: Market
) -> Solved:
    """Solve the games. Nothing in the result has a derivative."""
    gains = jax.lax.stop_gradient(gains)
    tables = table_of(gains, market)
    listed = jax.vmap(nash_equilibria)(tables)
    slots = count_slots(len(market.players), market.n_actions)
    acting = jnp.moveaxis(listed.strategies[:, :slots, :, 1:], 0, -1)
    found, complete = listed.found[:, :slots].T, listed.complete
    if listed.found.shape[1] > slots:
        complete &= ~listed.found[:, slots]
    player, profile, _, _ = layout_of(market)
    earned = jnp.swapaxes(_joint(acting)[:, profile] * gains[None], 0, 1)
    payoffs = jnp.stack([total(earned[player == i]) for i in range(len(market.players))], axis=1)
    if type(selection) is not LogitSelection:
        return Solved(gains, acting, found, payoffs, complete)
    candidates = Candidates(_strategies(acting), found, payoffs)
    features = [
        jax.vmap(functools.partial(selection.feature, name, market=market), -1, -1)(candidates)
        for name in selection.features
    ]
    traits = jnp.stack(features) if features else jnp.zeros((0, *found.shape), bool)
    return Solved(gains, acting, found, traits, complete)


def _shares(games: Solved, selection: AbstractSelection, market: Market) -> Array:
    """The probability that each equilibrium is selected: equation 5, for a logit rule."""
    found = games.found.at[0].set(True)  # an empty list must stay finite; `played` drops it
    if type(selection) is not LogitSelection:
        candidates = Candidates(_strategies(games.acting), found, games.traits)
        return jax.vmap(lambda each: selection.probabilities(each, market), -1, -1)(candidates)
    terms = (w * f for w, f in zip(selection.feature_weights(market), games.traits, strict=True))
    index = jnp.where(found, sum(terms, jnp.zeros(())), -jnp.inf)
    odds = jnp.exp(index - jax.lax.stop_gradient(most(index))[None])
    return odds / total(odds)[None]


def played(
    games: Solved, selection: AbstractSelection, market: Market
) -> Float[Array, "profiles draws"]:
    """The probability of each profile in each game; all 0 in one that has no listed equilibrium."""
    shares = jnp.where(some(games.found)[None], _shares(games, selection, market), 0.0)
    return total(shares[:, None] * _joint(games.acting))
