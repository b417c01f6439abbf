"""`Mixture`: a game whose markets differ in ways that the players see and we do not."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, ClassVar, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from diffgames.arrays import put, xp
from diffgames.data import INTERCEPT, Market, Markets
from diffgames.equilibria.profiles import Values
from diffgames.games import lagged, validity
from diffgames.games.dynamic import futures, problems, room, simulation, solved
from diffgames.games.dynamic.game import DynamicGame
from diffgames.games.game import AbstractGame
from diffgames.games.hidden import directions, options, outcomes, reviews
from diffgames.games.hidden.panels import Panel
from diffgames.games.hidden.seen import TYPE, Seen
from diffgames.games.hidden.starts import Plan
from diffgames.games.hidden.types import Types
from diffgames.games.hooks import Diagnostics, Given
from diffgames.games.mixture import Mixed
from diffgames.games.notes import Note
from diffgames.games.pools import Stage
from diffgames.games.possible import Possible
from diffgames.inputs import DataError, as_key, as_names, is_concrete, limits, require_count
from diffgames.numerics import driver
from diffgames.parameters import Known, Parametric, replaced, with_parts
from diffgames.payoffs import AbstractPayoff

if TYPE_CHECKING:
    from diffgames.results import Fit

POSTERIOR = "(posterior)"  # the column in which markets hold it
# It has these only where its game has.
PASSED_ON = ("profits", "direct_probabilities", "possible_plays", "has_several", "assumed_rule")
PASSED_ON += ("outcome_names", "outcome_values", "separation")  # type: ignore[assignment]


class Mixture(AbstractGame, plain=True):
    """Unobserved heterogeneity: each market has a type, which its players see and we do not.

    A type lasts for all of a market's periods, and has its own equilibrium. The game's parameters
    keep their names, and are those of the first type, or of a normal type's mean.

    Args:
        types: Their number; "normal"; or a list of levels, which have one slope.
        varying: The parameters in which types differ. A term stands for all its coefficients. By
            default a type shifts every player's payoff from acting.
        by: Terms or kept columns that move the types' odds, as they are in a market's first period.
        stay: In a dynamic game, the type moves, and this starts the estimate of the probability
            that it stays. Otherwise it goes to each other level equally often.
        initial: What a dynamic game's first state says of the type. With "logit", the default for
            a type that lasts, the log odds are linear in it. With "stationary", the default for
            one that moves, it is a draw from the game's long run.
        nodes: The size of the grid for a normal type. By default a fit starts with 31, or fewer for
            several coefficients, and takes more until a finer grid agrees.

    >>> list(dg.Mixture(game, types=2).params)[-2:]
    ['shift', 'odds.Intercept']
    >>> list(dg.Mixture(game, types="normal", varying=["size"]).params)[-1]
    'sd.size'
    """

    game: AbstractGame
    types: Types
    anchor: Known
    members: directions.Members = eqx.field(static=True)
    by: tuple[str, ...] = eqx.field(static=True)
    initial: str | None = eqx.field(static=True)
    checks_play: ClassVar[bool] = False

    def __init__(
        self,
        game: AbstractGame,
        types: int | str | Sequence[float] = 2,
        *,
        varying: Sequence[str] = (),
        by: Sequence[str] = (),
        stay: float | None = None,
        initial: str | None = None,
        nodes: int | None = None,
    ) -> None:
        options.require_mixable(game)
        self.game, self.anchor = game, Known(None)
        self.initial = options.initial_of(game, initial, stay is not None, as_names(by))
        first = options.state_variables(self._dynamic) if self.initial == "logit" else ()
        self.by = tuple(dict.fromkeys(x for x in as_names(by) if x not in (INTERCEPT, *first)))
        even = stay is not None and self.initial == "stationary"
        variables = () if even else (INTERCEPT, *first, *self.by)
        self.types, self.members = options.types_of(
            game, types, as_names(varying), variables, stay, nodes
        )

    # Its parameters: the game's, with the types' before any that come from the data alone.

    def _order(self) -> Int[np.ndarray, " params"]:
        own, size = len(self.game.param_names()), len(self.types.param_names())
        searched = own - len(self.staged_names())
        return np.r_[:searched, own : own + size, searched:own]

    def param_names(self) -> tuple[str, ...]:
        names = *self.game.param_names(), *self.types.param_names()
        return tuple(names[k] for k in self._order())

    def param_vector(self) -> Float[Array, " params"]:
        return super().param_vector()[self._order()]

    def with_vector(self, vector: Float[Array | np.ndarray, " params"]) -> Self:
        return super().with_vector(vector[np.argsort(self._order())])

    def param_bounds(self) -> Mapping[str, tuple[float | None, float | None]]:
        return {**self.game.param_bounds(), **self.types.bounds()}

    def deviation_names(self) -> tuple[str, ...]:
        return *self.game.deviation_names(), *self.types.deviation_names()

    def held_parts(self) -> list[object]:
        return [*with_parts(self.game), self.types]

    def describe(self) -> str:
        types = self.types
        if types.nodes is not None:
            return f"{self.game.describe()}, normal types"
        return f"{self.game.describe()}, {types.count} types" + " that move" * (
            types.stay is not None
        )

    # Its types.

    def shifted(self, value: Float[Array, " directions"]) -> AbstractGame:
        """The game of a type that adds this in each direction."""
        game = directions.ready(self.game, self.members)
        change = value @ directions.matrix(game.param_names(), self.members)
        return game.with_vector(game.param_vector() + change)

    def of_type(self, number: int) -> AbstractGame:
        """The game that is played in markets of one lasting type, counted from 1."""
        if self.types.stay is not None or self.types.nodes is not None:
            raise DataError("of_type needs a number of lasting types, which each play one game.")
        require_count("number", number, most=self.types.count)
        game = self.shifted(self.types.values[number - 1])
        if self.anchor.value is None:
            return game
        return replaced(game, anchor=Known(self.seen.anchor_of(number - 1)))

    def odds_variables(self, rows: Market) -> Float[Array, "*markets variables"]:
        """What moves the types' odds, if a market begins in these rows."""
        found = {INTERCEPT: jnp.ones(rows.actions.shape[:-1])}
        if self.initial == "logit":
            states = self._dynamic.states
            point = states.grid.value.locate(rows.covariates, rows.available)[0]
            found |= {name: jnp.asarray(x)[point] for name, x in states.points.items()}
            if states.last_actions:
                found[options.INCUMBENTS] = 1.0 * jnp.sum(jnp.asarray(rows.previous) > 0, axis=-1)
        found |= {name: rows.column(name) for name in self.by}
        return jnp.stack([found[x] for x in (INTERCEPT, *self.types.variables)], axis=-1)[..., 1:]

    def type_probabilities(self, markets: Markets) -> Float[Array, "markets types"]:
        """The posterior: each type's probability in each row, given all its market's periods."""
        return outcomes.in_rows(self, outcomes.posterior, markets)

    def hidden_types(self, restricted: tuple[str, ...] = ()) -> Plan:
        return Plan(self, restricted)

    def with_posterior(self, *samples: Markets) -> tuple[Markets, ...]:
        if any(each.n_markets != samples[0].n_markets for each in samples):
            raise DataError(
                "A market keeps its hidden type through a change, so the changed markets must have "
                "the same rows. Make them with markets.with_term or markets.without."
            )
        panel = Panel.of(self, samples[0])
        column = {POSTERIOR: panel.posterior(self, panel.played(self))}
        return tuple(each._replace(columns=each.columns | column) for each in samples)

    def _weights(self, rows: Market) -> Float[Array, "types *markets"]:
        if POSTERIOR in rows.columns:
            return rows.columns[POSTERIOR].T
        return jnp.exp(self.types.log_weights(self.odds_variables(rows)))

    # What users ask of it.

    def probabilities(self, markets: Markets) -> Float[Array, "markets *profiles"]:
        """The probability of each profile. In a dynamic game, it is given the earlier periods."""
        if self.is_dynamic:
            return outcomes.in_rows(self, outcomes.of_profiles, markets)
        return super().probabilities(markets)

    def choice_probabilities(self, markets: Markets) -> Float[Array, "markets players actions"]:
        """The same for each player's own action."""
        if self.is_dynamic:
            return outcomes.in_rows(self, outcomes.of_players, markets)
        return super().choice_probabilities(markets)

    def count_probabilities(self, markets: Markets) -> Float[Array, "markets numbers"]:
        """The same for the number who act."""
        if self.is_dynamic:
            return outcomes.in_rows(self, outcomes.of_counts, markets)
        return super().count_probabilities(markets)

    def log_likelihood(self, markets: Markets) -> Float[Array, " markets"]:
        """Each row's log probability, given its market's earlier ones; 0 in an initial state."""
        each = outcomes.in_rows(self, outcomes.log_likelihoods, markets)
        return (
            each if (rows := lagged.usable(self, markets)) is None else jnp.where(rows, each, 0.0)
        )

    def simulate(self, markets: Markets, key: PRNGKeyArray) -> Markets:
        """The same markets, with a type drawn for each, and then actions. A dynamic game is played
        again from each market's first state."""
        key = as_key(key, "simulate")
        if self.is_dynamic:
            return simulation.again(self, outcomes.replayed, markets, key)
        ones = jnp.ones(getattr(markets, "n_markets", 0))
        size = eqx.filter_eval_shape(self.game.simulate, markets, key).n_actions
        actions = solved.run(
            self, outcomes.drawn_actions, markets._replace(weights=ones, counts=ones), key
        )
        if is_concrete(actions) and (np.asarray(actions) < 0).any():
            raise DataError("The game has no solution in some markets, so it cannot be simulated.")
        last = markets.history and markets.history.lagged(actions, jnp.asarray(markets.previous))
        return markets._replace(
            actions=actions, n_actions=size, previous=markets.previous if last is None else last
        )

    def simulate_panel(
        self, markets: Markets, key: PRNGKeyArray, periods: int, *, stationary: bool = False
    ) -> Markets:
        """As `DynamicGame.simulate_panel`, with a type drawn for each market."""
        if not self.is_dynamic:
            raise DataError("simulate_panel needs a dynamic game. Give simulate a panel's rows.")
        require_count("periods", periods, most=limits.MARKETS // markets.n_markets)
        key, markets = as_key(key, "simulate_panel"), lagged.only(self, markets)
        return solved.run(self, outcomes.new_panel, markets, key, periods, bool(stationary))

    # In one row of a static game.

    def _each(self, method: Callable[..., PyTree], *markets: Market | None) -> PyTree:
        """`method(game, *markets)` under each type, along a leading axis."""
        if self.is_dynamic:
            raise DataError(
                "This needs a static game: a dynamic mixture's rows depend on each other."
            )
        bare = [each and _uninformed(each) for each in markets]
        return jax.lax.map(lambda x: method(self.shifted(x), *bare), jnp.asarray(self.types.values))

    def _mean(self, method: Callable[..., PyTree], market: Market, *more: Market) -> PyTree:
        each, weights = self._each(method, market, *more), self._weights(market)
        return jax.tree.map(lambda values: Mixed(weights, values).mean(), each)

    def play(self, market: Market) -> Float[Array, "*profiles"]:
        return self._mean(validity.checked_play, market)

    def play_marginals(self, market: Market) -> tuple[Values, Float[Array, " numbers"]]:
        return self._mean(type(self.game).play_marginals, market)

    def profits(self, market: Market) -> Float[Array, " players"]:
        return self._mean(type(self.game).profits, market)

    def direct_probabilities(self, market: Market, changed: Market) -> Values:
        return self._mean(type(self.game).direct_probabilities, market, changed)

    def outcome_names(self, markets: Markets) -> tuple[str, ...]:
        return self.game.outcome_names(markets)

    def outcome_values(self, market: Market) -> Float[Array, " outcomes"]:
        return self._mean(type(self.game).outcome_values, market)

    def possible_plays(self, market: Market, changed: Market | None = None) -> Possible:
        each, weights = (
            self._each(type(self.game).possible_plays, market, changed),
            self._weights(market),
        )
        acting, values = (jax.vmap(jnp.multiply)(weights, x) for x in each[:2])
        return Possible(*(jax.lax.collapse(x, 0, 2) for x in (acting, values, each.playable)))

    def lists_all(self, market: Market) -> Bool[Array, ""]:
        return self._each(type(self.game).lists_all, market).all()

    def row_log_likelihoods(self, markets: Markets, counting: bool) -> Float[Array, " markets"]:
        panel = Panel.of(self, markets, counting)
        return outcomes.log_likelihoods(self, panel, panel.played(self))

    # In a dynamic game.

    @property
    def is_dynamic(self) -> bool:  # type: ignore[override]
        """Whether its game is."""
        return self.game.is_dynamic

    @property
    def _dynamic(self) -> DynamicGame:
        return cast(DynamicGame, self.game)

    @property
    def seen(self) -> Seen:
        """The dynamic game as its players have it."""
        game = cast(DynamicGame, directions.ready(self.game, self.members))
        changes = self.types.values @ directions.matrix(game.param_names(), self.members)
        return Seen(game, game.param_vector()[None] + changes, self.types.stay, self.anchor.value)

    def following(self, seen: Seen) -> Self:
        """The mixture that plays this one's equilibria."""
        return replaced(self, anchor=Known(seen.anchor))

    def with_types_seen(self, markets: Markets) -> tuple[Seen, Markets]:  # type: ignore[override]
        weights, rows = self._weights(markets.rows()), _uninformed(markets._replace(recipe=None))
        copies = jax.tree.map(lambda x: jnp.concatenate([x] * len(weights)) if x.ndim else x, rows)
        columns = copies.columns | {TYPE: jnp.repeat(jnp.arange(len(weights)), markets.n_markets)}
        return self.seen, copies._replace(columns=columns, counts=copies.counts * weights.ravel())

    def outlook(self, markets: Markets, periods: int, start: str) -> tuple[Diagnostics, Array]:
        """As `DynamicGame.outlook`."""
        seen, copies = self.with_types_seen(markets)
        found, share = futures.outlook(seen, copies, periods, start)
        points = found["long_run.points"].reshape(2, seen.shape[1], -1).sum(1)
        return found | {"long_run.points": points}, share

    def require_outlook(self, markets: Markets) -> None:
        """As the game's."""
        self._dynamic.require_outlook(markets)

    def moving_variables(self) -> dict[str, Float[Array, " points"]]:
        """As the game's."""
        return self._dynamic.moving_variables()

    # The rest is its game's.

    @property
    def payoff(self) -> AbstractPayoff | None:
        """The game's, if it has one."""
        return getattr(self.game, "payoff", None)

    def withheld(self) -> dict[str, str]:
        return {method: "" for method in PASSED_ON if not self.game.offers(method)}

    def assumed_rule(self) -> str | None:
        return self.game.assumed_rule()

    def reads_last_actions(self) -> bool | None:
        return self.game.reads_last_actions()

    def staged_names(self) -> tuple[str, ...]:
        return self.game.staged_names()

    def first_stage(self, markets: Markets) -> Stage:
        return self.game.first_stage(markets)

    def sized_for(self, markets: Markets) -> Self:
        sized = directions.ready(self.game, self.members).sized_for(markets)
        return (
            replaced(self, game=replaced(self.game, states=vars(sized)["states"]))
            if self.is_dynamic
            else self
        )

    def markets_at_once(self, rows: Market) -> int:
        return self.game.markets_at_once(_uninformed(rows))

    def require_solvable(self, markets: Markets) -> None:
        validity.require_valid(self.game, markets)
        self.game.require_solvable(markets)

    def explain_failure(self, markets: Markets, free: tuple[str, ...]) -> None:
        validity.require_valid(self.game, markets)

    def check_markets(self, markets: Markets) -> None:
        jax.eval_shape(lambda rows: [rows.column(name) for name in self.by], markets.rows())

    def check_estimable(self, markets: Markets, free: tuple[str, ...]) -> None:
        options.require_whole_markets(markets)
        if self.is_dynamic:
            (lasting, levels), game = self.seen.shape, self.sized_for(markets).seen.game
            sizes = levels * len(game.states.grid.value.values), lasting * game.room()
            searched, own = len(free) - len(self.staged_names()), markets.market(0)
            room.require_for_states(
                game.states.seating, *sizes, searched, problems.has_own_flows(game, own)
            )

    def default_starts(self) -> int:
        return 4 if self.types.nodes is None else 2

    @driver.portable
    def starting_games(self, markets: Markets, given: Given) -> list[Parametric]:
        own = {name: x for name, x in given.items() if name in self.game.param_names()}
        apart = {
            name: 1.0 + k for k, name in enumerate(self.types.shift_names()) if name not in given
        }
        games = driver.run(self.game.starting_games, markets, own)
        return [replaced(self, game=game).with_params(apart) for game in games]

    def _among_all(self, values: Array, axes: int = 1) -> Array:
        """Values for the game's parameters, with zeros for the types'."""
        places = np.argsort(self._order())[: len(values)]
        return put(
            xp.zeros((len(self._order()),) * axes, values.dtype), np.ix_(*[places] * axes), values
        )

    @driver.portable
    def share_ridge(self, markets: Markets) -> Float[Array, "params params"] | None:
        ridge = driver.run(self.game.share_ridge, markets)
        return None if ridge is None else self._among_all(ridge, 2)

    @driver.portable
    def separation(
        self, markets: Markets, free: tuple[str, ...], failed: Bool[Array, ""]
    ) -> dict[str, Bool[Array, " params"]]:
        causes = driver.run(self.game.separation, markets, free, failed)
        return {cause: self._among_all(marks) for cause, marks in causes.items()}

    @driver.portable
    def has_several(self, markets: Markets) -> Bool[Array, " markets"]:
        return reviews.has_several(self, markets)

    @driver.portable
    def diagnose_markets(self, markets: Markets) -> Diagnostics:
        return reviews.diagnose(self, markets)

    def review_fit(self, markets: Markets, fit: "Fit") -> Diagnostics:
        return reviews.review(self, markets, fit)

    def summary_notes(self) -> tuple[Note, ...]:
        return *reviews.NOTES, *self.game.summary_notes()


def _uninformed(rows: PyTree) -> PyTree:
    """One market or many, as the game itself knows them."""
    return replaced(rows, columns={k: x for k, x in rows.columns.items() if k != POSTERIOR})
