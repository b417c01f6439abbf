"""Simultaneous moves with private shocks."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from diffgames.arrays import xp
from diffgames.data import Market, Markets
from diffgames.equilibria import profiles
from diffgames.equilibria.listing import Equilibria
from diffgames.games import counted, private, residuals
from diffgames.games import quadrature as integration
from diffgames.games.bayesian import events, uniqueness
from diffgames.games.composed import ComposedGame, named_rule, started
from diffgames.games.counted import Counted
from diffgames.games.game import over_markets
from diffgames.games.hooks import Given
from diffgames.games.mixture import Mixed, log_mean_in_groups
from diffgames.games.notes import MISSED, MULTIPLICITY, SLOW_REPLIES, Note
from diffgames.games.possible import Possible
from diffgames.games.private import Simultaneous
from diffgames.inputs import DataError, limits, require_count
from diffgames.numerics import blocks, driver, only_if
from diffgames.parameters import as_part, market_effect_of, replaced
from diffgames.payoffs import AbstractPayoff
from diffgames.selection import AbstractSelection, Candidates, choosing
from diffgames.shocks import AbstractShock, Logistic

if TYPE_CHECKING:
    from diffgames.results import Fit

Outcome = Callable[[Simultaneous, Float[Array, " unknowns"]], Array]

NODES = 31
AT_ONCE = 64  # nodes; the first rule and its check fit, and finer ones take turns
EFFECTS_SEARCHED = np.linspace(-3.0, 3.0, 13)  # in standard deviations


class BayesianGame(ComposedGame, plain=True):
    """Players move together, and each sees only its own shock.

    Args:
        shock: `Logistic()`, the default, `Normal()` or your own.
        selection: Which equilibrium is played where there are several. With none, a fit sets such
            markets aside, and `simulate` and `probabilities` use `BestReplyPath()`.
        market_effect: Adds a normal effect, which the players see and we do not, to every payoff
            but action 0's. Its standard deviation is the parameter `market_effect`. `equilibria`
            are those at an effect of 0. A fit counts a market as having several if it has at some
            effect within three standard deviations.
        nodes: The size of the rule that integrates it out. By default a fit starts with 31, and
            takes more until a finer rule agrees.

    >>> game = dg.BayesianGame(dg.LinearPayoff(markets, shared=["rivals"]), shock=dg.Normal())
    >>> game.with_params({"rivals": -1.0}).probabilities(markets).shape
    (400, 2, 2)
    """

    shock: AbstractShock
    selection: AbstractSelection | None
    market_effect: Float[Array, ""] | None
    nodes: int = eqx.field(static=True)
    nodes_given: bool = eqx.field(static=True)
    quadrature: str = eqx.field(static=True)  # "hermite" in some fits of formats 1 and 2
    checks_play: ClassVar[bool] = False
    takes_peers: ClassVar[bool] = False  # true of the subclass that is built for such a payoff

    def __new__(cls, payoff: object = None, *_: object, **__: object) -> "BayesianGame":
        if cls is BayesianGame and isinstance(payoff, AbstractPayoff) and payoff.is_of_peers():
            return super().__new__(next(x for x in cls.__subclasses__() if x.takes_peers))
        return super().__new__(cls)

    def __init__(
        self,
        payoff: AbstractPayoff,
        shock: AbstractShock | None = None,
        selection: AbstractSelection | None = None,
        market_effect: bool = False,
        *,
        nodes: int | None = None,
    ) -> None:
        self.nodes, self.nodes_given = NODES if nodes is None else nodes, nodes is not None
        require_count("nodes", self.nodes, 2, most=limits.NODES)
        self.quadrature = "adaptive"
        self.market_effect = market_effect_of(market_effect)
        self.payoff = as_part(payoff, AbstractPayoff, "payoff", "dg.LinearPayoff(markets)")
        self.shock = as_part(shock or Logistic(), AbstractShock, "shock", "dg.Normal()")
        self.selection = selection and as_part(
            selection, AbstractSelection, "selection", "dg.BestFor(player)"
        )

    def play(self, market: Market) -> Float[Array, "*profiles"]:
        return self._mixture(market, _replies).map(profiles.joint).mean()

    def log_likelihood(self, markets: Markets) -> Float[Array, " markets"]:
        """The log probability of what happened, with no array over all profiles."""
        return over_markets(self, BayesianGame._log_likelihood, markets)

    def best_reply(self, market: Market, beliefs: profiles.Values) -> profiles.Values:
        problem = self.belief_problem(market)
        return problem.strategies(problem.best_reply(beliefs[:, 1:].ravel()))

    def belief_problem(self, market: Market, effect: Array | None = None) -> Simultaneous:
        return private.problem_of(self.payoff, self.shock, market, effect)

    def withheld(self) -> dict[str, str]:
        if self.market_effect is not None:
            return {"best_reply": "With a market effect, beliefs depend on what we do not see."}
        if self.selection is not None and self.selection.param_names():
            return {
                "best_reply": "Its selection rule is estimated, which takes solving it exactly."
            }
        return {}

    def _mixture(self, market: Market, outcome: Outcome) -> Mixed:
        """The `outcome` in each equilibrium that may be played, at each market effect."""
        if self.market_effect is None:
            return self._selected(market, outcome, None)
        return self._effects(market).within(lambda x: self._selected(market, outcome, x))

    def _effects(self, market: Market) -> Mixed:
        choices = jnp.repeat(market.available, market.n_actions - 1)
        gains = self.belief_problem(market).gains_at(choices / market.n_actions)
        return Mixed(*integration.rule_of(self, gains.ravel(), choices)[::-1])

    def _selected(self, market: Market, outcome: Outcome, effect: Array | None) -> Mixed:
        problem = self.belief_problem(market, effect)
        if (rule := choosing(self.selection)) is None:
            root = problem.default()
            # A user's payoff may turn NaN beliefs into a number, so the weight carries the mark.
            return Mixed(jnp.where(jnp.isnan(root[:1]), jnp.nan, 1.0), outcome(problem, root)[None])
        candidates, _ = problem.candidates()
        return Mixed(rule.probabilities(candidates, market), _in_each(candidates, problem, outcome))

    def direct_probabilities(self, market: Market, changed: Market) -> profiles.Values:
        return self._mixture(market, self._direct_reply(market, changed)).mean()

    def _direct_reply(self, market: Market, changed: Market) -> Outcome:
        def reply(problem: Simultaneous, root: Array) -> Array:
            # Only the change in the payoff moves: beliefs stay as they were.
            def gains(acting: Array) -> Array:
                new, old = (self.payoff.action_gains(each, acting) for each in (changed, market))
                return problem.gains(acting) + (new - old)

            return _replies(problem._replace(gains=gains, available=changed.available), root)

        return reply

    def possible_plays(self, market: Market, changed: Market | None = None) -> Possible:
        outcome = _replies if changed is None else self._direct_reply(market, changed)

        def at(effect: Array | None, chance: Array | float) -> Possible:
            problem = self.belief_problem(market, effect)
            candidates, _ = problem.candidates()
            plays = _in_each(candidates, problem, outcome)
            counts = profiles.independent_counts(plays[:, :, 0])
            profits = _in_each(candidates, problem, self._earned(market))
            return Possible.of(candidates, chance, plays, None, counts, profits)

        if self.market_effect is None:
            return at(None, 1.0)
        # Nodes that moved with the terms would put a slope on the choice of an equilibrium.
        chances, effects = self._effects(jax.lax.stop_gradient(market))
        each = jax.vmap(at)(effects, chances)
        return jax.tree.map(lambda leaf: leaf[:, 0], each)

    def lists_all(self, market: Market) -> Bool[Array, ""]:
        return self.belief_problem(market).is_exhaustive | self._is_unique(market)

    def play_marginals(self, market: Market) -> tuple[profiles.Values, Float[Array, " numbers"]]:
        plays = self._mixture(market, _replies)
        counts = plays._replace(values=profiles.independent_counts(plays.values[:, :, 0]))
        return plays.mean(), counts.mean()

    def profits(self, market: Market) -> Float[Array, " players"]:
        return self._mixture(market, self._earned(market)).mean()

    def _earned(self, market: Market) -> Outcome:
        def earned(problem: Simultaneous, root: Array) -> Float[Array, " players"]:
            plays = problem.strategies(root)
            return jnp.sum(plays * self.payoff.expected(market, plays), axis=1)

        return earned

    def _log_likelihood(self, market: Market) -> Float[Array, ""]:
        def logs(problem: Simultaneous, root: Array) -> Float[Array, ""]:
            return problem.log_likelihood(root, market.actions)

        def at(effect: Array | None) -> Float[Array, ""]:
            return self._selected(market, logs, effect).log_mean()

        if self.market_effect is None:
            return at(None)
        return _over_nodes(jax.vmap(at), self._effects(market))

    def _counted(self, rows: Market) -> Counted | None:
        """A block of markets in the faster layout, if the game has that form."""
        if choosing(self.selection):
            return None
        return counted.problem_of(self.payoff, self.shock, rows)

    def block_log_likelihoods(self, rows: Market) -> Float[Array, " markets"]:
        if self.acts_independently():
            return counted.log_likelihoods(self.payoff, self.shock, rows)
        if (problem := self._counted(rows)) is None:
            return jax.vmap(self._log_likelihood)(rows)
        rule = integration.rule_of(self, problem.gains(problem.available / 2), problem.available)
        logs = functools.partial(problem.shifted_log_likelihoods, rows.actions.T)
        return _over_nodes(logs, Mixed(*rule[::-1]))

    def guessed_log_likelihoods(
        self, rows: Market, guess: Float[Array, "players markets"]
    ) -> tuple[Float[Array, " markets"], Float[Array, "players markets"]]:
        if self.market_effect is not None or (problem := self._counted(rows)) is None:
            return self.block_log_likelihoods(rows), guess
        beliefs = problem.default(guess)
        return problem.log_likelihood(beliefs, rows.actions.T), beliefs

    def block_residuals(self, rows: Market) -> Float[Array, "markets residuals"]:
        if self.market_effect is not None or (problem := self._counted(rows)) is None:
            return super().block_residuals(rows)
        return rows.actions - problem.default().T

    def block_log_odds(self, rows: Market) -> Float[Array, "players markets"] | None:
        log_odds = getattr(self.shock, "log_odds", None)
        if not log_odds or self.market_effect is not None or not (problem := self._counted(rows)):
            return None
        return problem.each(log_odds, problem.gains(problem.default()))

    def draw_actions(self, market: Market, key: PRNGKeyArray) -> Int[Array, " players"]:
        if self.market_effect is None or self.quadrature == "hermite":
            weights, plays = self._mixture(market, _replies)
        else:
            key, for_effect = jax.random.split(key)
            effect = self.market_effect * jax.random.normal(for_effect)
            weights, plays = self._selected(market, _replies, effect)
        draws = jax.random.uniform(key, (len(market.players) + 1,))
        play = jnp.sum(draws[-1] >= jnp.cumsum(weights)[:-1])
        below = jnp.cumsum(plays[play], axis=1)[:, :-1]
        actions = jnp.sum(draws[:-1, None] >= below, axis=1, dtype=jnp.int32)
        return jnp.where(jnp.isnan(below.sum() + weights.sum()), -1, actions)

    def equilibria_in(self, market: Market) -> Equilibria:
        candidates, exhaustive = self.belief_problem(market).candidates()
        found = candidates.found
        strategies = jnp.where(found[:, None, None], candidates.strategies, 0.0)
        return Equilibria(strategies, found, found.any() & (exhaustive | self._is_unique(market)))

    def selection_probabilities(self, market: Market) -> Float[Array, " slots"]:
        candidates, _ = self.belief_problem(market).candidates()
        return named_rule(self.selection).probabilities(candidates, market)

    def without_selection(self) -> "BayesianGame":
        """The game without the parameters of a selection rule, as `confidence_set` needs."""
        return replaced(self, selection=None)

    def event_bounds(self, rows: Market) -> Float[Array, "markets 2 events"]:

        def bounds(market: Market) -> Array:
            if self.market_effect is None:
                return events.bounds(self.belief_problem(market))
            effects = self._effects(market)
            return effects.map(lambda x: events.bounds(self.belief_problem(market, x))).mean()

        return blocks.map_rows(bounds, rows, 512 if self.market_effect is None else 16)

    def require_bounds(self, markets: Markets, negative: bool) -> None:
        """Refuse markets that it cannot bound, given whether all effects are kept `negative`."""
        if markets.n_players != 2 or self.shock.peaked_log_density(jnp.zeros(2)) is None:
            raise DataError(
                "With private shocks, a list of equilibria is sure to be whole only for two "
                'players with logistic or normal shocks. MaximumLikelihood(game, where="unique") '
                "assumes no selection rule either."
            )

    def with_finer_nodes(self, markets: Markets) -> "BayesianGame | None":
        """The game with twice the `nodes` for its `market_effect`; None if its bounds use none."""
        return None if self.market_effect is None else replaced(self, nodes=2 * self.nodes + 1)

    def finer_sizes(self) -> dict[str, dict[str, object]]:
        return {} if self.market_effect is None else integration.finer_sizes(self)

    def _is_unique(self, market: Market) -> Bool[Array, ""]:
        return uniqueness.is_proved(self.payoff, self.shock, market)

    def acts_independently(self) -> bool:
        return choosing(self.selection) is None and self.market_effect is None

    def has_linear_replies(self) -> bool:
        return super().has_linear_replies() and self.shock.is_known()

    def check_markets(self, markets: Markets) -> None:
        self.shock.check_actions(markets.n_actions)

    @driver.portable
    def starting_games(self, markets: Markets, given: Given) -> list[ComposedGame]:
        return [started(self, markets, self.shock.cdf, given)]

    def deviation_names(self) -> tuple[str, ...]:
        return () if self.market_effect is None else ("market_effect",)

    def assumed_rule(self) -> str | None:
        return SLOW_REPLIES if self.selection is None else None

    def _is_doubtful(self, rows: Market) -> Bool[Array, ""]:
        """Whether a search for equilibria is needed. It costs more than a whole fit."""
        return ~blocks.map_rows(self._is_unique, rows).all()

    def _if_doubtful(
        self, marks: Callable[[Market], Bool[Array, " markets"]], markets: Markets
    ) -> Bool[Array, " markets"]:
        rows, none = markets.rows(), xp.zeros(markets.n_markets, bool)
        if markets.n_players == 1:
            return none
        return only_if(driver.run(self._is_doubtful, rows), driver.as_tree(marks, rows), none)

    @driver.portable
    def has_several(self, markets: Markets) -> Bool[Array, " markets"]:
        return self._if_doubtful(self._are_several, markets)

    def _are_several(self, rows: Market) -> Bool[Array, " markets"]:
        def at(effect: Array | None) -> Bool[Array, " markets"]:
            def count(market: Market) -> Array:
                return self.belief_problem(market, effect).search()[1].sum()

            return blocks.map_rows(count, rows, 512) > 1

        if self.market_effect is None:
            return at(None)
        return blocks.map_tasks(at, self.market_effect * EFFECTS_SEARCHED).any(0)

    def _are_suspect(self, rows: Market) -> Bool[Array, " markets"]:
        """Where a rule's list misses an equilibrium, or with no rule the one played is unstable."""

        def inspect(market: Market) -> Bool[Array, ""]:
            problem = self.belief_problem(market)
            if choosing(self.selection) is not None:
                return problem.is_short()
            reached = problem.follow()
            return reached.converged & ~problem.is_stable(reached.value)

        return blocks.map_rows(inspect, rows, 512)

    @driver.portable
    def diagnose_markets(self, markets: Markets) -> dict[str, Array]:
        ruled = markets.n_players > 1 and choosing(self.selection) is not None
        found = {"unstable_equilibria": xp.zeros(())}
        suspects = markets.occurrences @ self._if_doubtful(self._are_suspect, markets)
        found["missed_equilibria" if ruled else "unstable_equilibria"] = suspects
        if (finer := self.with_finer_nodes(markets)) is None:
            return found
        return found | driver.run(integration.check, self, finer, markets, hopeful=True)

    def review_fit(self, markets: Markets, fit: "Fit") -> dict[str, Array]:
        return residuals.correlation_test(markets, fit)

    def summary_notes(self) -> tuple[Note, ...]:
        return (
            *integration.NOTES,
            *residuals.CORRELATION,
            MULTIPLICITY,
            MISSED,
            Note(
                "In {unstable_equilibria} markets the equilibrium that is played is unstable. "
                "Choose among them with selection=.",
                when="unstable_equilibria",
                warns=True,
            ),
        )

    def describe(self) -> str:
        return f"Bayesian game, {type(self.shock).__name__} shocks"


def _over_nodes(logs: Callable[[Array], Array], nodes: Mixed) -> Float[Array, "*markets"]:
    """The log-likelihood with the market effect summed out, as a `Mixture`'s types are."""
    return log_mean_in_groups(lambda x: (jnp.log(x.weights), logs(x.values)), nodes, AT_ONCE)


def _replies(problem: Simultaneous, root: Array) -> Float[Array, "players actions"]:
    return jnp.exp(problem.log_reply(root))


def _in_each(candidates: Candidates, problem: Simultaneous, outcome: Outcome) -> Array:
    roots = candidates.strategies[:, :, 1:].reshape(len(candidates.found), -1)
    return jax.vmap(lambda root: outcome(problem, root))(roots)
