"""Positions held over time, in Markov perfect equilibrium (Aguirregabiria and Mira, 2007)."""

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from diffgames.data import Market, Markets
from diffgames.data.units import Units
from diffgames.equilibria import profiles
from diffgames.equilibria.markov import paths
from diffgames.equilibria.markov.problem import Markov, Moves
from diffgames.games import lagged, misfit
from diffgames.games import pools as pooling
from diffgames.games.composed import ComposedGame
from diffgames.games.dynamic import (
    anchors,
    binning,
    coverage,
    futures,
    identification,
    kinds,
    options,
    problems,
    room,
    separation,
    simulation,
    solved,
)
from diffgames.games.dynamic import moves as allowed
from diffgames.games.dynamic.solved import MarkovEquilibria
from diffgames.games.dynamic.states import States
from diffgames.games.hooks import Given
from diffgames.games.notes import Note
from diffgames.games.pools import Pools, Stage
from diffgames.inputs import (
    DataError,
    as_key,
    as_names,
    checks,
    is_concrete,
    limits,
    require_count,
    require_known,
)
from diffgames.numerics import driver, without_derivatives
from diffgames.parameters import Known, as_part, replaced
from diffgames.payoffs import AbstractPayoff
from diffgames.shocks import AbstractShock, Logistic

if TYPE_CHECKING:
    from diffgames.results import Fit

GAINS_AT_ONCE = 2**14  # in the kinds that are solved side by side
MOST_PATIENT = 0.9999  # a discount that is estimated


