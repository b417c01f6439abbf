"""What a game may offer beyond `play`. It has a protocol by defining that protocol's methods.

A `market` is one market. `rows` are many, as a `Market` with a leading axis.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol, TypeGuard, TypeVar

from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from diffgames.data import Market, Markets
from diffgames.equilibria.listing import Equilibria
from diffgames.equilibria.profiles import Values
from diffgames.games.notes import Note
from diffgames.inputs import limits
from diffgames.parameters import LinearIndices, Parametric

Given = Mapping[str, Array]
P = TypeVar("P")


class Condition(NamedTuple):
    """Residuals that are uncorrelated with instruments. A lone one may come with its variance."""

    residuals: Float[Array, "markets residuals"]
    instruments: Float[Array, "markets columns"]
    variance: Float[Array, " markets"] | None = None


# These decide which estimators take a game.


class Plays(Protocol):
    def play(self, market: Market) -> Float[Array, "*profiles"]:
        """The exact probability of each profile. Every game has this, unless it withholds it."""


class Replies(Protocol):
    def best_reply(self, market: Market, beliefs: Values) -> Values:
        """Each player's probability of each action, given beliefs about its rivals alone."""


class BeliefProblems(Protocol):
    def belief_problem(self, market: Market) -> Any:
        """`Replies` as a `Simultaneous` on the game's payoff and shock, which is faster."""


class Pooled(Protocol):
    """A game that is solved once for all the rows that play it, each in one of its states."""

    def sized_for(self, markets: Markets) -> Any:
        """The game with room for the kinds of these markets, if they can be read."""

    def pools(self, rows: Market) -> Any:
        """The rows as `Pools`."""

    def pool_problem(self, market: Market) -> Any:
        """The `pools.Problem` of markets of this one's kind."""

    def state_rows(self, market: Market) -> Market:
        """Such a market in each state."""

    def pool_equilibrium(self, market: Market) -> Any:
        """The `gains` of the equilibrium that it plays, with no derivatives; NaN if it has none."""

    def anchored(self, pools: Any, gains: Float[Array, "kinds states players 1"] | None) -> Any:
        """The game that plays the equilibria nearest these gains; with None, its default ones."""

    def first_stage(self, markets: Markets) -> Any:
        """The `pools.Stage` of its last parameters, which come from the data alone."""

    def given(self, values: Float[Array, " staged"]) -> Any:
        """The game that takes those values as known, and so has no such parameters."""

    def staged_names(self) -> tuple[str, ...]:
        """Their names."""


class Separates(Protocol):
    def separation(
        self, markets: Markets, free: tuple[str, ...], failed: Bool[Array, ""]
    ) -> dict[str, Bool[Array, " params"]]:
        """For each of some `status.CAUSES`, the parameters that it leaves no finite estimate."""


class Evolves(Protocol):
    def outlook(
        self, markets: Markets, periods: int, start: str
    ) -> tuple[dict[str, Float[Array, "..."]], Float[Array, ""]]:
        """What a counterfactual reports of a game over time, and the share of the way from the
        estimate that its equilibrium lasts. All are numbers but "long_run.points", whose two rows
        hold each grid point's share of the markets in the data and in the long run."""

    def require_outlook(self, markets: Markets) -> None:
        """Refuse markets of whose future the game knows nothing."""

    def moving_variables(self) -> dict[str, Float[Array, " points"]]:
        """Each state variable's value at each of those points."""


class Draws(Protocol):
    """A game whose normal forms can be drawn, solved once and reweighted."""

    payoff: Any
    selection: Any

    def law_of_gains(self, market: Market) -> Any:
        """The `Law` from which a market's normal forms come."""

    def private_log_likelihoods(self, rows: Market) -> Float[Array, " markets"]:
        """Those of the same payoff with private shocks, from which estimation starts."""


class OwnMoments(Protocol):
    def moment_conditions(self, markets: Markets) -> list[Condition]:
        """Uncorrelated conditions, with better instruments than a polynomial."""

    def moment_caveats(self, free: Sequence[str]) -> tuple[Note, ...]:
        """What a fit must say when it estimates these parameters from other moments."""


class Withholds(Protocol):
    def withheld(self) -> dict[type, str]:
        """The protocols that the class has and this game's options rule out, each with why."""


# These give faster or more exact forms of what `play` implies.


class Independent(Protocol):
    def acts_independently(self) -> bool:
        """Whether actions are independent given the market, so that marginals say everything."""


class Marginals(Protocol):
    def play_marginals(self, market: Market) -> tuple[Values, Float[Array, " numbers"]]:
        """Each player's probability of each action, and the probability that 0, 1, ... act."""


