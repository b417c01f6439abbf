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
from diffgames.data import Market, Markets
from diffgames.estimators.unknowns import Unknowns
from diffgames.games.notes import Note
from diffgames.games.pools import Pools
from diffgames.numerics import Status, driver, krylov, lapack, linear, without_derivatives
from diffgames.parameters import replaced
from diffgames.results import Fit

if TYPE_CHECKING:
    from diffgames.games.dynamic.game import DynamicGame

NEAR = 0.3  # a greater distance is never in doubt, as the delta method does not reach so far
# A lesser one must be so many of its standard errors. A fit that passes by chance has strayed far
# from the truth, so the test must seldom let one through.
CLEAR = 2.5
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


def checked(fit: Fit, unknowns: Unknowns, markets: Markets) -> Fit:
    """The fit with this check, where the game of the `unknowns` follows its equilibrium."""
    free = unknowns.places[: len(unknowns.places) - len(unknowns.game.staged_names())]
    if markets.n_players == 1 or not len(free):
        return fit
    frozen, markets = without_derivatives((fit, markets))
    pools = driver.run(frozen.game.pools, markets.rows())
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
        found = driver.run(_distances, game, pools, xp.where(k == 0, ROUGH, krylov.MOST_KEPT))
        distance = xp.where(k <= 1, found, distance)
        return k + 1, distance, variance + ((found - distance) / STEP) ** 2

    def share(kinds: Array) -> Array:
        return markets.mass @ kinds[pools.kind] / markets.mass.sum()

    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        near = share(state[1] < NEAR) > MOST_IN_DOUBT
        return frozen.converged & near & (state[0] <= len(free) + 1)

    zeros = xp.zeros(pools.n_kinds)
    _, distance, variance = driver.loop(unfinished, advance, (xp.int32(0), zeros, zeros))
    # A step that has no equilibrium gives NaN, and shows that this one ends there.
    doubtful = (distance < NEAR) & ~(distance**2 > CLEAR**2 * variance)
    found = {"near_branching": frozen.converged & (share(doubtful) > MOST_IN_DOUBT)}
    return replaced(fit, diagnostics=fit.diagnostics | found, notes=(*fit.notes, BRANCHING))


def _distances(game: DynamicGame, pools: Pools, products: Int[Array, ""]) -> Float[Array, " kinds"]:
    return pools.map(lambda market: _distance(game, market, products))


def _distance(game: DynamicGame, market: Market, products: Int[Array, ""]) -> Float[Array, ""]:
    """From 1 to the nearest eigenvalue, by Gelfand's formula on the inverse."""
    problem, gains = game.pool_problem(market), game.pool_equilibrium(market).gains
    inverse = problem.inverse(gains)
    _, along = jax.linearize(lambda x: problem.reply(x, inverse), gains)
    jacobian = krylov.compressed(along, gains, products)

    def square(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        size = jnp.linalg.norm(power := state[0])
        return (power / size) @ (power / size), state[1] + jnp.log(size) * 0.5**k

    first = lapack.inverse(jnp.eye(len(jacobian)) - jacobian), jnp.zeros(())
    return jnp.exp(-jax.lax.fori_loop(0, SQUARINGS, square, first)[1])
