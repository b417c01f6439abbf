"""Rows grouped by the game that they play and by their state in it.

A likelihood needs only the counts of each action in those cells, so its cost does not grow with
the rows. A static game is the case of one row to a kind, and one state.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from diffgames.data import Market, Markets
from diffgames.equilibria import layer
from diffgames.equilibria.profiles import Values, as_values
from diffgames.games.private import Simultaneous, in_log_odds
from diffgames.numerics import blocks

Gains = Float[Array, "*kinds states players acting"]  # of each action but 0, over action 0
Counts = Float[Array, "*kinds states players actions"]


class Problem(Protocol):
    """One kind's equilibrium condition: `gains = reply(gains, inverse(gains))`."""

    def inverse(self, gains: Gains) -> PyTree:
        """What speeds a reply up. It has no derivatives."""

    def reply(self, gains: Gains, inverse: PyTree) -> Gains:
        """The gains that follow if all play by these."""

    def lifted(self, gains: Gains, inverse: PyTree) -> Gains:
        """The gains, and after them whatever else a `step` needs. No derivatives."""

    def step(self, point: Gains, inverse: PyTree) -> Gains:
        """A cheap map of such points, with the same equilibria and Newton steps as `reply`."""

    def attached(self, gains: Gains, inverse: PyTree) -> Gains:
        """An equilibrium, with the implicit function theorem's derivatives."""

    def gains_of(self, acting: Gains) -> Gains:
        """The gains at which players take each action but 0 with these probabilities."""

    def log_likelihood(self, gains: Gains, counts: Counts) -> Float[Array, ""]:
        """That of so many plays of each action."""


class Stage(NamedTuple):
    """Parameters that come from the data alone, and their derivatives in each row's mass."""

    values: Float[Array, " staged"]
    influence: Float[Array, "markets staged"]
    covered: Bool[Array, ""]  # whether they can describe every row


class Pools(NamedTuple):
    """Each row's kind and state, and one market of each kind.

    Like players each have a state of their own, and share the one place on the axis of players.
    """

    examples: Market
    kind: Int[Array, " markets"]
    state: Int[Array, "markets #players"]
    placed: Bool[Array, " markets"]  # false for a row that has no state, or no room for its kind
    n_states: int
    at_once: int
    lifted: int = 0  # how many numbers a `Problem.lifted` adds to each player's gains

    @property
    def n_kinds(self) -> int:
        """How many there is room for."""
        return len(self.examples.actions)

    def map(self, function: Callable[..., Any], *per_kind: PyTree) -> PyTree:
        """`function(example, *per_kind)` for each kind."""
        given = self.examples, *per_kind
        if self.n_kinds > 1:
            return blocks.map_rows(lambda own: function(*own), given, self.at_once)
        return jax.tree.map(lambda x: x[None], function(*jax.tree.map(lambda x: x[0], given)))

    def totals(
        self, values: Float[Array, "markets players ..."]
    ) -> Float[Array, "kinds states players ..."]:
        """The sums over each cell's rows."""
        cells = (self.kind[:, None] * self.n_states + self.state).ravel()
        values = values.reshape(len(cells), -1, *values.shape[2:])
        sums = jax.ops.segment_sum(values, cells, self.n_kinds * self.n_states)
        return sums.reshape(self.n_kinds, self.n_states, *values.shape[1:])

    def of_rows(
        self, values: Float[Array, "kinds states players ..."]
    ) -> Float[Array, "markets players ..."]:
        """Each row's value; NaN if it is not placed."""
        marks = jnp.where(self.placed, 0.0, jnp.nan).reshape(-1, *[1] * (values.ndim - 2))
        return jax.lax.collapse(jnp.asarray(values)[self.kind[:, None], self.state], 1, 3) + marks

    def plays(
        self,
        chances: Float[Array, "types kinds states players actions"],
        available: Bool[Array, "markets players"],
    ) -> Float[Array, "types markets players actions"]:
        """Each row's probabilities under each hidden type. A player who cannot act takes 0."""
        out = jnp.arange(chances.shape[-1])[None, None, None] == 0
        return jnp.where(available[None, :, :, None], jax.vmap(self.of_rows)(chances), out)


def chosen(markets: Markets | Market) -> Float[Array, "markets players actions"]:
    """1 for the action that was taken, by a player who could act."""
    return jax.nn.one_hot(markets.actions, markets.n_actions) * markets.available[:, :, None]


class Static(NamedTuple):
    """A `Simultaneous` as a `Problem` with one state."""

    problem: Simultaneous
    actions: Int[Array, " players"]  # the only ones that have a count

    @classmethod
    def of(cls, problem: Simultaneous, actions: Int[Array, " players"]) -> Self:
        """Under a shock of the user's own, which may have parameters, the gains are log odds."""
        if problem.shock.is_known():
            return cls(problem, actions)

        def logs(acting: Array) -> Values:
            return problem.shock.log_choice_probabilities(as_values(problem.gains(acting)))

        return cls(in_log_odds(logs, problem.available, problem.n_actions), actions)

    def gains_of(self, acting: Gains) -> Gains:
        return self.problem.shock.gains_for(acting[0])[None]

    def inverse(self, gains: Gains) -> None:
        return None

    def _at(self, gains: Gains) -> Simultaneous:
        return self.problem._replace(gains=lambda _: gains[0])

    def _beliefs(self, gains: Gains) -> Float[Array, " unknowns"]:
        return self._at(gains).best_reply(gains.ravel())

    def reply(self, gains: Gains, inverse: None) -> Gains:
        return self.problem.gains_at(self._beliefs(gains))[None]

    def lifted(self, gains: Gains, inverse: None) -> Gains:
        return gains

    def step(self, point: Gains, inverse: None) -> Gains:
        return self.reply(point, inverse)

    def attached(self, gains: Gains, inverse: None) -> Gains:
        problem = self.problem
        return problem.gains_at(
            layer.implicit(problem.best_reply, self._beliefs(gains), problem.system)
        )[None]

    def log_likelihood(self, gains: Gains, counts: Counts) -> Float[Array, ""]:
        return jnp.sum(counts[0].sum(1) * self._at(gains).log_chances(gains.ravel(), self.actions))