class Blocks(Protocol):
    def block_log_likelihoods(self, rows: Market) -> Float[Array, " markets"]:
        """The log probability of what happened in each market."""


class Profiles(Protocol):
    def block_probabilities(self, rows: Market) -> Float[Array, "profiles markets"]:
        """`play` in each market, flattened."""


class Counts(Protocol):
    def count_log_likelihoods(self, rows: Market) -> Float[Array, " markets"]:
        """The log probability of the number who acted in each market."""


class Costly(Protocol):
    """A game whose markets take much memory, and some of whose parameters are out of reach."""

    def markets_at_once(self, rows: Market) -> int:
        """How many markets to `play` side by side."""

    def require_solvable(self, markets: Markets) -> None:
        """Raise a `DataError` if that is why results are NaN."""


class Guesses(Protocol):
    def guessed_log_likelihoods(
        self, rows: Market, guess: Float[Array, "players markets"]
    ) -> tuple[Float[Array, " markets"], Float[Array, "players markets"]]:
        """Those of `Blocks`, and the next guess, which may only save time. The first is zeros."""


class Residuals(Protocol):
    def block_residuals(self, rows: Market) -> Float[Array, "markets residuals"]:
        """What happened less what was expected, each with mean 0 given the market."""


class LogOdds(Protocol):
    def block_log_odds(self, rows: Market) -> Float[Array, "players markets"] | None:
        """The log odds of acting, if actions are binary and independent. Scoring uses them."""


class Simulates(Protocol):
    def draw_actions(self, market: Market, key: PRNGKeyArray) -> Int[Array, " players"]:
        """One draw of the actions; -1 if the market was not solved."""


# These concern equilibria.


class ListsEquilibria(Protocol):
    def equilibria_in(self, market: Market) -> Equilibria:
        """The market's equilibria."""


class Selects(Protocol):
    def selection_probabilities(self, market: Market) -> Float[Array, " slots"]:
        """The probability of each slot of `equilibria_in`."""


class Uniqueness(Protocol):
    """A game whose equilibria follow from a market's terms, as `where="unique"` needs."""

    def has_several(self, markets: Markets) -> Bool[Array, " markets"]:
        """Which markets have more than one equilibrium. It needs no derivatives."""

    def assumed_rule(self) -> str | None:
        """In words, what `play` does there; None if the user chose a rule."""


class Ranges(Protocol):
    """A game that gives its outcomes in each equilibrium, for results that assume no rule."""

    def possible_plays(self, market: Market, changed: Market | None = None) -> Any:
        """The `Possible` outcomes. With `changed`, in a game that has `DirectEffects`, those."""

    def lists_all(self, market: Market) -> Bool[Array, ""]:
        """Whether they provably include every equilibrium."""


class Events(Protocol):
    """A game that bounds the probabilities of `games.events`, as `confidence_set` needs."""

    def without_selection(self) -> Any:
        """The game without the parameters of a selection rule."""

    def event_bounds(self, rows: Market) -> Float[Array, "markets 2 events"]:
        """Each event's least and greatest probability over all selection rules."""

    def require_bounds(self, markets: Markets, negative: bool) -> None:
        """Refuse markets that it cannot bound, given whether all effects are kept `negative`."""

    def with_finer_nodes(self, markets: Markets) -> Any:
        """The game with twice the `nodes` for its `market_effect`; None if its bounds use none."""


# These help the search.


class Starts(Protocol):
    def starting_games(self, markets: Markets, given: Given) -> Sequence[Parametric]:
        """Starts from the data, best first, around the `given` values that the game holds."""


class LocalOptima(Protocol):
    def default_starts(self) -> int:
        """How many starting points an estimator tries unless it is told."""


class Deviations(Protocol):
    def deviation_names(self) -> tuple[str, ...]:
        """The standard deviations among the parameters: their sign does not matter."""


class Bounded(Protocol):
    def param_bounds(self) -> Mapping[str, tuple[float | None, float | None]]:
        """The bounds that the model itself implies. An estimator's `bounds=` replaces them."""


class Shares(Protocol):
    """A game that mixes over latent kinds of market, with logit shares."""

    def share_ridge(self, markets: Markets) -> Float[Array, "params params"] | None:
        """A negligible quadratic penalty that keeps a share at its boundary finite."""

    def share_basis(self, rows: Market) -> Float[Array, "markets columns"] | None:
        """The functions with which the shares vary, which instruments must include."""


class Centres(Protocol):
    def with_payoff(self, payoff: Any) -> Any:
        """The game on an equivalent payoff. A game that reads coefficients by name has none."""


# These say what is reported.


