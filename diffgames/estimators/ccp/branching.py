"""Whether the fitted equilibrium can be told from one at which equilibria branch or end.

There the Jacobian of best replies has an eigenvalue of 1, and the implicit function theorem fails.
Nearby, another branch fits about as well with other parameters, though this one's curvature looks
ordinary. So the test is of the distance from 1 to the nearest eigenvalue.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from diffgames.arrays import put, xp
from diffgames.data import Markets
from diffgames.estimators.unknowns import Unknowns
from diffgames.games.notes import Note
from diffgames.games.pools import Gains, Pools, Problem
from diffgames.numerics import Status, driver, krylov, lapack, linear, without_derivatives
from diffgames.parameters import replaced
from diffgames.results import Fit

if TYPE_CHECKING:
    from diffgames.games.dynamic.game import DynamicGame

NEAR = 0.3  # a greater distance is never in doubt, as the delta method does not reach so far
# A lesser one must be so many of its standard errors. A fit that passes by chance has strayed far
# from the truth, so the test must seldom let one through.
CLEAR = 2.5
# Within this distance a fit that passes narrowly has most likely strayed. Given that it passed by
# a gap of g errors, the truncated normal's interval is about 2 / g times as wide as Wald's.
CLOSE, AMPLE = 0.12, 2.0
MOST_IN_DOUBT = 0.2  # the share of the markets whose kinds may fail that test
STEP = 0.02  # of the differences, in standard errors
# So many products show whether the distance is near. Its differences need all, or they are noise.
ROUGH, SQUARINGS = 24, 12

BRANCHING = Note(
    "The parameters are weakly identified, and have no standard errors: the data cannot tell the "
    "fitted equilibrium from one at which equilibria branch, so another branch may fit as well. "
    "dg.profile_intervals(dg.EfficientPseudoLikelihood(game), markets) gives the values that the "
    "data allow. Or use more markets.",
    when="near_branching",
    fails=Status.WEAKLY_IDENTIFIED,
)
WIDENED = Note(
    "The fitted equilibrium is only just told from one at which equilibria branch, so the standard "
    "errors are widened {widening} times. dg.profile_intervals may give narrower intervals.",
    when="widened",
)


def checked(fit: Fit, unknowns: Unknowns, markets: Markets) -> Fit:
    """The fit with this check, where the game of the `unknowns` follows its equilibrium."""
    free = unknowns.places[: len(unknowns.places) - len(unknowns.game.staged_names())]
    if markets.n_players == 1 or not len(free):
        return fit
    frozen, markets = without_derivatives((fit, markets))
    pools, fitted, mass = driver.run(_fitted, frozen.game, markets)
    covariance = xp.nan_to_num(frozen.covariance[free][:, free])
    scale = linear.diagonal_scale(covariance)
    sizes, axes = lapack.eigh(covariance / xp.outer(scale, scale))
    steps = xp.pad(STEP * scale[:, None] * axes * xp.sqrt(xp.abs(sizes))[None], ((0, 0), (2, 0)))

    # One loop takes the estimate roughly, then finely, then each step, so it compiles once.
    def advance(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        k, distance, variance = state
        game = frozen.game.with_vector(
            put(frozen.estimates, free, frozen.estimates[free] + steps[:, k])
        )
        gains = driver.branch(k <= 1, lambda: fitted, lambda: driver.run(_followed, game, pools))
        found = driver.run(
            _distances, game, pools, gains, xp.where(k == 0, ROUGH, krylov.MOST_KEPT)
        )
        distance = xp.where(k <= 1, found, distance)
        return k + 1, distance, variance + ((found - distance) / STEP) ** 2

    def share(kinds: Array) -> Array:
        return mass @ kinds / mass.sum()

    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        near = share(state[1] < NEAR) > MOST_IN_DOUBT
        return frozen.converged & near & (state[0] <= len(free) + 1)

    zeros = xp.zeros(pools.n_kinds)
    _, distance, variance = driver.loop(unfinished, advance, (xp.int32(0), zeros, zeros))
    # A step that has no equilibrium gives NaN, and shows that this one ends there.
    doubtful = (distance < NEAR) & ~(distance**2 > CLEAR**2 * variance)
    near = frozen.converged & (share(doubtful) > MOST_IN_DOUBT)
    gap = distance / xp.sqrt(variance) - CLEAR
    factors = xp.where((distance < CLOSE) & (gap > 0), xp.maximum(AMPLE / gap, 1.0), 1.0)
    # The least factor that is enough for all but that share of the markets.
    order = xp.argsort(-factors)
    past = xp.cumsum(mass[order]) > MOST_IN_DOUBT * mass.sum()
    factor = xp.where(frozen.converged & ~near, factors[order][xp.argmax(past)], 1.0)
    scales = put(xp.ones(len(fit.names)), free, factor)
    return replaced(
        fit,
        covariance=fit.covariance * xp.outer(scales, scales),
        diagnostics=fit.diagnostics
        | {"near_branching": near, "widening": factor, "widened": factor > 1}
        | {"branching_in_reach": share(~(distance >= NEAR)) > 0},
        notes=(*fit.notes, BRANCHING, WIDENED),
    )


def _fitted(game: DynamicGame, markets: Markets) -> tuple[Pools, Gains, Float[Array, " kinds"]]:
    pools, mass = game.played_kinds(markets)
    return pools, pools.map(game.with_types_seen().anchored_gains), mass


def _followed(game: DynamicGame, pools: Pools) -> Gains:
    game = game.with_types_seen()
    return pools.map(lambda market: game.pool_equilibrium(market).gains)


def _distances(
    game: DynamicGame, pools: Pools, gains: Gains, products: Int[Array, ""]
) -> Float[Array, " kinds"]:
    game = game.with_types_seen()
    return pools.map(lambda market, own: _distance(game.pool_problem(market), own, products), gains)


def _distance(problem: Problem, gains: Gains, products: Int[Array, ""]) -> Float[Array, ""]:
    """From 1 to the nearest eigenvalue, by Gelfand's formula on the inverse."""
    inverse = problem.inverse(gains)
    _, along = jax.linearize(lambda x: problem.reply(x, inverse), gains)
    jacobian = krylov.compressed(along, gains, products)

    def square(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        size = jnp.linalg.norm(power := state[0])
        return (power / size) @ (power / size), state[1] + jnp.log(size) * 0.5**k

    first = lapack.inverse(jnp.eye(len(jacobian)) - jacobian), jnp.zeros(())
    return jnp.exp(-jax.lax.fori_loop(0, SQUARINGS, square, first)[1])
