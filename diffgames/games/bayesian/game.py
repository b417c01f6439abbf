"""Simultaneous moves with private shocks."""

from collections.abc import Callable, Mapping
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from diffgames.data.markets import Market, Markets
from diffgames.equilibria import profiles
from diffgames.equilibria.listing import Equilibria
from diffgames.games import private, residuals
from diffgames.games import quadrature as integration
from diffgames.games.counted import Counted
from diffgames.games.game import MISSED, MULTIPLICITY, AbstractGame, Note
from diffgames.games.private import Simultaneous
from diffgames.numerics import blocks
from diffgames.numerics.branches import only_if
from diffgames.parameters import as_part, market_effect_of, replaced
from diffgames.payoffs.payoff import AbstractPayoff
from diffgames.selection import AbstractSelection
from diffgames.shocks.laws import AbstractShock, Logistic

Outcome = Callable[[Simultaneous, Float[Array, " unknowns"]], Array]

EFFECTS_SEARCHED = np.linspace(-3.0, 3.0, 13)  # in standard deviations


class BayesianGame(AbstractGame):
    """Players move together, and each sees only its own shock.

    Args:
        shock: `Logistic()`, the default, `Normal()` or your own.
        selection: Which equilibrium is played where there are several. By default it is the one
            to which slow best replies lead from even odds, which is stable unless the game is so
            symmetric that they never leave an unstable one.
        market_effect: Adds a normal effect, which the players see and we do not, to every payoff
            but action 0's. Its standard deviation is the parameter `market_effect`. `equilibria`
            are those at an effect of 0. A fit counts a market as having several if it has at some
            effect within three standard deviations.
        nodes: The size of the rule that integrates it out. A fit checks it against a finer one.
        quadrature: "adaptive" puts the nodes where the effect tips each market's players.
            "hermite" is the Gauss-Hermite rule, which needs far more nodes for a large effect.

    >>> game = dg.BayesianGame(dg.LinearPayoff(markets, shared=["rivals"]), shock=dg.Normal())
    >>> game.with_params({"rivals": -1.0}).probabilities(markets).shape
    (400, 2, 2)
    """

    payoff: AbstractPayoff
    shock: AbstractShock
    selection: AbstractSelection | None
    market_effect: Float[Array, ""] | None
    nodes: int = eqx.field(static=True)
    quadrature: str = eqx.field(static=True)

    def __init__(
        self,
        payoff: AbstractPayoff,
        shock: AbstractShock | None = None,
        selection: AbstractSelection | None = None,
        market_effect: bool = False,
        *,
        nodes: int = 31,
        quadrature: str = "adaptive",
    ) -> None:
        integration.require_rule(nodes, quadrature)
        self.nodes, self.quadrature = nodes, quadrature
        self.market_effect = market_effect_of(market_effect)
        self.payoff = as_part(payoff, AbstractPayoff, "payoff", "dg.LinearPayoff(markets)")
        self.shock = as_part(shock or Logistic(), AbstractShock, "shock", "dg.Normal()")
        self.selection = selection and as_part(
            selection, AbstractSelection, "selection", "dg.BestFor(player)"
        )

    def _problem(self, market: Market, effect: Array | None = None) -> Simultaneous:
        def gains(acting: Array) -> Array:
            own = self.payoff._gains(market, acting)
            return own if effect is None else own + effect

        return Simultaneous(
            gains,
            self.shock,
            market.available,
            market.n_actions,
            self.payoff._is_aggregative(),
            self.payoff._is_multilinear(),
        )

    def _mixture(self, market: Market, outcome: Outcome) -> tuple[Float[Array, " plays"], Array]:
        """The weight of each equilibrium that may be played, and `outcome` in each."""
        if self.market_effect is None:
            return self._selected(market, outcome, None)
        choices = jnp.repeat(market.available, market.n_actions - 1)
        gains = self._problem(market).gains_at(choices / market.n_actions)
        effects, chances = self._effects(gains.ravel(), choices)
        weights, each = jax.vmap(lambda effect: self._selected(market, outcome, effect))(effects)
        return (chances[:, None] * weights).ravel(), each.reshape(-1, *each.shape[2:])

    def _adapts(self) -> bool:
        return self.quadrature == "adaptive" and self.nodes >= integration.FEWEST_ADAPTED

    def _effects(
        self, gains: Float[Array, "choices *markets"], available: Bool[Array, "choices *markets"]
    ) -> integration.Rule:
        """Values of the market effect and their weights, given the gains at even odds."""
        deviation = jnp.asarray(self.market_effect)
        if self._adapts():
            return integration.adapted(self.nodes, deviation, gains, available)
        shape = (self.nodes, *[1] * (gains.ndim - 1))
        points, weights = (jnp.reshape(x, shape) for x in integration.hermite(self.nodes))
        return deviation * points, weights

    def _selected(
        self, market: Market, outcome: Outcome, effect: Array | None
    ) -> tuple[Float[Array, " plays"], Array]:
        problem = self._problem(market, effect)
        if self.selection is None:
            root = problem.default()
            # A user's payoff may turn NaN beliefs into a number, so the weight carries the mark.
            return jnp.where(jnp.isnan(root[:1]), jnp.nan, 1.0), outcome(problem, root)[None]
        candidates, _ = problem.candidates()
        roots = candidates.strategies[:, :, 1:].reshape(len(candidates.found), -1)
        weights = self.selection.probabilities(candidates, market)
        return weights, jax.vmap(lambda root: outcome(problem, root))(roots)

    def _plays(
        self, market: Market
    ) -> tuple[Float[Array, " plays"], Float[Array, "plays players actions"]]:
        """The weight of each equilibrium, and its probabilities."""
        return self._mixture(market, _replies)

    def _probabilities(self, market: Market) -> Float[Array, "*profiles"]:
        weights, plays = self._plays(market)
        return jnp.tensordot(weights, jax.vmap(profiles.joint)(plays), axes=1)

    def _choice_probabilities(self, market: Market) -> Float[Array, "players actions"]:
        return _mean(*self._plays(market))

    def _direct_probabilities(
        self, market: Market, changed: Market
    ) -> Float[Array, "players actions"]:
        def reply(problem: Simultaneous, root: Array) -> Array:
            # Only the change in the payoff moves: beliefs stay as they were.
            def gains(acting: Array) -> Array:
                shift = self.payoff._gains(changed, acting) - self.payoff._gains(market, acting)
                return problem.gains(acting) + shift

            return jnp.exp(
                problem._replace(gains=gains, available=changed.available).log_reply(root)
            )

        return _mean(*self._mixture(market, reply))

    def _count_probabilities(self, market: Market) -> Float[Array, " numbers"]:
        weights, plays = self._plays(market)
        numbers = jnp.zeros((len(weights), len(market.players) + 1)).at[:, 0].set(1.0)
        for out in plays[:, :, 0].T[:, :, None]:
            numbers = out * numbers + (1 - out) * jnp.roll(numbers, 1, axis=1)
        return weights @ numbers

    def _log_likelihood(self, market: Market) -> Float[Array, ""]:
        weights, each = self._mixture(
            market, lambda problem, root: problem.log_likelihood(root, market.actions)
        )
        if len(weights) == 1:
            return weights[0] * each[0]
        played = weights != 0
        return logsumexp(jnp.where(played, each + jnp.log(jnp.where(played, weights, 1)), -jnp.inf))

    def _counted(self, rows: Market) -> Counted | None:
        """A block of markets in the faster layout, if the game has that form."""
        n_players = len(rows.players)
        pair = n_players == 2 and self.payoff._is_multilinear()
        counts = pair or (n_players > 2 and self.payoff._is_aggregative())
        if not counts or rows.n_actions > 2 or self.selection is not None:
            return None
        alone, effects = jax.vmap(self.payoff._counted, out_axes=1)(rows)
        return Counted(alone, effects, rows.available.T, self.shock)

    def _log_likelihoods(self, rows: Market) -> Float[Array, " markets"]:
        if (problem := self._counted(rows)) is None:
            return super()._log_likelihoods(rows)
        if self.market_effect is None:
            return problem.log_likelihood(problem.default(), rows.actions.T)
        effects, chances = self._effects(problem.gains(problem.available / 2), problem.available)
        # Each node is one more copy of the markets.
        alone = (problem.alone[:, None] + effects[None]).reshape(len(problem.alone), -1)
        *same, actions = (jnp.tile(x, self.nodes) for x in (*problem[1:3], rows.actions.T))
        copies = Counted(alone, same[0], same[1], self.shock)
        each = copies.log_likelihood(copies.default(), actions).reshape(self.nodes, -1)
        return logsumexp(each + jnp.log(chances), axis=0)

    def _all_residuals(self, rows: Market) -> Float[Array, "markets residuals"]:
        if self.market_effect is not None or (problem := self._counted(rows)) is None:
            return super()._all_residuals(rows)
        return rows.actions - problem.default().T

    def _simulate(self, market: Market, key: PRNGKeyArray) -> Int[Array, " players"]:
        if self.market_effect is None or self.quadrature == "hermite":
            weights, plays = self._plays(market)
        else:
            key, for_effect = jax.random.split(key)
            effect = self.market_effect * jax.random.normal(for_effect)
            weights, plays = self._selected(market, _replies, effect)
        draws = jax.random.uniform(key, (len(market.players) + 1,))
        play = jnp.sum(draws[-1] >= jnp.cumsum(weights)[:-1])
        below = jnp.cumsum(plays[play], axis=1)[:, :-1]
        actions = jnp.sum(draws[:-1, None] >= below, axis=1, dtype=jnp.int32)
        return jnp.where(jnp.isnan(below.sum() + weights.sum()), -1, actions)

    def _equilibria(self, market: Market) -> Equilibria:
        candidates, exhaustive = self._problem(market).candidates()
        found = candidates.found
        strategies = jnp.where(found[:, None, None], candidates.strategies, 0.0)
        return Equilibria(strategies, found, found.any() & (exhaustive | self._is_unique(market)))

    def _selection_probabilities(self, market: Market) -> Float[Array, " slots"]:
        if self.selection is None:
            return super()._selection_probabilities(market)
        return self.selection.probabilities(self._problem(market).candidates()[0], market)

    def _is_unique(self, market: Market) -> Bool[Array, ""]:
        """Whether interactions are provably too weak for a second equilibrium."""
        if not self.payoff._is_multilinear():
            return jnp.bool_(False)
        steepest = jnp.minimum(self.shock._peak_density(), 1e12)  # finite, so that 0 times it is 0
        if self._problem(market).system is private.Aggregative:
            slopes = steepest * self.payoff._counted(market)[1]
            return private.unique_by_count(jnp.where(market.available, slopes, 0.0))
        both = market.available[:, None] & market.available[None]
        bounds = steepest * self.payoff._cross_effects(market)
        return private.unique_by_contraction(jnp.where(both, bounds, 0.0))

    def _acts_independently(self) -> bool:
        return self.selection is None and self.market_effect is None

    def _check(self, markets: Markets) -> None:
        self.payoff._check(markets)
        self.shock._check(markets.n_actions)
        if self.selection is not None:
            self.selection._check(markets)

    def _explain(self, markets: Markets, free: tuple[str, ...]) -> None:
        self.payoff._explain(markets, free)

    def _start(self, markets: Markets, given: Mapping[str, Array]) -> Self:
        payoff = self.payoff._start(markets, self.shock, given)
        selection = self.selection and self.selection._start(given)
        return replaced(self, payoff=payoff, selection=selection)._off_zero(given)

    def _deviations(self) -> tuple[str, ...]:
        return () if self.market_effect is None else ("market_effect",)

    def _has_private_shocks(self) -> bool:
        return True

    def _is_doubtful(self, markets: Markets) -> Bool[Array, ""]:
        """Whether a search for equilibria is needed. It costs more than a whole fit."""
        return ~blocks.map_rows(self._is_unique, markets.rows()).all()

    def _several(self, markets: Markets) -> Bool[Array, " markets"]:
        if markets.n_players == 1:
            return jnp.zeros(markets.n_markets, bool)

        def at(effect: Array | None) -> Bool[Array, " markets"]:
            def count(market: Market) -> Array:
                return self._problem(market, effect).search()[1].sum()

            return blocks.map_rows(count, markets.rows(), 512) > 1

        def search() -> Bool[Array, " markets"]:
            if self.market_effect is None:
                return at(None)
            return jax.lax.map(at, self.market_effect * EFFECTS_SEARCHED).any(0)

        return only_if(self._is_doubtful(markets), search)

    def _diagnose(self, markets: Markets) -> dict[str, Array]:
        def is_unstable(market: Market) -> Bool[Array, ""]:
            problem = self._problem(market)
            reached = problem.follow()
            return reached.converged & ~problem.is_stable(reached.value)

        def count(inspect: Callable[[Market], Array]) -> Float[Array, ""]:
            return only_if(
                self._is_doubtful(markets),
                lambda: markets._occurrences @ blocks.map_rows(inspect, markets.rows(), 512),
            )

        found = {"unstable_equilibria": jnp.zeros(())}
        if markets.n_players > 1 and self.selection is None:
            found["unstable_equilibria"] = count(is_unstable)
        elif markets.n_players > 1:
            found["missed_equilibria"] = count(lambda market: self._problem(market).is_short())
        if self.market_effect is None:
            return found
        finer = replaced(self, nodes=2 * self.nodes + 1)
        return found | integration.check(self, finer, markets)

    def _acting_and_pairs(self, market: Market) -> tuple[Float[Array, " players"], Array]:
        """Each player's chance of acting, and the expected number of pairs who both do."""
        weights, plays = self._plays(market)
        acting = 1 - plays[:, :, 0]
        return weights @ acting, weights @ (acting.sum(1) ** 2 - jnp.sum(acting**2, axis=1)) / 2

    def _review(self, markets: Markets, fit: Any) -> dict[str, Array]:
        return residuals.correlation_test(markets, fit)

    def _notes(self) -> tuple[Note, ...]:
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

    def _describe(self) -> str:
        return f"Bayesian game, {type(self.shock).__name__} shocks"


def _replies(problem: Simultaneous, root: Array) -> Float[Array, "players actions"]:
    return jnp.exp(problem.log_reply(root))


def _mean(weights: Float[Array, " plays"], plays: Float[Array, "plays players actions"]) -> Array:
    return jnp.sum(weights[:, None, None] * plays, axis=0)