class Diagnoses(Protocol):
    def diagnose_markets(self, markets: Markets) -> dict[str, Array]:
        """Numbers for a fit's `diagnostics`, from the markets that count."""

    def summary_notes(self) -> tuple[Note, ...]:
        """The lines of the summary that report them, and those of `review_fit`."""


class Reviews(Protocol):
    def review_fit(self, markets: Markets, fit: Any) -> dict[str, Array]:
        """More diagnostics, from the fit with its errors."""


class DirectEffects(Protocol):
    def direct_probabilities(self, market: Market, changed: Market) -> Values:
        """Each player's probabilities in `changed`, if its rivals play as in `market`."""


class Outcomes(Protocol):
    """A game whose one action is a number of firms, and so has outcomes of its own."""

    def outcome_names(self) -> tuple[str, ...]:
        """What a counterfactual reports."""

    def outcome_values(self, market: Market) -> Float[Array, " outcomes"]:
        """Their values."""


# A game has these too if one of its fields does, such as its payoff.


class Checks(Protocol):
    def check_markets(self, markets: Markets) -> None:
        """Refuse markets that the game cannot describe. Their values may be traced."""


class ChecksUnknowns(Protocol):
    def check_estimable(self, markets: Markets, free: tuple[str, ...]) -> None:
        """Refuse, before any fit, parameters that these markets or this device cannot carry."""


class Explains(Protocol):
    def explain_failure(self, markets: Markets, free: tuple[str, ...]) -> None:
        """Raise a `DataError` if the concrete data show why a fit of `free` had to fail."""


class Interacts(Protocol):
    def rival_names(self) -> tuple[str, ...]:
        """The parameters through which players affect each other, in units of the shock."""


class Indexed(Protocol):
    def linear_indices(self) -> LinearIndices:
        """A built-in part's coefficients that act only through a few sums in each market."""


class Penalised(Protocol):
    """A part, such as a shock law, with parameters that a likelihood must smooth."""

    def check_scale(self, payoff: Any, fixed: Given) -> None:
        """Refuse fixed values that leave its scale open."""

    def penalty_for(self, payoff: Any, markets: Markets, start: Given, fixed: Given) -> Any:
        """Its `Penalty`, and where the search starts."""


class Networks(Protocol):
    """A payoff with a network per player, and a linear `interaction`."""

    interaction: Any
    networks: Any


OF_SEVERAL_METHODS = (
    Costly,
    OwnMoments,
    Uniqueness,
    Ranges,
    Events,
    Shares,
    Diagnoses,
    Outcomes,
    Pooled,
)


def members(protocol: type) -> list[str]:
    """The methods and fields that a protocol asks for."""
    return [name for name in (*protocol.__annotations__, *vars(protocol)) if name[0] != "_"]


def withheld(game: Any) -> dict[type, str]:
    """The protocols that a game's options rule out, each with why."""
    return game.withheld() if hasattr(game, "withheld") else {}


def has(game: Any, protocol: type[P]) -> TypeGuard[P]:
    """Whether a game, or a part of one, has a protocol and does not withhold it."""
    # The class is asked first, as binding a module's method is slow.
    found = all(hasattr(type(game), name) or hasattr(game, name) for name in members(protocol))
    return found and protocol not in withheld(game)


def parts(game: Any, kind: type[P]) -> list[P]:
    """Those of a game's fields that are of this class, such as its payoff."""
    return [part for part in vars(game).values() if isinstance(part, kind)]


def having(game: Any, protocol: type[P]) -> list[P]:
    """Those of a game's parts, and then the game itself, that have a protocol."""
    return [each for each in (*parts(game, Parametric), game) if has(each, protocol)]


def check(game: Any, markets: Markets) -> None:
    """Refuse markets that the game, or one of its parts, cannot describe."""
    if not has(game, Outcomes):
        limits.require_few_actions(markets.n_actions)
    for part in having(game, Checks):
        part.check_markets(markets)


def rival_names(game: Any) -> tuple[str, ...]:
    """The parameters known to be effects of rivals."""
    return tuple(name for part in having(game, Interacts) for name in part.rival_names())


def is_independent(game: Any) -> bool:
    """Whether actions are known to be independent given the market."""
    return has(game, Independent) and game.acts_independently()


def assumed_rule(game: Any) -> str | None:
    """The choice among equilibria that the game makes for the user, if it is known to make one."""
    return game.assumed_rule() if has(game, Uniqueness) else None


def unique_estimator(game: Any) -> str:
    """The estimator to name where `where="unique"` is the remedy."""
    return "GMM" if Plays in withheld(game) else "MaximumLikelihood"
