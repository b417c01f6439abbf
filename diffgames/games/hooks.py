"""All that the library asks of a game. Each method has a default, and a game overrides what it
knows better.

A `market` is one market. `rows` are many, as a `Market` with a leading axis; see `Markets.block`.
"""

from __future__ import annotations

import abc
import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from diffgames.data import Market, Markets
from diffgames.equilibria import profiles
from diffgames.equilibria.listing import Equilibria
from diffgames.equilibria.profiles import Values
from diffgames.games import private, validity
from diffgames.games.notes import Note
from diffgames.games.pools import Gains, Pools, Problem, Stage, Static
from diffgames.inputs import DataError, limits
from diffgames.numerics import blocks, driver
from diffgames.parameters import Parametric
from diffgames.payoffs import AbstractPayoff

if TYPE_CHECKING:
    from diffgames.games.drawn import Law
    from diffgames.games.hidden.starts import Plan
    from diffgames.games.possible import Possible
    from diffgames.results import Fit

Given = Mapping[str, Array]
Logs = Float[Array, " markets"]
Diagnostics = dict[str, Array]


class Condition(NamedTuple):
    """Residuals that are uncorrelated with instruments. A lone one may come with its variance."""

    residuals: Float[Array, "markets residuals"]
    instruments: Float[Array, "markets columns"]
    variance: Float[Array, " markets"] | None = None


