"""One draw of a market's shocks, and of the pure equilibrium that is then played."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from diffgames.games.complete.pure.problem import Problem, every_profile, places_of

Each = Float[Array, " players"]
Listed = tuple[Bool[Array, "listed players"], Float[Array, " listed"]]

MOST_TRIES = 10_000


def _by_number(wants: Bool[Array, "players rivals"], ranks: Int[Array, " players"]) -> Listed:
    """For each number of entrants, the equilibrium that the ranking prefers, and how many exist."""
    stays, joins = jnp.pad(wants, ((0, 0), (1, 0))).T, jnp.pad(wants, ((0, 0), (0, 1))).T
    marginal = stays & ~joins
    room, rivals = jnp.arange(len(stays)) - joins.sum(1), marginal.sum(1)
    possible = jnp.all(stays | ~joins, axis=1) & (room >= 0) & (room <= rivals)
    ahead = jnp.sum(marginal[:, None] & (ranks[None] < ranks[:, None])[None], axis=2)
    ways = jnp.exp(gammaln(rivals + 1.0) - gammaln(room + 1.0) - gammaln(rivals - room + 1.0))
    return joins | (marginal & (ahead < room[:, None])), jnp.where(possible, ways, 0.0)


def listed(problem: Problem, costs: Each) -> Listed:
    """Every profile, and 1 for those that are equilibria when acting costs this much."""
    acts, players = every_profile(problem.size), np.arange(problem.size)[None]
    wants = _wants(problem, costs)[players, problem.situations()]
    return jnp.asarray(acts), 1.0 * jnp.all(wants == acts, axis=1)


def _wants(problem: Problem, costs: Each) -> Bool[Array, "players situations"]:
    return problem.available[:, None] & (problem.gains > costs[:, None])


def _attempt(problem: Problem, deviation: Array, key: PRNGKeyArray) -> Int[Array, " players"]:
    for_shocks, for_effect, for_ranks, for_play = jax.random.split(key, 4)
    costs = problem.quantiles(jax.random.uniform(for_shocks, (problem.size,)))
    costs -= deviation * jax.random.normal(for_effect)
    if problem.rule.kind == "priority":
        ranks = jnp.array(problem.rule.ranks)
    elif problem.rule.kind == "profit":
        ranks = places_of(costs - problem.gains[:, 0])
    else:
        ranks = jax.random.permutation(for_ranks, problem.size)
    short = problem.counted and problem.shares is None
    acts, ways = _by_number(_wants(problem, costs), ranks) if short else listed(problem, costs)
    if problem.shares is not None:
        ways = jnp.where(ways.sum() > 1, ways * problem.shares, ways)
    for ranked in acts.T[jnp.argsort(ranks)] if problem.rule.kind in ("priority", "profit") else ():
        ways = jnp.where(jnp.any(ranked & (ways > 0)), ranked * ways, ways)
    played = acts[jax.random.categorical(for_play, jnp.log(ways))].astype(jnp.int32)
    return jnp.where(jnp.any(ways > 0), played, -1)


def actions(problem: Problem, deviation: Array, key: PRNGKeyArray) -> Int[Array, " players"]:
    """Shocks without a pure equilibrium are drawn again. It is -1 if that never ends."""

    def again(state: tuple[Array, Array]) -> tuple[Array, Array]:
        return _attempt(problem, deviation, jax.random.fold_in(key, state[1])), state[1] + 1

    def unfinished(state: tuple[Array, Array]) -> Bool[Array, ""]:
        return finite & (state[0][0] < 0) & (state[1] < MOST_TRIES)

    finite = jnp.isfinite(problem.gains.sum() + deviation + problem.shock.param_vector().sum())
    none = jnp.full(problem.size, -1, jnp.int32)
    return jax.lax.while_loop(unfinished, again, (none, jnp.int32(0)))[0]
