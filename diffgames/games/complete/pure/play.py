"""A `CompleteInformationGame` with `pure=True`, from its markets to their problems."""

from __future__ import annotations

from collections.abc import Callable
from types import ModuleType
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from diffgames.data import Market, Markets
from diffgames.equilibria.listing import Equilibria
from diffgames.games import quadrature as integration
from diffgames.games.complete.pure import draws, events, methods, pairs, regions, simulator
from diffgames.games.complete.pure.problem import Problem, Rule
from diffgames.games.notes import Note
from diffgames.inputs import DataError, is_concrete, limits
from diffgames.numerics import (
    Status,
    blocks,
    compiled,
    custom_rules,
    linear,
    only_if,
    without_derivatives,
)
from diffgames.parameters import replaced
from diffgames.selection import AbstractSelection, LogitSelection, MostProfitable, Priority
from diffgames.shocks import Logistic, Normal

if TYPE_CHECKING:
    from diffgames.games.complete.game import CompleteInformationGame
    from diffgames.results import Fit

MOST_PLAYERS = 40
MOST_LISTED = 12  # players whose equilibria are listed
# A block's markets times nodes, which keeps it in the cache, and its most regions and profiles.
CELLS, REGIONS, PROFILES = 2048, 4_000_000, 32_768
NOISY = 0.25  # the simulator's error, in standard errors

_LIMITS = (
    f"More than {simulator.MOST_PLAYERS} players need a payoff that the count of rivals lowers."
)
_REMEDY = "Keep the effects negative, with bounds={name: (None, 0.0)}, or pool the small players."
NOTES = (
    Note(
        "Probability that a market has no pure equilibrium: {no_pure_equilibrium}. The fit is "
        "conditional on there being one.",
        when="no_pure_equilibrium",
    ),
    Note(
        "These signs are simulated. Four times the draws would move an estimate by up to "
        "{simulation_shift} standard errors.",
        when="simulation_shift",
    ),
    Note(
        "The simulation is too coarse at this estimate: four times the draws would move it by "
        "{simulation_shift} standard errors. Raise the game's draws=, or leave it unset, and a fit "
        "outside jit and vmap does so itself.",
        when="coarse_simulation",
        fails=Status.TOO_COARSE,
    ),
    # These two show only where the search has failed, and say what may have stopped it.
    Note(
        "The criterion has a small step where the effects' signs come to differ, as only mixed "
        f"signs are simulated. Give the game draws={simulator.DRAWS}, which simulates all alike.",
        when="met_simulator",
        warns=True,
    ),
    Note(
        f"The search may have met signs for which there are too many players. {_LIMITS} {_REMEDY}",
        when="beyond_limits",
        warns=True,
    ),
)


def _is_by_shares(selection: AbstractSelection) -> bool:
    return type(selection) is LogitSelection and bool(selection.features)


def require_rule(selection: AbstractSelection) -> None:
    """Refuse a rule that has no exact probabilities here."""
    favours = type(selection) is LogitSelection and all(
        name.startswith("favours[") and not selection.own for name in selection.features
    )
    if not (favours or type(selection) in (Priority, MostProfitable)):
        raise DataError(
            "With pure=True, selection is dg.Priority(players), dg.MostProfitable(), for two "
            "players dg.LogitSelection(['favours[player]']), or left out for each pure equilibrium "
            "equally often. Other rules need pure=False."
        )


def _rule(game: CompleteInformationGame, market: Market) -> Rule:
    always = game.draws_given and game.draws is not None
    sizes = game.nodes, game.draws or simulator.DRAWS, always
    if isinstance(game.selection, Priority):
        return Rule("priority", game.selection.ranks(market.players), *sizes)
    if _is_by_shares(game.selection):
        if len(market.players) != 2:
            raise DataError(
                "With pure=True, a LogitSelection needs two players. Use dg.Priority(players), or "
                "assume no rule with dg.confidence_set."
            )
        return Rule("shares", (), *sizes)
    return Rule("profit" if isinstance(game.selection, MostProfitable) else "equal", (), *sizes)


