"""How a dynamic game numbers the profiles of positions, for named players and for like ones."""

import abc
import dataclasses
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from diffgames.equilibria import profiles
from diffgames.equilibria.markov import products

Acting = Float[Array, "points last deciders acting"]
ByProfile = Float[Array, "points #last profiles columns"]
Mean = Callable[[ByProfile], Float[Array, "points last columns"]]
Actions = Int[np.ndarray | Array, "*markets players"]


@dataclasses.dataclass(frozen=True)
class Seating(abc.ABC):
    """The first `deciders` players stand for all. A state `remembers` the last profile, or not."""

    n_players: int
    n_actions: int
    remembers: bool

    @property
    @abc.abstractmethod
    def deciders(self) -> int:
        """How many players have strategies of their own."""

    @property
    @abc.abstractmethod
    def n_profiles(self) -> int:
        """How many profiles a player tells apart. It builds no table."""

    @functools.cached_property
    def profiles(self) -> Int[np.ndarray, "profiles players"]:
        """One of each."""
        return self._listed()

    @abc.abstractmethod
    def _listed(self) -> Int[np.ndarray, "profiles players"]: ...

    @abc.abstractmethod
    def views(self, actions: Actions) -> Int[Array, "*markets #players"]:
        """A profile's number as each player sees it. NumPy's arrays stay NumPy's."""

    @property
    def outcomes(self) -> Int[np.ndarray, "outcomes players"]:
        """The profiles that a transition tells apart."""
        return self.profiles

    def outcome(self, actions: Actions) -> Int[Array, "*markets"]:
        """A profile's place among those."""
        return self.views(actions)[..., 0]

    @abc.abstractmethod
    def mean(self, acting: Acting) -> Mean:
        """The linear map from values at today's profiles to their expectation in each state."""

    @abc.abstractmethod
    def working_numbers(self) -> int:
        """About how many numbers that holds for each state, in one direction of a derivative."""

    def everyone(self, values: Float[Array, "points last deciders ..."]) -> Array:
        """The deciders' values, for each of the players in the `last` profiles."""
        return values

    @property
    def n_last(self) -> int:
        """The number of states at each point."""
        return self.n_profiles if self.remembers else 1

    @property
    def last(self) -> Int[np.ndarray, "last players"]:
        """The last profile in each."""
        return self.profiles[: self.n_last]

    def states(self, previous: Actions) -> Int[Array, "*markets #players"]:
        """Which of those each player is in."""
        return self.views(previous) * self.remembers

    @functools.cached_property
    def deviations(self) -> Int[np.ndarray, "profiles deciders*actions"]:
        """Where, among all profiles and deciders, a decider's payoff is if it takes each action."""
        found = np.empty((self.n_profiles, self.deciders, self.n_actions), np.int32)
        for player, action in np.ndindex(found.shape[1:]):
            changed = np.where(np.arange(self.n_players) == player, action, self.profiles)
            found[:, player, action] = self.views(changed)[:, 0] * self.deciders + player
        return found.reshape(self.n_profiles, -1)


class Named(Seating):
    """Each player has its own strategy, and sees who holds which position."""

    @property
    def deciders(self) -> int:
        return self.n_players

    @property
    def n_profiles(self) -> int:
        return self.n_actions**self.n_players

    def _listed(self) -> Int[np.ndarray, "profiles players"]:
        return profiles.all_profiles(self.n_players, self.n_actions)

    def views(self, actions: Actions) -> Any:
        return actions @ self.n_actions ** np.arange(self.n_players, dtype=np.int32)[::-1, None]

    def mean(self, acting: Acting) -> Mean:
        return products.mean(acting)

    def working_numbers(self) -> int:
        return 2 * (self.n_players * self.n_actions) ** 2


class Alike(Seating):
    """All share one strategy. A profile is a player's own position, and the counts of its rivals'.

    Counts are numbered by the combinatorial number system, which for two positions is the number
    of firms that are active.
    """

    @property
    def deciders(self) -> int:
        return 1

    @property
    def n_profiles(self) -> int:
        return self.n_actions * math.comb(self.n_players + self.n_actions - 2, self.n_actions - 1)

    def _at_least(self, actions: Actions) -> Any:
        return 1 * (actions[..., None] >= np.arange(1, self.n_actions))

    def _rank(self, tails: Any) -> Any:
        """From how many hold at least each position but 0."""
        total = 0 * tails[..., 0]
        for order in range(1, self.n_actions):
            term = 1
            for k in range(order):
                term = term * (tails[..., -order] + k) // (k + 1)
            total = total + term
        return total

    def _counts(self, size: int) -> Int[np.ndarray, "counts size"]:
        each = list(itertools.combinations_with_replacement(range(self.n_actions), size))
        listed = np.array(each, np.int32).reshape(len(each), size)[:, ::-1]
        return listed[np.argsort(self._rank(self._at_least(listed).sum(1)))]

    def _listed(self) -> Int[np.ndarray, "profiles players"]:
        rivals = self._counts(self.n_players - 1)
        own = np.repeat(np.arange(self.n_actions, dtype=np.int32), len(rivals))
        return np.column_stack([own, np.tile(rivals, (self.n_actions, 1))])

    def views(self, actions: Actions) -> Any:
        own = self._at_least(actions)
        rivals = self._rank(own.sum(-2, keepdims=True) - own)
        return actions * (self.n_profiles // self.n_actions) + rivals

    @functools.cached_property
    def outcomes(self) -> Int[np.ndarray, "outcomes players"]:
        return self._counts(self.n_players)

    def outcome(self, actions: Actions) -> Any:
        return self._rank(self._at_least(actions).sum(-2))

    def everyone(self, values: Float[Array, "points last 1 ..."]) -> Array:
        return values[:, self.states(self.last), 0]

    def mean(self, acting: Acting) -> Mean:
        tails = self._at_least(self._counts(self.n_players - 1)).sum(1)
        steps = self._at_least(np.arange(self.n_actions))
        fewer = tails[None] - steps[:, None]
        possible = (fewer[..., -1] >= 0) & (np.diff(fewer) <= 0).all(-1)
        before = np.where(possible, self._rank(fewer), 0)

        def add(law: Array, rival: Float[Array, "points last actions"]) -> tuple[Array, None]:
            return jnp.sum(rival[..., None] * possible[None, None] * law[:, :, before], 2), None

        chances = self.everyone(products.with_zero(acting))
        none = jnp.zeros((*acting.shape[:2], len(tails)), acting.dtype).at[..., 0].set(1.0)
        rivals, _ = jax.lax.scan(add, none, jnp.moveaxis(chances[:, :, 1:], 2, 0))
        joint = chances[:, :, 0, :, None] * rivals[:, :, None]
        return functools.partial(products.weighted, joint.reshape(*acting.shape[:2], -1))

    def working_numbers(self) -> int:
        return 2 * self.n_players * self.n_profiles


@functools.cache
def seating_of(n_players: int, n_actions: int, alike: bool, remembers: bool) -> Seating:
    """The one seating of this form, which keeps its tables."""
    return (Alike if alike else Named)(n_players, n_actions, remembers)
