"""Simultaneous moves with shocks that all players see (Bajari, Hong and Ryan, 2010)."""

from collections.abc import Callable
from typing import TYPE_CHECKING, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from diffgames.data import Market, Markets
from diffgames.equilibria import profiles
from diffgames.equilibria.listing import Equilibria
from diffgames.equilibria.nash import nash_equilibria, require_solvable
from diffgames.games import counted, drawn, hooks
from diffgames.games import quadrature as integration
from diffgames.games.complete import pair, simulation
from diffgames.games.complete.pure import methods
from diffgames.games.complete.pure import play as purely
from diffgames.games.composed import ComposedGame, started
from diffgames.games.drawn import Law
from diffgames.games.game import over_markets
from diffgames.games.hooks import Given
from diffgames.games.mixture import Mixed
from diffgames.games.notes import EQUAL_ODDS, Note
from diffgames.inputs import DataError, limits, require_count, require_known
from diffgames.numerics import blocks, driver
from diffgames.parameters import as_part, market_effect_of, replaced
from diffgames.payoffs import AbstractPayoff
from diffgames.selection import AbstractSelection, LogitSelection
from diffgames.shocks import AbstractShock, Logistic, Normal

if TYPE_CHECKING:
    from diffgames.results import Fit

NODES = 32
INEXACT = (
    "With a shock per profile it has no exact probabilities; two players with two actions have "
    "them under shock_per='action', and so do many with pure=True."
)
NO_WEIGHTS = (
    "With one shock per action the effect of rivals moves the support of the payoffs, so "
    "importance weights exist only under shock_per='profile'."
)
TOO_MANY = (
    "Exact probabilities need two players, two actions and shock_per='action', or two actions "
    "and pure=True. Otherwise use SimulatedMoments with shock_per='profile'."
)
ONLY_PURE = {
    "event_bounds": "Its bounds are over pure equilibria. Pass shock_per='action' and pure=True."
}