def _gains_by_profile(
    game: CompleteInformationGame, market: Market
) -> Float[Array, "players situations"]:
    table = game.payoff.table(market)
    own = (jnp.moveaxis(table[..., i], i, 0) for i in range(len(market.players)))
    return jnp.stack([(each[1] - each[0]).ravel() for each in own])


def problem_of(game: Any, market: Market) -> Problem:
    """One market's game."""
    gains = game.payoff.gains_by_count(market)
    counted, effects, weights = gains is not None, jnp.zeros(1), jnp.ones(1)
    gains = gains if counted else _gains_by_profile(game, market)
    rule, normal = _rule(game, market), type(game.shock) is Normal and game.quadrature == "adaptive"
    closed = game.market_effect if normal and len(gains) == 2 and rule.kind != "profit" else None
    if game.market_effect is not None and closed is None:
        effects, weights = integration.rule_of(game, gains.mean(1), market.available)
    form = counted, counted and game.payoff.has_one_effect(), rule
    problem = Problem(gains, effects, weights, market.available, game.shock, *form, closed)
    if rule.kind != "shares":
        return problem
    return replaced(problem, shares=pairs.shares_under(game.selection, problem, market))


def _shapes(game: CompleteInformationGame, rows: Market) -> Problem:
    """A problem without its values, from one market or many."""
    first = jax.tree.map(lambda x: x[0], rows) if rows.actions.ndim > 1 else rows
    return problem_of(game, first)


def _outline(game: CompleteInformationGame, rows: Market) -> tuple[Problem, list[ModuleType]]:
    """The shapes of a market's problem, and the methods that it may need."""
    problem = jax.eval_shape(_shapes, game, rows)
    return problem, methods.possible(problem)


def has_nodes(game: CompleteInformationGame, markets: Markets) -> bool:
    """Whether a market effect is integrated out on nodes."""
    return _outline(game, markets.rows())[0].effects.shape[0] > 1


