"""Backward induction in one market, under one order of moves (Yoon, 2020, section 2.2)."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from diffgames.data import Market
from diffgames.equilibria import profiles
from diffgames.equilibria.profiles import Gains, Values, with_action_zero
from diffgames.games.private import Simultaneous
from diffgames.inputs import limits
from diffgames.selection import AbstractSelection, Candidates
from diffgames.shocks import AbstractShock

MOST_PLANS = 256  # enough for any order of four players with two actions

Group = tuple[int, ...]
# What is expected after each of a group's profiles: all payoffs, then who takes which action.
Prospects = Float[Array, "profiles prospects"]


class Subgame(NamedTuple):
    """The equilibria of a subgame: each fixes what every group does after every history."""

    prospects: Float[Array, "slots prospects"]
    paths: Float[Array, "slots profiles"]  # of the players who have yet to move
    found: Bool[Array, " slots"]
    stable: Bool[Array, " slots"]


class _Among(AbstractShock):
    """A distribution that may differ by player, for some of the players."""

    shock: AbstractShock
    members: Group = eqx.field(static=True)
    n_players: int = eqx.field(static=True)

    def _widened(self, values: Array) -> Array:
        blank = jnp.zeros((self.n_players, *values.shape[1:]), values.dtype)
        return blank.at[np.array(self.members)].set(values)

    def cdf(self, cost: Float[Array, " players"]) -> Float[Array, " players"]:
        return self.shock.cdf(self._widened(cost))[np.array(self.members)]

    def log_choice_probabilities(self, values: Values) -> Values:
        return self.shock.log_choice_probabilities(self._widened(values))[np.array(self.members)]


class Induction(NamedTuple):
    """A market's normal form, and the groups of players in the order in which they move."""

    market: Market
    table: Float[Array, "*profiles players"]
    groups: tuple[Group, ...]
    shock: AbstractShock
    selection: AbstractSelection | None
    aggregative: bool

    def probabilities(self) -> Float[Array, "*profiles"]:
        """The probability of each profile, with the axes in the players' own order."""
        _, plays = self._fold(0)
        paths = jnp.ones(1)
        for play in plays:
            paths = (paths[:, None] * play).ravel()
        return paths.reshape(self.table.shape[:-1]).transpose(np.argsort(self._movers()))

    def opening(self) -> tuple[Candidates, bool]:
        """The first group's equilibria, as what every player does and expects in each, and whether
        those are all the game's equilibria."""
        (prospects,), _ = self._fold(1, with_actions=True)
        candidates, _, exhaustive = self._candidates(self.groups[0], prospects)
        return candidates, exhaustive and all(len(group) == 1 for group in self.groups[1:])

    def whole(self) -> tuple[Candidates, Float[Array, "slots *profiles"], bool]:
        """The perfect Bayesian equilibria, the probability of each profile in each, and whether
        the search misses none."""
        proofs: list[bool] = []
        prospects, paths, found, stable = self._subgame(0, self._endings(True), proofs)
        n_players = len(self.market.players)
        strategies = prospects[:, n_players:].reshape(len(found), n_players, -1)
        paths = paths.reshape(-1, *self.table.shape[:-1])
        paths = paths.transpose(0, *(1 + np.argsort(self._movers())))
        return Candidates(strategies, found, prospects[:, :n_players], stable), paths, all(proofs)

    def _subgame(self, stage: int, endings: Prospects, proofs: list[bool]) -> Subgame:
        """From this group on. Each search adds to `proofs` whether it was exhaustive."""
        if stage == len(self.groups):
            return Subgame(endings, jnp.ones((1, 1)), jnp.ones(1, bool), jnp.ones(1, bool))
        group = self.groups[stage]
        moves = self.market.n_actions ** len(group)
        by_move = endings.reshape(moves, -1, endings.shape[1])
        after = jax.vmap(lambda each: self._subgame(stage + 1, each, proofs))(by_move)
        slots = after.found.shape[1]
        remedy = "Use smaller groups after the first, or name a selection= with select='stage'."
        limits.require_within("combinations of later equilibria", slots**moves, MOST_PLANS, remedy)
        # No one absent ever acts, so what would follow makes no new equilibrium.
        actions = profiles.all_profiles(len(group), self.market.n_actions)
        possible = jnp.all(self.market.available[None, np.array(group)] | (actions == 0), axis=1)

        def given(plan: Int[Array, " moves"]) -> Subgame:
            later = jax.tree.map(lambda leaf: leaf[np.arange(moves), plan], after)
            own, plays, exhaustive = self._candidates(group, later.prospects)
            proofs.append(exhaustive)
            values = jnp.concatenate([own.payoffs, own.strategies.reshape(len(plays), -1)], axis=1)
            paths = (plays[:, :, None] * later.paths[None]).reshape(len(plays), -1)
            found = own.found & jnp.all(later.found & (possible | (plan == 0)))
            return Subgame(values, paths, found, own.stable & later.stable.all())

        each = jax.vmap(given)(jnp.asarray(profiles.all_profiles(moves, slots)))
        return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), each)

    def has_several(self) -> Bool[Array, ""]:
        """Whether some group has several equilibria after some history."""
        return self._anywhere(lambda problem: problem.search()[1].sum() > 1)

    def is_short(self) -> Bool[Array, ""]:
        """Whether the search provably misses an equilibrium of some group after some history."""
        return self._anywhere(Simultaneous.is_short)

    def is_exhaustive(self) -> bool:
        """Whether the search misses no equilibrium of any group."""
        endings, size = self._endings(False), self.market.n_actions
        return all(self._problem(x, endings[: size ** len(x)]).is_exhaustive for x in self.groups)

    def _anywhere(self, holds: Callable[[Simultaneous], Array]) -> Bool[Array, ""]:
        found = jnp.bool_(False)
        for stage, group in enumerate(self.groups):
            if len(group) > 1:
                check = jax.vmap(lambda each, group=group: holds(self._problem(group, each)))
                found |= jnp.any(check(self._fold(stage + 1)[0]))
        return found

    def _movers(self) -> list[int]:
        return [player for group in self.groups for player in group]

    def _endings(self, with_actions: bool) -> Prospects:
        """The prospects at each profile, in the order of the movers."""
        n_players, n_actions = len(self.market.players), self.market.n_actions
        prospects = self.table
        if with_actions:
            taken = np.eye(n_actions)[profiles.all_profiles(n_players, n_actions)]
            prospects = jnp.concatenate([prospects, taken.reshape(*prospects.shape[:-1], -1)], -1)
        return prospects.transpose(*self._movers(), n_players).reshape(-1, prospects.shape[-1])

    def _fold(
        self, first: int, with_actions: bool = False
    ) -> tuple[Float[Array, "histories profiles prospects"], list[Float[Array, "histories _"]]]:
        """Solve the groups from the last back to number `first`. Returns the prospects that the
        group before them faces, and each solved group's play after each history."""
        prospects = self._endings(with_actions or self.selection is not None)
        n_actions, width = self.market.n_actions, prospects.shape[-1]
        plays: list[Array] = []
        for group in reversed(self.groups[first:]):
            prospects = prospects.reshape(-1, n_actions ** len(group), width)
            play = jax.vmap(lambda each, group=group: self._play(group, each))(prospects)
            prospects = jnp.sum(play[:, :, None] * prospects, axis=1)
            plays.insert(0, play)
        facing = n_actions ** len(self.groups[first - 1]) if first else 1
        return prospects.reshape(-1, facing, width), plays

    def _problem(self, group: Group, prospects: Prospects) -> Simultaneous:
        n_players, n_actions = len(self.market.players), self.market.n_actions
        table = jnp.stack([prospects[:, player] for player in group], axis=-1)
        table = table.reshape((n_actions,) * len(group) + (len(group),))

        def gains(acting: Gains) -> Gains:
            values = profiles.action_values(table, with_action_zero(acting))
            return values[:, 1:] - values[:, :1]

        alike = self.shock.is_elementwise() or len(group) == n_players
        shock = self.shock if alike else _Among(self.shock, group, n_players)
        # Only the last group's payoffs pass through no one's reply.
        aggregative = self.aggregative and group == self.groups[-1]
        return Simultaneous(
            gains, shock, self.market.available[np.array(group)], n_actions, aggregative
        )

    def _play(self, group: Group, prospects: Prospects) -> Float[Array, " profiles"]:
        """The distribution of a group's profile after one history."""
        if len(group) == 1 or self.selection is None:
            problem = self._problem(group, prospects)
            root = problem.default() if len(group) > 1 else jnp.zeros(self.market.n_actions - 1)
            return profiles.joint(jnp.exp(problem.log_reply(root))).ravel()
        candidates, plays, _ = self._candidates(group, prospects)
        return self.selection.probabilities(candidates, self.market) @ plays

    def _candidates(
        self, group: Group, prospects: Prospects
    ) -> tuple[Candidates, Float[Array, "slots profiles"], bool]:
        """A group's equilibria, described for all players, as a selection rule may name any."""
        n_players, problem = len(self.market.players), self._problem(group, prospects)
        own, exhaustive = problem.candidates()
        roots = own.strategies[:, :, 1:].reshape(len(own.found), -1)
        plays = jax.vmap(lambda root: profiles.joint(jnp.exp(problem.log_reply(root))).ravel())(
            roots
        )
        expected = plays @ prospects
        payoffs = expected[:, :n_players].at[:, np.array(group)].set(own.payoffs)
        strategies = expected[:, n_players:].reshape(len(plays), n_players, -1)
        return own._replace(strategies=strategies, payoffs=payoffs), plays, exhaustive
