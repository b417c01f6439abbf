"""Entry and exit over time, in Markov perfect equilibrium (Aguirregabiria and Mira, 2007)."""

from typing import TYPE_CHECKING, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from diffgames.data import Market, Markets
from diffgames.equilibria import profiles
from diffgames.equilibria.markov import paths
from diffgames.equilibria.markov.problem import Markov
from diffgames.games import lagged
from diffgames.games import pools as pooling
from diffgames.games.composed import ComposedGame
from diffgames.games.dynamic import anchors, binning, futures, kinds, separation, solved
from diffgames.games.dynamic import states as spaces
from diffgames.games.dynamic.solved import MarkovEquilibria
from diffgames.games.dynamic.states import States
from diffgames.games.hooks import Given
from diffgames.games.notes import Note
from diffgames.games.pools import Pools, Stage
from diffgames.inputs import (
    DataError,
    as_key,
    checks,
    is_concrete,
    limits,
    require_count,
    require_known,
)
from diffgames.numerics import Status, driver, without_derivatives
from diffgames.parameters import Known, as_part, replaced
from diffgames.payoffs import AbstractPayoff
from diffgames.shocks import AbstractShock, Logistic

if TYPE_CHECKING:
    from diffgames.results import Fit

NUMBERS_AT_ONCE = 2**22  # in the linear systems of the kinds that are solved side by side