def block_size(game: CompleteInformationGame, rows: Market, every_profile: bool) -> int:
    """How many markets to work on at once."""
    problem, possible = _outline(game, rows)
    size, nodes = problem.size, problem.effects.shape[0]
    most = [CELLS // nodes]
    if simulator in possible and methods.serves(simulator, problem):
        most.append(simulator.WIDEST // (2**size * 4 * problem.rule.draws))
    if regions in possible:
        spread = 8 * nodes if problem.rule.kind == "profit" else 1
        most.append(REGIONS // (spread * regions.count(size, problem.counted, Rule("equal"))))
    if every_profile:
        most.append(PROFILES // min(2**size * nodes, max(methods.WIDEST, min(2**size, PROFILES))))
    return max(1, min(most))


def over(
    game: CompleteInformationGame,
    function: Callable[..., Array],
    rows: Market,
    every_profile: bool = False,
) -> Array:
    """`function(problem, who acted)` in each market."""

    def one(market: Market) -> Array:
        return function(problem_of(game, market), market.actions > 0)

    return blocks.map_rows(one, rows, block_size(game, rows, every_profile))


def log_likelihoods(
    game: CompleteInformationGame, function: Callable[..., Array], rows: Market
) -> Array:
    """The log of the probability `function(problem, who acted)` in each market."""

    def one(point: tuple[CompleteInformationGame, Market]) -> Float[Array, ""]:
        return log_of(function(problem_of(*point), point[1].actions > 0))

    # One reverse pass serves all parameters, so no slope of theirs is carried through the nodes.
    size = block_size(game, rows, function is methods.of_count)
    return blocks.map_rows(lambda row: custom_rules.by_gradient(one, (game, row)), rows, size)


def log_of(chances: Array) -> Array:
    """A floor keeps rounding, or a bounded distribution, from putting NaN in every derivative."""
    floor = jnp.finfo(chances.dtype).tiny ** 0.4
    return jnp.log(jnp.where(chances < floor, floor, chances))


def bounds(game: CompleteInformationGame, market: Market) -> Float[Array, "2 *profiles"]:
    """The probability that each profile is the only pure equilibrium, and that it is one."""
    problem = problem_of(game, market)
    upper = problem.upper() if problem.deviation is None else pairs.upper(problem)
    both = jnp.stack([methods.of_profiles(problem.under("only")), upper])
    return both.reshape(2, *(2,) * problem.size)


def event_bounds(game: Any, rows: Market) -> Float[Array, "markets 2 events"]:
    """Each event's least and greatest probability in each market."""

    def one(market: Market) -> Array:
        problem = problem_of(game, market)
        smooth = type(game.shock) in (Logistic, Normal) and game.quadrature == "adaptive"
        if smooth and len(problem.effects) > 1:
            rule = problem.effects, problem.weights
            effects, weights = integration.shortened(rule, game.market_effect, problem.size)
            problem = replaced(problem, effects=effects, weights=weights)
        return events.bounds(problem)

    size = max(block_size(game, rows, False) // 8, 1)  # they come with all their slopes
    return blocks.map_rows(one, rows, size)


def without_equilibrium(game: CompleteInformationGame, market: Market) -> Float[Array, ""]:
    """The probability that the market has no pure equilibrium."""
    return methods.without_equilibrium(problem_of(game, market))


def draw(
    game: CompleteInformationGame, market: Market, key: PRNGKeyArray
) -> Int[Array, " players"]:
    """One draw of the actions."""
    deviation = jnp.zeros(()) if game.market_effect is None else game.market_effect
    return draws.actions(problem_of(game, market), deviation, key)


def equilibria(game: CompleteInformationGame, market: Market) -> Equilibria:
    """The pure equilibria when every shock is 0, with a slot for each profile."""
    size = len(market.players)
    limits.require_within("players", size, MOST_LISTED, "List the equilibria of a smaller game.")
    acts, ways = draws.listed(problem_of(game, market), jnp.zeros(size))
    order = jnp.argsort(-ways)
    strategies = jax.nn.one_hot(1 * acts[order], 2) * ways[order][:, None, None]
    return Equilibria(strategies, ways[order] > 0, jnp.bool_(True))


def check(game: CompleteInformationGame, markets: Markets) -> None:
    """Refuse markets for which no method could serve."""
    if markets.n_actions != 2:
        raise DataError(
            f"pure=True needs two actions, and these markets have {markets.n_actions}. Recode the "
            "action as 0 and 1: I(stores > 0) on the left of a formula does that."
        )
    limits.require_within("players", markets.n_players, MOST_PLAYERS, "Pool the small ones.")
    counted = jax.eval_shape(game.payoff.gains_by_count, markets.market(0)) is not None
    _rule(game, markets.market(0))  # a priority checks its players
    if not counted and markets.n_players > simulator.MOST_PLAYERS:
        raise DataError(
            f"{markets.n_players} players are too many for this payoff. {_LIMITS} Use "
            "LinearPayoff with rivals='count' or 'log', give your own payoff a method "
            "gains_by_count(market), or pool the small players."
        )


def require_bounds(game: CompleteInformationGame, markets: Markets, negative: bool) -> None:
    """Refuse a game that some effects within their bounds would leave without exact bounds."""
    problem, possible = _outline(game, markets.rows())
    limits.require_within("players", problem.size, MOST_LISTED, "Pool the small ones.")
    exact = all(method is not simulator and methods.serves(method, problem) for method in possible)
    if not (exact or (negative and problem.counted)):
        raise DataError(
            "Bounds on sets of profiles are exact for up to 6 players at any signs, 5 if effects "
            "depend on who the rival is, and 10 with one shared effect. With more, let the count "
            "of rivals lower every payoff: bounds={name: (None, 0.0)} for each effect."
        )


@compiled
def _count_unserved(game: CompleteInformationGame, rows: Market) -> Int[Array, ""]:
    def unserved(market: Market) -> Array:
        problem = problem_of(game, market)
        marks = methods.needed(problem).items()
        return jnp.any(
            jnp.array([own & (not methods.serves(each, problem)) for each, own in marks])
        )

    return blocks.map_rows(unserved, rows).sum()


def require_served(game: CompleteInformationGame, markets: Markets) -> None:
    """Refuse parameters whose signs need a method that cannot take so many players."""
    if is_concrete(count := _count_unserved(game, markets.rows())) and count:
        raise DataError(
            f"In {count} markets, {markets.n_players} players are too many for the signs of these "
            f"effects. {_LIMITS} {_REMEDY}"
        )


def diagnose(game: CompleteInformationGame, markets: Markets) -> dict[str, Array]:
    """The numbers behind `NOTES`, and the markets in which the number who act may not be unique."""

    def each(problem: Problem, acts: Array) -> Array:
        # Given what was played, so that no list of profiles is needed. The mean is the same.
        alone, played = (methods.of_profile(x, acts) for x in (problem.under("only"), problem))
        several = jnp.clip(1 - jnp.exp(log_of(alone) - log_of(played)), 0.0, 1.0)
        unsettled = ~methods.signs(problem)[0]
        return jnp.stack([several, methods.without_equilibrium(problem), unsettled])

    several, none, unsettled = over(game, each, markets.rows()).T
    share = markets.mass / markets.mass.sum()
    found = {"several_equilibria": share @ several, "no_pure_equilibrium": share @ none}
    found["several_counts"] = markets.occurrences @ unsettled
    if not (has_nodes(game, markets) or isinstance(game.selection, MostProfitable)):
        return found
    drawn = simulated(game, markets)  # those are for `review` to check
    exact = True if drawn is None else ~drawn
    return found | integration.check(game, integration.doubled(game), markets, exact)


def simulated(game: CompleteInformationGame, markets: Markets) -> Bool[Array, " markets"] | None:
    """Which markets are simulated, in a game where some could be."""
    problem, possible = _outline(game, markets.rows())
    if simulator not in possible or not methods.serves(simulator, problem):
        return None
    return over(game, lambda problem, _: methods.needed(problem)[simulator], markets.rows())


def _shift(game: CompleteInformationGame, markets: Markets, fit: Fit) -> Float[Array, ""]:
    """The largest move of an estimate under a finer simulator, in standard errors: one Newton step
    on the change in the log-likelihood."""
    finer = replaced(integration.doubled(game), draws=4 * (game.draws or simulator.DRAWS))

    def change(vector: Array) -> Float[Array, ""]:
        new, old = (
            x.with_vector(vector).block_log_likelihoods(markets.rows()) for x in (finer, game)
        )
        return markets.mass @ (new - old)

    covariance = fit.influence.T @ (markets.counts[:, None] * fit.influence)
    moves = covariance @ jax.grad(change)(jnp.asarray(game.param_vector()))
    return jnp.max(jnp.abs(moves) / linear.diagonal_scale(covariance))


def review(game: CompleteInformationGame, markets: Markets, fit: Fit) -> dict[str, Array]:
    """The simulator's error, and whether a failure may be due to a change of method."""
    problem, possible = _outline(game, markets.rows())
    limited = not all(methods.serves(method, problem) for method in possible)
    stuck = jnp.isin(fit.status, np.array([Status.STALLED, Status.UNSOLVED, Status.TOO_MANY_STEPS]))
    found = {"beyond_limits": limited & stuck}
    if (drawn := simulated(game, markets)) is None:
        return found
    wanted = drawn.any() & (fit.status == Status.CONVERGED)
    shift = only_if(
        wanted, lambda: _shift(*without_derivatives((game, markets, fit))), jnp.zeros(())
    )
    stepped = stuck & (len(possible) > 1)
    return found | dict(
        simulation_shift=shift, coarse_simulation=shift > NOISY, met_simulator=stepped
    )
