"""`Mixture`: a game whose markets differ in ways that the players see and we do not."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from diffgames.data import INTERCEPT, Markets
from diffgames.games import lagged
from diffgames.games.dynamic import problems, room, solved
from diffgames.games.game import AbstractGame
from diffgames.games.hidden import options, outcomes, reviews
from diffgames.games.hidden.panels import Panel
from diffgames.games.hidden.starts import Plan
from diffgames.games.hidden.typed import POSTERIOR, Typed
from diffgames.games.hooks import Diagnostics, Given
from diffgames.games.notes import Note
from diffgames.inputs import DataError, as_key, as_names, limits, require_count
from diffgames.numerics import driver
from diffgames.parameters import Known, Parametric, replaced

if TYPE_CHECKING:
    from diffgames.results import Fit


class Mixture(Typed, plain=True):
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
        self.game, self.anchor, self.counting = game, Known(None), False
        self.initial = options.initial_of(game, initial, stay is not None, as_names(by))
        first = options.state_variables(self._dynamic) if self.initial == "logit" else ()
        self.by = tuple(dict.fromkeys(x for x in as_names(by) if x not in (INTERCEPT, *first)))
        even = stay is not None and self.initial == "stationary"
        variables = () if even else (INTERCEPT, *first, *self.by)
        self.types, self.members = options.types_of(
            game, types, as_names(varying), variables, stay, nodes
        )

    def describe(self) -> str:
        types = self.types
        if types.nodes is not None:
            return f"{self.game.describe()}, normal types"
        return f"{self.game.describe()}, {types.count} types" + " that move" * (
            types.stay is not None
        )

    # Its types.

    def of_type(self, number: int) -> AbstractGame:
        """The game that is played in markets of one lasting type, counted from 1."""
        if self.types.stay is not None or self.types.nodes is not None:
            raise DataError("of_type needs a number of lasting types, which each play one game.")
        require_count("number", number, most=self.types.count)
        game = self.shifted(self.types.values[number - 1])
        if self.anchor.value is None:
            return game
        return replaced(game, anchor=Known(self.seen.anchor_of(number - 1)))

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
        return outcomes.simulated(self, markets, as_key(key, "simulate"))

    def simulate_panel(
        self, markets: Markets, key: PRNGKeyArray, periods: int, *, stationary: bool = False
    ) -> Markets:
        """As `DynamicGame.simulate_panel`, with a type drawn for each market."""
        if not self.is_dynamic:
            raise DataError("simulate_panel needs a dynamic game. Give simulate a panel's rows.")
        require_count("periods", periods, most=limits.MARKETS // markets.n_markets)
        key, markets = as_key(key, "simulate_panel"), lagged.only(self, markets)
        return solved.run(self, outcomes.new_panel, markets, key, periods, bool(stationary))

    # What a fit asks of it.

    def row_log_likelihoods(self, markets: Markets, counting: bool) -> Float[Array, " markets"]:
        panel = Panel.of(game := self.with_outcome_seen(counting), markets)
        return outcomes.log_likelihoods(game, panel, panel.played(game))

    def unit_log_likelihoods(self, markets: Markets) -> Float[Array, " markets"]:
        panel = Panel.of(self, markets)
        return panel.log_likelihoods(self, panel.played(self))

    def with_outcome_seen(self, counting: bool) -> Self:
        return replaced(self, counting=counting)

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

    @driver.portable
    def has_several(self, markets: Markets) -> Bool[Array, " markets"]:
        return reviews.has_several(self, markets)

    @driver.portable
    def diagnose_markets(self, markets: Markets) -> Diagnostics:
        return reviews.diagnose(self, markets)

    def review_fit(self, markets: Markets, fit: "Fit") -> Diagnostics:
        return reviews.review(self, markets, fit)

    def summary_notes(self) -> tuple[Note, ...]:
        return tuple(dict.fromkeys([*reviews.NOTES, *self.game.summary_notes()]))