class DynamicGame(ComposedGame, plain=True):
    """Players choose each period whether to act, with private shocks, and care about the future.

    It plays the equilibrium to which damped best replies lead from even odds. A fitted game plays
    the one in the data, and follows it to other parameters and markets.

    Args:
        payoff: What a player earns in one period. Your own may read `market.previous`.
        discount: The weight of the next period, from 0 to below 1.
        shock: `Logistic()`, the default, `Normal()`, or your own law with no parameters.
        entry: "shared" or "each". The parameter `entry` adds to the payoff of a player who acts and
            did not last period, so a cost is negative.
        scrap: The known payoff for leaving: one number, or one per player.

    >>> panel = dg.designs.dynamic_entry(firms=2).draw(0, 50)
    >>> payoff = dg.LinearPayoff(panel, shared=["size", "rivals"])
    >>> game = dg.DynamicGame(payoff, dg.States(panel, ["size"], jnp.eye(5)), discount=0.95)
    >>> list(game.params)
    ['1.Intercept', '2.Intercept', 'size', 'rivals', 'entry']
    """

    entry: Float[Array, "*players"]
    states: States
    shock: AbstractShock
    discount: Known
    scrap: Known
    anchor: Known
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
    ) -> None:
        self.payoff = as_part(payoff, AbstractPayoff, "payoff", "dg.LinearPayoff(panel)")
        self.states = as_part(states, States, "states", "dg.States(panel, moving=['size'])")
        self.shock = as_part(shock or Logistic(), AbstractShock, "shock", "dg.Normal()")
        if self.shock.param_names():
            raise DataError("A dynamic game needs a known law of shocks. Use Logistic or Normal.")
        require_known("form of entry", [entry], ["shared", "each"])
        size = len(states.players)
        self.entry = jnp.asarray(np.zeros(size if entry == "each" else ()))
        weight, left = checks.floats("discount", discount, ()), checks.floats("scrap", scrap)
        if is_concrete(weight) and not 0 <= weight < 1:
            raise DataError(
                f"discount is {weight:g}, but must be at least 0 and below 1. For an interest rate "
                "r, pass 1 / (1 + r)."
            )
        if left.shape not in ((), (size,)) or (is_concrete(left) and not np.isfinite(left).all()):
            raise DataError(f"scrap must be one finite number, or {size}: one for each player.")
        self.discount, self.scrap = Known(jnp.asarray(weight)), Known(jnp.asarray(left))
        self.anchor = Known(None)

    def param_names(self) -> tuple[str, ...]:
        entry = [f"{who}.entry" for who in self.states.players] if self.entry.ndim else ["entry"]
        return (*self.payoff.param_names(), *entry, *self.states.param_names())

    def describe(self) -> str:
        return f"Dynamic game, {type(self.shock).__name__} shocks"

    # What users ask of it. Each kind of market is solved once. A row whose last actions are
    # unknown is in no state, and gets NaN.

    def probabilities(self, markets: Markets) -> Float[Array, "markets *profiles"]:
        """The probability of each profile of actions, in each row's state."""
        return solved.over_kinds(self, solved.by_profile, markets)

    def choice_probabilities(self, markets: Markets) -> Float[Array, "markets players 2"]:
        """The probability of each player's own action."""
        return solved.over_kinds(self, solved.by_player, markets)

    def count_probabilities(self, markets: Markets) -> Float[Array, "markets numbers"]:
        """The probability that 0, 1, ... players act."""
        return solved.over_kinds(self, solved.by_count, markets)

    def log_likelihood(self, markets: Markets) -> Float[Array, " markets"]:
        """The log probability of what happened in each row; 0 in one that is an initial state."""
        logs = solved.over_kinds(self, solved.logs, markets)
        each, rows = jnp.sum(pooling.chosen(markets) * logs, axis=(1, 2)), lagged.known(markets)
        return each if rows is None else jnp.where(rows, each, 0.0)

    def values(self, markets: Markets) -> Float[Array, "markets players"]:
        """Each player's expected discounted payoff, before its shock. Action 0 has no shock."""
        return solved.over_kinds(self, solved.values, markets)

    def stationary_law(self, markets: Markets) -> Float[Array, " markets"]:
        """The long-run probability of each row's state, in a market that starts there."""
        return solved.over_kinds(self, solved.stationary, markets)

    def every_state(self, markets: Markets, row: int = 0) -> Markets:
        """The market of this row in each state, on which the other methods give whole tables."""
        self.states.check_markets(markets)
        return futures.as_markets(markets, self.state_rows(markets.market(row)))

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

    def simulate(self, markets: Markets, key: PRNGKeyArray) -> Markets:
        """The same rows with actions drawn in their own states. See also `simulate_panel`."""
        draws = jax.random.uniform(as_key(key, "simulate"), markets.actions.shape)
        acting = self.choice_probabilities(markets)[:, :, 1]
        if (rows := lagged.known(markets)) is not None:  # an initial state stays as it was
            acting = jnp.where(rows[:, None], acting, markets.actions)
        return futures.acted(markets, acting, draws)

    def simulate_panel(
        self, markets: Markets, key: PRNGKeyArray, periods: int, *, stationary: bool = False
    ) -> Markets:
        """A panel with a market for each row, which starts in that row's state or, if `stationary`,
        in a draw from the long run that follows it."""
        require_count("periods", periods, most=limits.MARKETS // markets.n_markets)
        key, markets = as_key(key, "simulate_panel"), lagged.only(self, markets)
        return solved.run(self, futures.panel, markets, key, periods, bool(stationary))

    def play(self, market: Market) -> Float[Array, "*profiles"]:
        rows = jax.tree.map(lambda leaf: leaf[None], market)
        return solved.of_rows(self, solved.by_profile, rows)[0]

    # What estimators ask of it.

    def block_log_likelihoods(self, rows: Market) -> Float[Array, " markets"]:
        logs = solved.of_rows(self, solved.logs, rows)
        return jnp.sum(pooling.chosen(rows) * logs, axis=(1, 2))

    def block_residuals(self, rows: Market) -> Float[Array, "markets players"]:
        return rows.actions - solved.of_rows(self, solved.by_player, rows)[:, :, 1]

    def acts_independently(self) -> bool:
        return True

    @driver.portable
    def starting_games(self, markets: Markets, given: Given) -> list[Self]:
        """A pseudo-likelihood is concave in linear parameters."""
        own = () if self.has_linear_replies() else self.payoff.param_names()
        kept = {*given, *own, *self.staged_names()}
        return [self.with_params({name: 0.0 for name in self.param_names() if name not in kept})]

    def sized_for(self, markets: Markets) -> Self:
        if not is_concrete(markets):
            return self
        found = kinds.count(self._marks(markets.rows()))
        if found <= self._room() <= 1.25 * found:
            return self
        return replaced(self, states=replaced(self.states, kinds=(found, found)))

    def pools(self, rows: Market) -> Pools:
        size, last = self.states.n_states, spaces.profile_numbers(rows.previous)  # type: ignore[arg-type]
        firsts, kind, grouped = kinds.grouped(self._marks(rows), min(self._room(), len(last)))
        point, found = self.states.grid.value.locate(rows.covariates, rows.available)
        examples = jax.tree.map(lambda leaf: jnp.asarray(leaf)[firsts], rows)
        state, found = point * 2 ** len(rows.players) + jnp.maximum(last, 0), found & (last >= 0)
        at_once = max(1, NUMBERS_AT_ONCE // (size * (size + 500 * len(rows.players))))
        return Pools(examples, kind, state, grouped & found, size, at_once)

    def pool_problem(self, market: Market) -> Markov:
        size, points = len(market.players), self.states.shape[1]
        # Only a payoff of the user's own can depend on last period's actions.
        stride = 2**size if self.has_linear_replies() else 1
        rows = jax.tree.map(lambda leaf: leaf[::stride], self.state_rows(market))
        flows = jax.vmap(self.payoff.table)(rows).reshape(points, -1, 2**size, size)
        entry, scrap = (jnp.broadcast_to(x, (size,)) for x in (self.entry, self.scrap.value))
        transition, available = self.states.transition, market.available.astype(flows.dtype)
        return Markov(flows, entry, scrap, transition, self.discount.value, available, self.shock)

    def state_rows(self, market: Market) -> Market:
        return spaces.state_rows(self.states, market)

    def pool_equilibrium(self, market: Market) -> paths.Reached:
        """The equilibrium that it plays, with no derivatives; NaN if it has none."""
        own, market = without_derivatives((self, market))
        return anchors.played(own.anchor.value, own._marks(market), own.pool_problem(market))

    def anchored(self, pools: Pools, gains: pooling.Gains | None) -> Self:
        """The game that plays the equilibria nearest these gains; with None, its default ones."""
        if gains is None:
            return replaced(self, anchor=Known(None))
        anchor = anchors.Anchor(self._marks(pools.examples), pools.map(self.pool_problem), gains)
        return replaced(self, anchor=Known(without_derivatives(anchor)))

    def first_stage(self, markets: Markets) -> Stage:
        return spaces.first_stage(self.states, markets)

    def given(self, values: Float[Array, " staged"]) -> Self:
        """The game that takes these values of its first stage as known."""
        return replaced(self, states=spaces.as_given(self.states, values))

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
        spaces.require_followed(self.states, markets)

    def moving_variables(self) -> dict[str, Float[Array, " points"]]:
        """Each state variable's value at each point."""
        return self.states.points

    def check_estimable(self, markets: Markets, free: tuple[str, ...]) -> None:
        if held := set(self.staged_names()) - set(free):
            raise DataError(f"{min(held)!r} cannot be fixed. Give States the whole transition=.")
        size, n_kinds = self.states.n_states, self.sized_for(markets)._room()
        width = markets.n_players * (len(free) - len(self.staged_names()))
        own_flows = 0 if self.has_linear_replies() else 2**markets.n_players
        spaces.require_room_for_moves(self.states, markets.n_markets)
        spaces.require_room(size, n_kinds, 32 * size * width * (n_kinds + own_flows))

    def separation(
        self, markets: Markets, free: tuple[str, ...], failed: Bool[Array, ""]
    ) -> separation.Causes:
        return separation.causes(self, markets, free, failed)

    def diagnose_markets(self, markets: Markets) -> dict[str, Array]:
        seen = self.pools(markets.rows()).totals(markets.occurrences) > 0
        followed = spaces.followed(self.states)
        return {
            "states": jnp.int32(self.states.n_states),
            "unseen_states": jnp.sum(~seen.any(0)),
            "kinds": jnp.sum(seen.any(1)),
            "never_left": jnp.sum(~followed.any(0)),
            "never_played": jnp.sum(~followed & followed.any(0)[None]),
        }

    def review_fit(self, markets: Markets, fit: "Fit") -> dict[str, Array]:
        return binning.review(self, markets, fit)

    def summary_notes(self) -> tuple[Note, ...]:
        return (
            Note(
                "States: {states}, of which {unseen_states} never occur. Kinds of market: {kinds}"
            ),
            Note(
                "No row is at {never_left} points of the moving terms. The estimates do not depend "
                "on what follows those, and no counterfactual can start there.",
                when="never_left",
            ),
            Note(
                "The panel never shows what follows {never_played} pairs of a point and a profile, "
                "which the players could reach, so their values cannot be worked out. Leave out "
                "by_profile=, use fewer bins, or state what follows with transition=.",
                when="never_played",
                fails=Status.ASSUMPTION_FAILS,
            ),
            *binning.NOTES,
        )

    def _marks(self, rows: Market) -> kinds.Marks:
        return kinds.marks_of(rows, self.states.grid.value.places, not self.has_linear_replies())

    def _room(self) -> int:
        return self.states.kinds[not self.has_linear_replies()]