class CompleteInformationGame(ComposedGame, plain=True):
    """Players move together and see each other's standard normal shocks. Action 0 pays nothing.

    Args:
        shock_per: "profile" gives a player's action its own shock at each profile of the rivals,
            as the simulated estimators need. "action" gives it one shock; with two binary players
            the probabilities are then exact, and `MaximumLikelihood` works.
        selection: Which equilibrium is played. By default each is, equally often.
        market_effect: Add a normal shock that is common to all who act in a market. Its standard
            deviation is the parameter `market_effect`.
        draws: The fixed, evenly spread games behind probabilities that are not exact. By default
            1,024, or 256 in games of more than 8 profiles. With `pure` they serve the mixed signs
            of many players, and a fit takes more if it needs them; once given, they serve every
            sign of such a game.
        nodes: The size of the rules that exact probabilities need where both players respond, if
            the selection rule has no closed form there. By default a fit starts with 32, and takes
            more until a finer rule agrees.
        pure: Play only pure equilibria, with two actions and `shock_per="action"`. Probabilities
            are then exact for many players. With effects of mixed signs there may be none:
            `probabilities` then sum to less than 1, and all else is conditional on there being one.
        shock: With `pure`, the shocks' distribution: `Normal()`, the default, `Logistic()` or
            your own.

    >>> rule = dg.LogitSelection(["pure"])
    >>> game = dg.CompleteInformationGame(payoff, shock_per="action", selection=rule)
    >>> print(game.with_params({"rivals": -1.0}).probabilities(markets)[0].ravel().round(3))
    [0.261 0.353 0.353 0.033]
    """

    selection: AbstractSelection
    market_effect: Float[Array, ""] | None
    shock: AbstractShock | None
    pure: bool = eqx.field(static=True)
    shock_per: str = eqx.field(static=True)
    draws: int | None = eqx.field(static=True)
    draws_given: bool = eqx.field(static=True)
    nodes: int = eqx.field(static=True)
    nodes_given: bool = eqx.field(static=True)
    quadrature: str = eqx.field(static=True)  # "hermite" in some fits of formats 1 and 2
    checks_play: ClassVar[bool] = False

    def __init__(
        self,
        payoff: AbstractPayoff,
        shock_per: str = "profile",
        selection: AbstractSelection | None = None,
        *,
        market_effect: bool = False,
        draws: int | None = None,
        nodes: int | None = None,
        pure: bool = False,
        shock: AbstractShock | None = None,
    ) -> None:
        self.nodes, self.nodes_given = NODES if nodes is None else nodes, nodes is not None
        require_count("nodes", self.nodes, 2, most=limits.NODES)
        self.quadrature, self.draws_given = "adaptive", draws is not None
        require_known("value of shock_per", [shock_per], ["profile", "action"])
        if draws is not None:
            require_count("draws", draws, simulation.CHUNK, most=limits.DRAWS)
        rule = LogitSelection() if selection is None else selection
        self.payoff = as_part(payoff, AbstractPayoff, "payoff", "dg.LinearPayoff(markets)")
        self.selection = as_part(rule, AbstractSelection, "selection", "dg.BestFor(player)")
        self.market_effect = market_effect_of(market_effect)
        self.shock_per, self.draws, self.pure = shock_per, draws, bool(pure)
        law = as_part(shock or Normal(), AbstractShock, "shock", "dg.Logistic()")
        self.shock = law if pure else None
        if not pure and type(law) is not Normal:
            raise DataError("Shocks that are not normal need shock_per='action' and pure=True.")
        if pure and shock_per != "action":
            raise DataError("pure=True needs one shock for each player. Pass shock_per='action'.")
        if pure:
            purely.require_rule(self.selection)

    def probability_bounds(
        self, markets: Markets
    ) -> tuple[Float[Array, "markets *profiles"], Float[Array, "markets *profiles"]]:
        """Each profile's least and greatest probability over all rules that select a pure
        equilibrium: that it is the only one, and that it is one (Ciliberto and Tamer, 2009)."""
        both = over_markets(self._if_pure("probability_bounds"), purely.bounds, markets)
        return both[:, 0], both[:, 1]

    def no_equilibrium_probability(self, markets: Markets) -> Float[Array, " markets"]:
        """The probability that no pure equilibrium exists. It is 0 if all effects have one sign."""
        game = self._if_pure("no_equilibrium_probability")
        return over_markets(game, purely.without_equilibrium, markets)

    def _if_pure(self, method: str) -> "CompleteInformationGame":
        if not self.pure:
            raise DataError(f"{method} needs a game with shock_per='action' and pure=True.")
        return self

    def log_likelihood(self, markets: Markets) -> Float[Array, " markets"]:
        """The log probability of what happened in each market."""
        function = _pure_log_likelihood if self.pure else hooks.log_likelihood
        return over_markets(self, function, markets)

    def law_of_gains(self, market: Market) -> Law:
        """The distribution of the payoff indices, if each has its own shock."""
        player, profile, action, actions = drawn.layout_of(market)
        table = self.payoff.table(market).reshape(actions.shape)
        without = profile - action * market.n_actions ** (actions.shape[1] - 1 - player)
        matters = jnp.all(market.available[None] | (actions[profile] == 0), axis=1)
        mean = jnp.where(matters, table[profile, player] - table[without, player], 0.0)
        if (counts := self.payoff.action_counts()) is not None:
            matters &= np.all(actions[profile] < np.array([counts]), axis=1)
        effects = jnp.zeros(0) if self.market_effect is None else self.market_effect[None]
        return Law(mean, jnp.outer(effects, jnp.ones_like(mean)), matters)

    def withheld(self) -> dict[str, str]:
        if self.pure:
            return {"law_of_gains": NO_WEIGHTS}
        if self.shock_per == "profile":
            return {"play": INEXACT} | ONLY_PURE
        size = len(getattr(self.payoff, "players", "ab")), getattr(self.payoff, "n_actions", 2)
        return (
            {"law_of_gains": NO_WEIGHTS}
            | ONLY_PURE
            | ({} if size == (2, 2) else {"play": TOO_MANY})
        )

    def _is_exact(self, market: Market | Markets) -> bool:
        return self.shock_per == "action" and (len(market.players), market.n_actions) == (2, 2)

    def _over_effects(
        self, function: Callable[[Array, Array | None], Array], market: Market
    ) -> Array:
        """A `function(gains, common)` of `pair`, with the market effect taken out."""
        gains = self.law_of_gains(market).mean.reshape(2, 2)
        gains = jnp.where(market.available[::-1, None], gains, gains[:, :1])

        def shifted(effect: Array | float, common: Array | None = None) -> Array:
            return function(pair.with_absent(gains + effect, market.available, common), common)

        if self.market_effect is None or self.quadrature == "adaptive":
            return shifted(0.0, self.market_effect)
        points, weights = integration.hermite(self.nodes)
        return Mixed(jnp.asarray(weights), self.market_effect * points).map(shifted).mean()

    def play(self, market: Market) -> Float[Array, "*profiles"]:
        if self.pure:
            flat = methods.of_profiles(purely.problem_of(self, market))
            return flat.reshape((2,) * len(market.players))
        if self._is_exact(market):
            given = (self.selection, market, self.nodes)
            return self._over_effects(lambda x, sd: pair.probabilities(x, sd, *given), market)
        return simulation.probabilities(self, market)

    def draw_actions(self, market: Market, key: PRNGKeyArray) -> Int[Array, " players"]:
        return (purely.draw if self.pure else simulation.draw)(self, market, key)

    def equilibria_in(self, market: Market) -> Equilibria:
        """Those of the game in which every shock is 0."""
        if self.pure:
            return purely.equilibria(self, market)
        return nash_equilibria(drawn.table_of(self.law_of_gains(market).mean, market))

    def block_log_likelihoods(self, rows: Market) -> Float[Array, " markets"]:
        if self.pure:
            return purely.log_likelihoods(self, methods.of_profile, rows)
        if not self._is_exact(rows):
            raise DataError(TOO_MANY)
        return jax.vmap(lambda market: hooks.log_likelihood(self, market))(rows)

    def block_residuals(self, rows: Market) -> Float[Array, "markets residuals"]:
        if self.pure:
            return super().block_residuals(rows)
        if not self._is_exact(rows):
            raise DataError(TOO_MANY)

        def residual(market: Market) -> Array:
            return profiles.joint(jax.nn.one_hot(market.actions, 2)) - self.play(market)

        return blocks.map_rows(residual, rows).reshape(-1, 4)[:, 1:]

    def play_marginals(self, market: Market) -> tuple[profiles.Values, Float[Array, " numbers"]]:
        if not self.pure:
            return super().play_marginals(market)
        acting, numbers, _ = methods.marginals(purely.problem_of(self, market))
        return profiles.with_action_zero(acting[:, None]), numbers

    def profits(self, market: Market) -> Float[Array, " players"]:
        if self.pure:
            return methods.marginals(purely.problem_of(self, market))[2]
        return profiles.mean_payoffs(self.play(market), self.payoff.table(market))

    def block_probabilities(self, rows: Market) -> Float[Array, "profiles markets"]:
        if not self.pure:
            return super().block_probabilities(rows)
        chances = purely.over(self, lambda problem, _: methods.of_profiles(problem), rows, True).T
        return chances / chances.sum(0, keepdims=True)

    def count_log_likelihoods(self, rows: Market) -> Float[Array, " markets"]:
        if not self.pure:
            return super().count_log_likelihoods(rows)
        return purely.log_likelihoods(self, methods.of_count, rows)

    def without_selection(self) -> "CompleteInformationGame":
        """The game without the parameters of a selection rule, as `confidence_set` needs."""
        return replaced(self, selection=LogitSelection(), draws=None)

    def event_bounds(self, rows: Market) -> Float[Array, "markets 2 events"]:
        return purely.event_bounds(self, rows)

    def require_bounds(self, markets: Markets, negative: bool) -> None:
        """Refuse markets that it cannot bound, given whether all effects are kept `negative`."""
        purely.require_bounds(self, markets, negative)

    def with_finer_nodes(self, markets: Markets) -> "CompleteInformationGame | None":
        """The game with twice the `nodes` for its `market_effect`; None if its bounds use none."""
        return integration.doubled(self) if purely.has_nodes(self, markets) else None

    def is_costly(self) -> bool:
        return self.pure

    def markets_at_once(self, rows: Market) -> int:
        return purely.block_size(self, rows, True) if self.pure else blocks.BLOCK

    def require_solvable(self, markets: Markets) -> None:
        if self.pure:
            purely.require_served(self, markets)

    def review_fit(self, markets: Markets, fit: "Fit") -> dict[str, Array]:
        return purely.review(self, markets, fit) if self.pure else {}

    def uses_draws(self, markets: Markets) -> Bool[Array, ""]:
        simulated = purely.simulated(self, markets) if self.pure else None
        return jnp.bool_(False) if simulated is None else simulated.any()

    def check_markets(self, markets: Markets) -> None:
        if self.pure:
            return purely.check(self, markets)
        return require_solvable((markets.n_actions,) * markets.n_players)

    def deviation_names(self) -> tuple[str, ...]:
        return () if self.market_effect is None else ("market_effect",)

    @driver.portable
    def starting_games(self, markets: Markets, given: Given) -> list[ComposedGame]:
        return [
            started(self, markets, (self.shock or _nearest_private(markets.n_actions)).cdf, given)
        ]

    def private_log_likelihoods(self, rows: Market) -> Float[Array, " markets"]:
        """Those of the same payoff with private shocks, from which simulated estimators start."""
        return counted.log_likelihoods(self.payoff, _nearest_private(rows.n_actions), rows)

    def diagnose_markets(self, markets: Markets) -> dict[str, Array]:
        if self.pure:
            return purely.diagnose(self, markets)
        if not self._is_exact(markets):
            return {}  # a simulated estimator counts them in its own draws
        chances = blocks.map_rows(
            lambda market: self._over_effects(pair.multiplicity, market), markets.rows()
        )
        found = {"several_equilibria": markets.mass @ chances / markets.mass.sum()}
        if self.market_effect is None and not pair.needs_nodes(self.selection):
            return found
        return found | integration.check(self, integration.doubled(self), markets)

    def finer_sizes(self) -> dict[str, dict[str, object]]:
        return integration.finer_sizes(self)

    def summary_notes(self) -> tuple[Note, ...]:
        several = Note("Share of games with several equilibria: {several_equilibria}")
        default = type(self.selection) is LogitSelection and not self.selection.features
        return (*integration.NOTES, several, *[EQUAL_ODDS] * default, *purely.NOTES * self.pure)

    def describe(self) -> str:
        if self.pure:
            return f"complete-information game, pure equilibria, {type(self.shock).__name__} shocks"
        return f"complete-information game, a shock per {self.shock_per}"


def _pure_log_likelihood(game: CompleteInformationGame, market: Market) -> Float[Array, ""]:
    return purely.log_of(methods.of_profile(purely.problem_of(game, market), market.actions > 0))


def _nearest_private(n_actions: int) -> AbstractShock:
    """The nearest distribution for private shocks, from which starting values come."""
    return Normal() if n_actions == 2 else Logistic()