class DynamicGame(ComposedGame, plain=True):
    """Players choose a position each period, with private shocks, and care about the future.

    A position is out or in, or one of several: a number of stores, or a level of quality.

    It plays the equilibrium to which damped best replies lead from even odds. A fitted game plays
    the one in the data, and follows it to other parameters and markets.

    Args:
        payoff: What a player earns in one period. Your own may read `market.previous`.
        discount: The weight of the next period, from 0 to below 1.
        shock: `Logistic()`, the default. With two positions, `Normal()` or your own distribution
            with no parameters too.
        entry: "shared" or "each". The parameter `entry` adds to the payoff for each unit gained, so
            a cost is negative.
        scrap: The payoff for each unit lost: one number, or one per player.
        moves: Which positions may follow which: any, by default; "up"; "step", by at most one; or a
            matrix of true and false, from the last position to the next.
        exit: "final" ends the game of a player in position 0, and a new entrant takes its place.
        estimate: Makes "discount" or "scrap" a parameter, which starts at the value given.

    >>> panel = dg.designs.dynamic_entry(firms=2).draw(0, 50)
    >>> payoff = dg.LinearPayoff(panel, shared=["size", "rivals"])
    >>> game = dg.DynamicGame(payoff, dg.States(panel, ["size"], jnp.eye(5)), discount=0.95)
    >>> list(game.params)
    ['1.Intercept', '2.Intercept', 'size', 'rivals', 'entry']
    """

    entry: Float[Array, "*players"] | None
    discount: Known | Float[Array, ""]
    scrap: Known | Float[Array, "*players"]
    states: States
    shock: AbstractShock
    anchor: Known
    beliefs: Known  # the kinds and the gains of `with_probabilities`
    moves: Moves | None = eqx.field(static=True)
    final: bool = eqx.field(static=True)
    checks_play: ClassVar[bool] = False
    is_dynamic: ClassVar[bool] = True

    def __init__(
        self,
        payoff: AbstractPayoff,
        states: States,
        discount: float,
        shock: AbstractShock | None = None,
        *,
        entry: str = "shared",
        scrap: ArrayLike = 0.0,
        moves: str | ArrayLike | None = None,
        exit: str | None = None,
        estimate: Sequence[str] = (),
    ) -> None:
        self.payoff = as_part(payoff, AbstractPayoff, "payoff", "dg.LinearPayoff(panel)")
        self.states = as_part(states, States, "states", "dg.States(panel, moving=['size'])")
        self.shock = as_part(shock or Logistic(), AbstractShock, "shock", "dg.Normal()")
        require_known("form of entry", [entry], ["shared", "each"])
        require_known("form of exit", [exit] if exit else [], ["final"])
        require_known("value to estimate", estimate := as_names(estimate), ["discount", "scrap"])
        shape = (len(states.players),) * (entry == "each")
        self.entry = jnp.asarray(np.zeros(shape)) if states.last_actions else None
        self.moves, self.final = allowed.parsed(moves, states.n_actions), exit == "final"
        weight, left = checks.floats("discount", discount, ()), checks.floats("scrap", scrap)
        self.discount, self.scrap = (
            jnp.asarray(x) if name in estimate else Known(jnp.asarray(x))
            for name, x in (("discount", weight), ("scrap", left))
        )
        self.anchor = self.beliefs = Known(None)
        options.require_consistent(self, weight, left, entry)

    def param_names(self) -> tuple[str, ...]:
        own = (name for stem in ("entry", "discount", "scrap") for name in self.names_of(stem))
        return (*self.payoff.param_names(), *own, *self.states.param_names())

    def names_of(self, stem: str) -> list[str]:
        """The parameters of `entry`, `discount` or `scrap`: none, one, or one for each player."""
        if isinstance(value := getattr(self, stem), Known | None):
            return []
        return [f"{who}.{stem}" for who in self.states.players] if value.ndim else [stem]

    def describe(self) -> str:
        return f"Dynamic game, {type(self.shock).__name__} shocks"

    # What users ask of it. Each market type is solved once. A row whose last actions are
    # unknown is in no state, and gets NaN.

    def probabilities(self, markets: Markets) -> Float[Array, "markets *profiles"]:
        """The probability of each profile of actions, in each row's state."""
        return solved.over_kinds(self, solved.by_player, markets, solved.as_profiles)

    def choice_probabilities(self, markets: Markets) -> Float[Array, "markets players actions"]:
        """The probability of each player's own action."""
        return solved.over_kinds(self, solved.by_player, markets)

    def count_probabilities(self, markets: Markets) -> Float[Array, "markets numbers"]:
        """The probability that 0, 1, ... players act."""
        return solved.over_kinds(self, solved.by_player, markets, solved.as_counts)

    def log_likelihood(self, markets: Markets) -> Float[Array, " markets"]:
        """The log probability of what happened in each row; 0 in one that is an initial state."""
        logs = solved.over_kinds(self, solved.logs, markets)
        each, rows = self._of_actions(markets.rows(), logs), lagged.usable(self, markets)
        return each if rows is None else jnp.where(rows, each, 0.0)

    def values(self, markets: Markets) -> Float[Array, "markets players"]:
        """Each player's expected discounted payoff, with shocks, before it sees this period's."""
        return solved.over_kinds(self, solved.values, markets)

    def stationary_law(self, markets: Markets) -> Float[Array, " markets"]:
        """The long-run probability of each row's state, in a market that starts there."""
        return solved.over_kinds(self, solved.stationary, markets, solved.as_first)

    def every_state(self, markets: Markets, row: int | None = 0) -> Markets:
        """The market of this row in each state, on which the other methods give whole tables.
        With None, each observed market type in turn."""
        self.states.check_markets(markets)
        rows = [row] if row is not None else kinds.firsts(self.marks_of(markets.rows()))
        each = jax.vmap(self.state_rows)(jax.tree.map(lambda x: x[np.array(rows)], markets.rows()))
        return simulation.as_markets(
            markets, jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), each)
        )

    def equilibria(self, markets: Markets, *, starts: int = 64) -> MarkovEquilibria:
        """Each row's probabilities in each equilibrium that is found from so many `starts`."""
        require_count("starts", starts, most=limits.COPIES)
        return solved.equilibria(self, markets, starts)[0]

    def with_equilibrium(self, markets: Markets, slot: int, *, starts: int = 64) -> Self:
        """The game that plays this slot of `equilibria`, and follows it to other parameters."""
        require_count("slot", slot, 0)
        require_count("starts", starts, most=limits.COPIES)
        listed, games = solved.equilibria(self, lagged.only(self, markets), starts, slot)
        if is_concrete(listed) and slot >= (count := int(listed.count.min())):
            raise DataError(f"Only {count} equilibria were found, so slot must be below {count}.")
        return games

    def with_probabilities(self, markets: Markets, probabilities: ArrayLike) -> Self:
        """The game that plays the equilibrium nearest these, of each action in each row's state.

        A fit starts from them, and from its `start=` values, in place of the two-step estimate. In
        a state that no row is in, it starts from the data.
        """
        chances = options.as_probabilities(probabilities, markets)
        return solved.run(self, solved.from_probabilities, markets, chances)

    def simulate(self, markets: Markets, key: PRNGKeyArray) -> Markets:
        """The same rows with actions drawn in their own states. See also `simulate_panel`."""
        draws = jax.random.uniform(as_key(key, "simulate"), markets.actions.shape)
        chances = self.choice_probabilities(markets)
        if (rows := lagged.usable(self, markets)) is not None:  # an initial state stays as it was
            played = jax.nn.one_hot(markets.actions, markets.n_actions)
            chances = jnp.where(rows[:, None, None], chances, played)
        return simulation.acted(markets, chances, draws)

    def simulate_panel(
        self, markets: Markets, key: PRNGKeyArray, periods: int, *, stationary: bool = False
    ) -> Markets:
        """A panel with a market for each row, which starts in that row's state or, if `stationary`,
        in a draw from the long run that follows it."""
        require_count("periods", periods, most=limits.MARKETS // markets.n_markets)
        key, markets = as_key(key, "simulate_panel"), lagged.only(self, markets)
        return solved.run(self, simulation.panel, markets, key, periods, bool(stationary))

    def resimulate(self, markets: Markets, key: PRNGKeyArray) -> Markets:
        return simulation.again(self, simulation.replayed, markets, key)

    def play(self, market: Market) -> Float[Array, "*profiles"]:
        rows = jax.tree.map(lambda leaf: leaf[None], market)
        return profiles.joint(solved.of_rows(self, solved.by_player, rows)[0])

    # What estimators ask of it.

    def block_log_likelihoods(self, rows: Market) -> Float[Array, " markets"]:
        return self._of_actions(rows, solved.of_rows(self, solved.logs, rows))

    def _of_actions(self, rows: Market, logs: Array) -> Float[Array, " markets"]:
        each = jnp.sum(pooling.chosen(rows) * logs, axis=(1, 2))
        return jnp.where(self._keeps_to_moves(rows), each, -jnp.inf)

    def _keeps_to_moves(self, rows: Market) -> Bool[Array, " markets"] | bool:
        own = self.allowed_actions(rows)
        return own is None or ~jnp.any(~own & (pooling.chosen(rows) > 0), axis=(1, 2))

    def block_residuals(self, rows: Market) -> Float[Array, "markets residuals"]:
        chosen = jax.nn.one_hot(rows.actions, rows.n_actions)
        each = (chosen - solved.of_rows(self, solved.by_player, rows))[:, :, 1:]
        return self.pooled(rows, each).reshape(len(each), -1)

    def pooled(self, rows: Market, values: Float[Array, "markets players ..."]) -> Array:
        if not self.states.alike:
            return values
        if not self.states.last_actions:
            return values.sum(1, keepdims=True)
        return jnp.einsum("nig,ni...->ng...", jax.nn.one_hot(rows.previous, rows.n_actions), values)

    def acts_independently(self) -> bool:
        return True

    def reads_last_actions(self) -> bool:
        return self.states.last_actions

    def last_variables(self, markets: Markets, own: bool) -> Float[Array, "markets variables"]:
        if not self.states.last_actions:
            return super().last_variables(markets, own)
        held = jax.nn.one_hot(markets.previous, markets.n_actions)[:, :, 1:]
        if self.states.alike:
            held = jnp.concatenate([held.sum(1, keepdims=True), held[:, : int(own)]], axis=1)
        return held.reshape(len(held), -1)

    def allowed_actions(self, rows: Market) -> Bool[Array, "markets players actions"] | None:
        return None if self.moves is None else jnp.array(self.moves)[rows.previous]

    def has_linear_replies(self) -> bool:
        return super().has_linear_replies() and not self.names_of("discount")

    def param_bounds(self) -> dict[str, tuple[float, float]]:
        return dict.fromkeys(self.names_of("discount"), (0.0, MOST_PATIENT))

    @driver.portable
    def starting_games(self, markets: Markets, given: Given) -> list[Self]:
        """A pseudo-likelihood is concave in linear parameters."""
        linear = self.payoff.param_names() if self.payoff.is_linear() else ()
        reset = (name for name in (*linear, *self.names_of("entry")) if name not in given)
        return [self.with_params(dict.fromkeys(reset, 0.0))]

    def given_gains(self, pools: Pools) -> pooling.Gains | None:
        if self.beliefs.value is None:
            return None
        marks, gains = self.beliefs.value
        return pools.map(lambda market: gains[kinds.nearest(marks, self.marks_of(market))])

    def sized_for(self, markets: Markets) -> Self:
        if not is_concrete(markets):
            return self
        found = kinds.count(self.marks_of(markets.rows()))
        if found <= self.room() <= 1.25 * found:
            return self
        return replaced(self, states=replaced(self.states, kinds=(found, found)))

    def pools(self, rows: Market) -> Pools:
        size, (state, found) = self.states.n_states, self.states.of_rows(rows)
        firsts, kind, grouped = kinds.grouped(self.marks_of(rows), min(self.room(), len(state)))
        examples = jax.tree.map(lambda leaf: jnp.asarray(leaf)[firsts], rows)
        at_once = max(1, GAINS_AT_ONCE // (size * len(rows.players) * rows.n_actions))
        return Pools(examples, kind, state, grouped & found, size, at_once, lifted=1)

    def pool_problem(self, market: Market) -> Markov:
        return problems.of_market(self, market)

    def state_rows(self, market: Market) -> Market:
        return self.states.rows(market)

    def pool_equilibrium(self, market: Market) -> paths.Reached:
        """The equilibrium that it plays, with no derivatives; NaN if it has none."""
        own, market = without_derivatives((self, market))
        nearest = own.anchor.value and anchors.nearest(own.anchor.value, own.marks_of(market))
        return anchors.played(nearest, own.pool_problem(market))

    def anchored_gains(self, market: Market) -> pooling.Gains:
        """The same with no search, in a fitted game at its estimate."""
        return without_derivatives(anchors.nearest(self.anchor.value, self.marks_of(market))[1])

    def anchored(self, pools: Pools, gains: pooling.Gains | None) -> Self:
        """The game that plays the equilibria nearest these indices; with None, its default ones."""
        if gains is None:
            return replaced(self, anchor=Known(None), beliefs=Known(None))
        anchor = anchors.Anchor(self.marks_of(pools.examples), pools.map(self.pool_problem), gains)
        return replaced(self, anchor=Known(without_derivatives(anchor)), beliefs=Known(None))

    def first_stage(self, markets: Markets) -> Stage:
        stage, kept = self.states.first_stage(markets), self._keeps_to_moves(markets.rows())
        return stage._replace(covered=stage.covered & jnp.all(kept | (markets.mass == 0)))

    def given(self, values: Float[Array, " staged"]) -> Self:
        """The game that takes these values of its first stage as known."""
        return replaced(self, states=self.states.as_given(values))

    def staged_names(self) -> tuple[str, ...]:
        return self.states.param_names()

    def outlook(
        self, markets: Markets, periods: int, start: str
    ) -> tuple[dict[str, Float[Array, "..."]], Float[Array, ""]]:
        """What a counterfactual reports, and the share of the way from the estimate that the
        equilibrium lasts. All are numbers but "long_run.points", whose two rows hold each grid
        point's share of the markets in the data and in the long run."""
        return futures.outlook(self, markets, periods, start)

    def require_outlook(self, markets: Markets) -> None:
        """Refuse markets of whose future the game knows nothing."""
        self.states.require_followed(markets)

    def moving_variables(self) -> dict[str, Float[Array, " points"]]:
        """Each state variable's value at each point."""
        return self.states.points

    def check_estimable(self, markets: Markets, free: tuple[str, ...]) -> None:
        if held := set(self.staged_names()) - set(free):
            raise DataError(f"{min(held)!r} cannot be fixed. Give States the whole transition=.")
        allowed.require_kept(self.moves, markets)
        identification.require(self, free)
        states, staged = self.states, len(self.staged_names())
        room.require_for_moves(staged, markets.n_markets)
        sizes = len(states.grid.value.values), self.sized_for(markets).room(), len(free) - staged
        room.require_for_states(
            states.seating, *sizes, problems.has_own_flows(self, markets.market(0))
        )

    def check_markets(self, markets: Markets) -> None:
        problems.require_stated(self, markets)

    @driver.portable
    def separation(
        self, markets: Markets, free: tuple[str, ...], failed: Bool[Array, ""]
    ) -> separation.Causes:
        return separation.causes(self, markets, free, failed)

    def diagnose_markets(self, markets: Markets) -> dict[str, Array]:
        return coverage.diagnose(self, markets)

    def review_fit(self, markets: Markets, fit: "Fit") -> dict[str, Array]:
        plays = functools.partial(solved.at_anchor, pools := self.pools(markets.rows()))
        found = misfit.review(markets, fit, pools, plays, Units.of(markets))
        if self.states.grid.value.lost is None:
            return found
        return found | binning.verdict(self, binning.gaps(self, markets), markets, fit)

    def summary_notes(self) -> tuple[Note, ...]:
        return *coverage.NOTES, *binning.NOTES, *misfit.NOTES

    def marks_of(self, rows: Market) -> kinds.Marks:
        """What makes each row's kind."""
        return kinds.marks_of(rows, self.states.grid.value.places, not self.payoff.is_linear())

    def room(self) -> int:
        """How many kinds it has room for."""
        return self.states.kinds[not self.payoff.is_linear()]