class Hooks(Parametric):
    """What `play` implies, and what only a game itself can say."""

    checks_play: ClassVar[bool] = True  # the tests check a built-in game's, which spares each fit
    is_dynamic: ClassVar[bool] = False  # solved once for a type of market, in all its states

    @abc.abstractmethod
    def play(self, market: Market) -> Float[Array, "*profiles"]:
        """The probability of each profile of actions in one market, with an axis per player.

        A player for whom `market.available` is false must take action 0.
        """

    def offers(self, method: str) -> bool:
        """Whether the game has its own form of this method, and its options do not rule it out."""
        own = getattr(type(self), method) is not getattr(Hooks, method)
        return own and method not in self.withheld()

    def withheld(self) -> dict[str, str]:
        """The methods that the class has and this game's options rule out, each with why."""
        return {}

    def _lacks(self, method: str) -> DataError:
        return DataError(f"This needs a game with the method {method}. Give the class one.")

    # These follow from `play`. A game's own are faster, or need no array over all profiles.

    def acts_independently(self) -> bool:
        """Whether actions are independent given the market, so that marginals say everything."""
        return False

    def play_marginals(self, market: Market) -> tuple[Values, Float[Array, " numbers"]]:
        """Each player's probability of each action, and the probability that 0, 1, ... act."""
        chances = validity.checked_play(self, market)
        return profiles.marginals(chances), profiles.number_acting(chances)

    def block_probabilities(self, rows: Market) -> Float[Array, "profiles markets"]:
        """`play` in each market, flattened."""
        return jax.vmap(lambda row: validity.checked_play(self, row).ravel(), out_axes=1)(rows)

    def block_log_likelihoods(self, rows: Market) -> Logs:
        """The log probability of what happened in each market."""
        if not self.offers("block_probabilities"):
            return jax.vmap(lambda market: log_likelihood(self, market))(rows)
        chances = self.block_probabilities(rows)
        return jnp.log(jnp.sum(chances * happened(rows, len(chances)), axis=0))

    def guessed_log_likelihoods(
        self, rows: Market, guess: Float[Array, "players markets"]
    ) -> tuple[Logs, Float[Array, "players markets"]]:
        """The same, and the next guess, which may only save time. The first is zeros."""
        return self.block_log_likelihoods(rows), guess

    def count_log_likelihoods(self, rows: Market) -> Logs:
        """The log probability of the number who acted in each market."""
        numbers = jax.vmap(lambda market: self.play_marginals(market)[1])(rows)
        acted = jax.nn.one_hot(jnp.sum(rows.actions > 0, axis=1), numbers.shape[1])
        return jnp.log(jnp.sum(numbers * acted, axis=1))

    def block_residuals(self, rows: Market) -> Float[Array, "markets residuals"]:
        """What happened less what was expected, each with mean 0 given the market."""

        def residual(market: Market) -> Float[Array, " residuals"]:
            each, counts = self.play_marginals(market)
            own = (jax.nn.one_hot(market.actions, market.n_actions) - each)[:, 1:].ravel()
            if self.acts_independently():
                return own
            number = jax.nn.one_hot(jnp.sum(market.actions > 0), len(counts))
            return jnp.concatenate([own, (number - counts)[2:]])

        return blocks.map_rows(residual, rows, self.markets_at_once(rows))

    def block_log_odds(self, rows: Market) -> Float[Array, "players markets"] | None:
        """The log odds of acting, if actions are binary and independent. Scoring uses them."""
        return None

    def draw_actions(self, market: Market, key: PRNGKeyArray) -> Int[Array, " players"]:
        """One draw of the actions; -1 if the market was not solved."""
        chances = validity.checked_play(self, market)
        drawn = jax.random.categorical(key, jnp.log(jnp.maximum(chances.ravel(), 0.0)))
        profile = jnp.stack(jnp.unravel_index(drawn, chances.shape)).astype(jnp.int32)
        return jnp.where(jnp.isfinite(chances).all(), profile, -1)

    def row_log_likelihoods(self, markets: Markets, counting: bool) -> Logs:
        """Each row's given its market's earlier ones: of who acted or, if `counting`, how many."""
        method = self.count_log_likelihoods if counting else self.block_log_likelihoods
        rows = self.solved_in(markets).rows()
        return blocks.map_blocks(method, rows, self.markets_at_once(rows))

    def unit_log_likelihoods(self, markets: Markets) -> Logs:
        """The same, or each market's sum in its first row if that is cheaper."""
        return self.row_log_likelihoods(markets, False)

    def solved_in(
        self, markets: Markets, before: Markets | None = None, every: bool = False
    ) -> Markets:
        """The markets, with whatever a row must know of the play in other rows.

        Args:
            before: Solved markets, whose play `direct_probabilities` is to hold fixed.
            every: Whether `possible_plays` is to follow, which needs every equilibrium.
        """
        return markets

    def outcome_names(self, markets: Markets) -> tuple[str, ...]:
        """What a counterfactual reports. A game has its own if its action is a number of firms."""
        ends = [f"[{a}]" for a in range(1, markets.n_actions)] if markets.n_actions > 2 else [""]
        counts = (f"count[{k}]" for k in range(markets.n_players + 1))
        profits = [f"profit.{player}" for player in markets.players] * self.offers("profits")
        return (*(player + end for player in markets.players for end in ends), *counts, *profits)

    def outcome_values(self, market: Market) -> Float[Array, " outcomes"]:
        """Their values."""
        each, counts = self.play_marginals(market)
        profits = [self.profits(market)] if self.offers("profits") else []
        return jnp.concatenate([each[:, 1:].ravel(), counts, *profits])

    # These help the search.

    @driver.portable
    def starting_games(self, markets: Markets, given: Given) -> Sequence[Parametric]:
        """Starts from the data, best first, around the `given` values that the game holds."""
        return [self]

    def default_starts(self) -> int:
        """How many starting points an estimator tries unless it is told."""
        return 1

    def param_bounds(self) -> Mapping[str, tuple[float | None, float | None]]:
        """The bounds that the model itself implies. An estimator's `bounds=` replaces them."""
        return {}

    @driver.portable
    def share_ridge(self, markets: Markets) -> Float[Array, "params params"] | None:
        """A negligible quadratic penalty that keeps a latent share at its boundary finite."""
        return None

    def share_information(self) -> float:
        """What a market would tell of the shares if nothing were latent, over their mean ridge.

        A search measures its steps by at least that. Otherwise, where the data say little of a
        share, one step can take it to the wrong boundary, and the way back takes dozens.
        """
        return 0.0

    def share_basis(self, rows: Market) -> Float[Array, "markets columns"] | None:
        """The functions with which such shares vary, which instruments must include."""
        return None

    def is_costly(self) -> bool:
        """Whether second derivatives cost so much that a search should begin without them."""
        return False

    def markets_at_once(self, rows: Market) -> int:
        """How many markets to `play` side by side."""
        return blocks.BLOCK

    def require_solvable(self, markets: Markets) -> None:
        """Raise a `DataError` if results are NaN because the parameters are out of reach."""

    # These say what a fit reports.

    @driver.portable
    def diagnose_markets(self, markets: Markets) -> Diagnostics:
        """Numbers for a fit's `diagnostics`, from the markets that count."""
        return {}

    @driver.portable
    def review_fit(self, markets: Markets, fit: Fit) -> Diagnostics:
        """More of them, from the fit with its standard errors."""
        return {}

    def summary_notes(self) -> tuple[Note, ...]:
        """The lines of the summary that report both."""
        return ()

    def moment_caveats(self, free: Sequence[str]) -> tuple[Note, ...]:
        """What a fit must say when it estimates these parameters from a user's moments."""
        return ()

    def separation(
        self, markets: Markets, free: tuple[str, ...], failed: Bool[Array, ""]
    ) -> dict[str, Bool[Array, " params"]]:
        """For each of some `status.CAUSES`, the parameters that it leaves no finite estimate."""
        return {}

    def assumed_rule(self) -> str | None:
        """In words, what `play` does among several equilibria; None if the user chose a rule."""
        return None

    def suggested_rules(self) -> str:
        """The rules to name if too few markets have one equilibrium, where any always serve."""
        return ""

    def lists_all(self, market: Market) -> Bool[Array, ""]:
        """False if `possible_plays` may miss an equilibrium."""
        return jnp.bool_(True)

    # These state the equilibrium problem of each type of market. In a static game each row is a
    # type with one state, and the problem follows from `best_reply`.

    def belief_problem(self, market: Market) -> private.Simultaneous:
        """The condition that beliefs are best replies to themselves."""
        return private.problem_from(self, market)

    def pools(self, rows: Market) -> Pools:
        """Each row's type and state."""
        each = jnp.arange(len(rows.actions))
        return Pools(rows, each, 0 * each[:, None], each >= 0, 1, blocks.BLOCK)

    def pools_in(self, markets: Markets) -> Pools:
        """The same, for a game whose rows may play with each other."""
        return self.pools(markets.rows())

    def state_rows(self, market: Market) -> Market:
        """Such a market in each state."""
        return jax.tree.map(lambda leaf: leaf[None], market)

    def reads_last_actions(self) -> bool | None:
        """Whether last period's actions are part of the state; None if only tracing can tell."""
        return None

    def last_variables(self, markets: Markets, own: bool) -> Float[Array, "markets variables"]:
        """That part, for instruments. With `own`, as the first player sees it."""
        return jnp.zeros((markets.n_markets, 0))

    def allowed_actions(self, rows: Market) -> Bool[Array, "markets players actions"] | None:
        """The actions that each player's state allows, if that is not all."""
        return None

    def pooled(self, rows: Market, values: Float[Array, "markets players ..."]) -> Array:
        """The values, summed over any players that it cannot tell apart."""
        return values

    def given_gains(self, pools: Pools) -> Gains | None:
        """Those from which a search is to start, with NaN in the states that take the data's."""
        return None

    def pool_problem(self, market: Market) -> Problem:
        """The problem of markets of this one's type."""
        return Static.of(self.belief_problem(market), market.actions)

    def has_linear_replies(self) -> bool:
        """Whether a reply is known to be linear in the parameters, and to read only the terms."""
        return False

    def sized_for(self, markets: Markets) -> Self:
        """The game with room for the types of these markets, if they can be read."""
        return self

    def staged_names(self) -> tuple[str, ...]:
        """Its last parameters, if those come from the data alone."""
        return ()

    def first_stage(self, markets: Markets) -> Stage:
        """Their estimates."""
        return Stage(jnp.zeros(0), jnp.zeros((markets.n_markets, 0)), jnp.bool_(True))

    # These concern hidden types of market, of which a game has one unless it says otherwise.

    def intercept_names(self) -> tuple[str, ...]:
        """The parameters that together shift every player's payoff from acting, if known."""
        if isinstance(payoff := getattr(self, "payoff", None), AbstractPayoff):
            return payoff.intercept_names()
        return tuple(
            filter(re.compile(r"(.*\.)?[iI]ntercepts?(\[.*\])?").fullmatch, self.param_names())
        )

    def with_outcome_seen(self, counting: bool) -> Self:
        """The game that learns its hidden types from who acted or, if `counting`, how many did."""
        return self

    def with_posterior(self, *samples: Markets) -> tuple[Markets, ...]:
        """The same rows of each sample, with what the first says of each market's type."""
        return samples

    def with_types_seen(self) -> Self:
        """The game as its players have it."""
        return self

    def played_kinds(self, markets: Markets) -> tuple[Pools, Float[Array, " kinds"]]:
        """That game's market types, and the expected mass of each."""
        pools = self.pools(markets.rows())
        return pools, jax.ops.segment_sum(markets.mass, pools.kind, pools.n_kinds)

    def uses_draws(self, markets: Markets) -> Bool[Array, ""]:
        """Whether any of these markets' probabilities comes from draws."""
        return jnp.bool_(False)

    def hidden_types(self, restricted: tuple[str, ...] = ()) -> Plan:
        """The search for its types, where these parameters are fixed or bounded."""
        raise DataError("This needs a game with hidden types, such as dg.Mixture(game, types=2).")

    # These cannot be derived. What needs one asks whether the game `offers` it.

    def best_reply(self, market: Market, beliefs: Values) -> Values:
        """Each player's probability of each action, given beliefs about its rivals alone."""
        raise self._lacks("best_reply(market, beliefs)")

    def profits(self, market: Market) -> Float[Array, " players"]:
        """Each player's expected payoff, without shocks."""
        raise self._lacks("profits(market)")

    def equilibria_in(self, market: Market) -> Equilibria:
        """The market's equilibria."""
        raise self._lacks("equilibria_in(market)")

    def selection_probabilities(self, market: Market) -> Float[Array, " slots"]:
        """The probability of each slot of `equilibria_in`."""
        raise self._lacks("selection_probabilities(market)")

    def has_several(self, markets: Markets) -> Bool[Array, " markets"]:
        """Which markets have more than one equilibrium. It needs no derivatives."""
        raise self._lacks("has_several(markets)")

    def possible_plays(self, market: Market, changed: Market | None = None) -> Possible:
        """The outcomes in each equilibrium. With `changed`, those of `direct_probabilities`."""
        raise self._lacks("possible_plays(market)")

    def direct_probabilities(self, market: Market, changed: Market) -> Values:
        """Each player's probabilities in `changed`, if its rivals play as in `market`."""
        raise self._lacks("direct_probabilities(market, changed)")

    def event_bounds(self, rows: Market) -> Float[Array, "markets 2 events"]:
        """The least and greatest probability of each of `games.events`, over all rules."""
        raise self._lacks("event_bounds(rows)")

    def moment_conditions(self, markets: Markets) -> list[Condition]:
        """Uncorrelated conditions, with better instruments than a polynomial."""
        raise self._lacks("moment_conditions(markets)")

    def law_of_gains(self, market: Market) -> Law:
        """The distribution from which a market's normal forms can be drawn and reweighted."""
        raise self._lacks("law_of_gains(market)")

    def with_payoff(self, payoff: AbstractPayoff) -> Self:
        """The game on an equivalent payoff. A game that reads coefficients by name has none."""
        raise self._lacks("with_payoff(payoff)")


def by_player(game: Hooks, market: Market) -> Values:
    """Each player's probability of each action."""
    return game.play_marginals(market)[0]


def by_count(game: Hooks, market: Market) -> Float[Array, " numbers"]:
    """The probability that 0, 1, ... players act."""
    return game.play_marginals(market)[1]


def log_likelihood(game: Hooks, market: Market) -> Float[Array, ""]:
    """The log probability that `play` gives what happened."""
    chosen = profiles.joint(jax.nn.one_hot(market.actions, market.n_actions))
    return jnp.log(jnp.sum(validity.checked_play(game, market) * chosen))


def profile_places(rows: Market) -> Int[Array, " markets"]:
    """The place among all profiles of the one that was played."""
    n_players = len(rows.players)
    limits.require_few_profiles(n_players, rows.n_actions)
    return rows.actions @ rows.n_actions ** np.arange(n_players, dtype=np.int32)[::-1]


def happened(rows: Market, size: int) -> Bool[Array, "profiles markets"]:
    """Which of so many profiles was played. A game of like firms pools the last with all after."""
    played = profile_places(rows)
    if size < rows.n_actions ** len(rows.players):
        played = jnp.minimum(played, size - 1)
    return jnp.arange(size)[:, None] == played[None]
