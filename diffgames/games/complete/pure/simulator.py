"""Smooth simulated probabilities, for games with too many regions to list.

A profile's probability of being an equilibrium is exact. Only the share of that in which it is
played is simulated, from shocks at which it is one, so a rare profile is as precise as any. A draw
blurs each best reply near its threshold, less so the more draws there are. The number of other
equilibria is then smooth. Shares step between its whole values along a curve that is symmetric
about the middle, which cancels the blur's first-order bias where one equilibrium comes or goes.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Bool, Float

from diffgames.games import drawn
from diffgames.games.complete.pure.problem import Acts, Problem, every_profile
from diffgames.numerics import blocks
from diffgames.parameters import replaced

MOST_PLAYERS = 10
DRAWS, SHARPNESS = drawn.DRAWS, 8  # the blur is a logistic's of this inverse scale, at those draws
WIDEST = 2**18  # profiles times draws that are worked on at once
TINY = 1e-30  # whose cube is still a number

Each = Float[Array, "players draws"]
Held = Float[Array, "profiles draws"]  # how far each profile is an equilibrium


def _sharpness(problem: Problem) -> int:
    return max(2, round(SHARPNESS * math.sqrt(min(problem.rule.draws / DRAWS, 16))))


def _equilibria(problem: Problem, acting: Float[Array, "players situations draws"]) -> Held:
    replies, size = [jnp.stack([1 - own, own]) for own in jnp.unstack(acting)], problem.size
    if not problem.counted:
        each = (jnp.moveaxis(own.reshape(*(2,) * size, -1), 0, i) for i, own in enumerate(replies))
        return functools.reduce(jnp.multiply, each).reshape(2**size, -1)
    # A half's product depends on the other half only through the number of entrants.
    profiles, draws, found = every_profile(size), acting.shape[-1], jnp.ones((1, 1))
    for half in (slice(size // 2), slice(size // 2, None)):
        product = jnp.ones((1, size + 1, draws))
        for out, within in replies[half]:
            own = jnp.stack([jnp.vstack([out, out[:1]]), jnp.vstack([within[:1], within])])
            product = (product[:, None] * own[None]).reshape(-1, size + 1, draws)
        places = profiles[:, half] @ 2 ** np.arange(len(replies[half]))[::-1]
        found = found * product.reshape(-1, draws)[places * (size + 1) + profiles.sum(1)]
    return found


def _some(number: Array) -> Array:
    """1 for a whole number above 0."""
    part = jnp.clip(number, 0.0, 1.0)
    return part**3 * (10 + part * (6 * part - 15))


def _by_lot(others: Array) -> Array:
    """1 / (1 + others) for a whole number."""
    whole = jnp.floor(jnp.maximum(others, 0.0))
    return (1 - _some(others - whole) / (2 + whole)) / (1 + whole)


def _ahead_in_profit(problem: Problem, held: Held, acts: Array, costs: Each) -> Array:
    """How many equilibria have an entrant more, whose profit tops that of all others who differ."""
    profits = problem.gains[:, :1] - costs
    above = jax.nn.sigmoid(2 * _sharpness(problem) * (profits[:, None] - profits[None]))

    def led_by(leader: tuple[Bool[Array, " players"], Each]) -> Float[Array, " draws"]:
        found = held
        for leads, outranked, acted in zip(
            leader[0], leader[1][:, None], acts[:, None], strict=True
        ):
            if_out = jnp.where(leads, 0.0, jnp.where(acted, outranked, 1.0))
            if_in = jnp.where(leads, 1.0 - acted, jnp.where(acted, 1.0, outranked))
            out, within = jnp.split(found, 2)
            found = if_out * out + if_in * within
        return found[0]

    return jax.lax.map(led_by, (np.eye(problem.size, dtype=bool), above)).sum(0)


def _shares(
    problem: Problem, own: Bool[Array, "profiles draws"], points: Each
) -> tuple[Array, Array]:
    """Each draw's share for its `own` profile, and the probability that this is an equilibrium at
    the draw's market effect, which `problem.effects` holds."""
    profiles, power, chosen = every_profile(problem.size), _sharpness(problem), 1.0 * own
    acts = profiles.T @ chosen > 0
    faced = (problem.situations().T @ chosen)[:, None] == np.arange(problem.gains.shape[1])[
        None, :, None
    ]
    wants = problem.prefers(np.ones(problem.size, bool), problem.gains)
    best = jnp.where(acts[:, None], wants, 1 - wants)
    holds = jnp.sum(best * faced, axis=1)
    keeps = jnp.minimum(best / (holds[:, None] + TINY), 1.0)
    # The draws give up the variance that the blur adds.
    odds = jnp.exp(jnp.clip(math.sqrt(power**2 - 1) * jnp.log(points / (1 - points)), -60, 60))
    kept = keeps**power / (keeps**power + (1 - keeps) ** power * odds[:, None])
    held = _equilibria(problem, jnp.where(acts[:, None], kept, 1 - kept))
    if problem.rule.kind == "profit":
        tails = jnp.clip(points * holds, 1e-7, 1 - 1e-7)
        costs = problem.quantiles(jnp.where(acts, tails, 1 - tails))
        others = _ahead_in_profit(problem, held, acts, costs)
    elif problem.rule.kind == "priority":
        scores = profiles @ 0.5 ** np.array(problem.rule.ranks)
        others = jnp.where(scores[:, None] > (scores @ chosen)[None], held, 0.0).sum(0)
    else:
        others = jnp.where(own, 0.0, held).sum(0)
    share = _by_lot(others) if problem.rule.kind == "equal" else 1 - _some(others)
    return share, functools.reduce(jnp.multiply, jnp.unstack(holds))


def _played(
    problem: Problem, places: Array, each: int, seed: Array | int = 0
) -> Float[Array, " chosen"]:
    """The probability of the profiles at these places, from so many draws for each."""
    holds = problem.upper_at_nodes()[places] * problem.weights[None]
    upper, size = holds.sum(1), len(places) * each
    scramble = jax.random.bits(jax.random.key(seed), (1, problem.size + 1), jnp.uint32)
    points = (((drawn.sobol(problem.size + 1, size).T ^ scramble) >> 9).astype(float) + 0.5) / 2**23
    # The market effect is drawn from a normal distribution with its moments where the profile
    # holds, and reweighted to its true distribution there.
    mean = holds @ problem.effects / (upper + TINY)
    variance = jnp.sum(holds * (problem.effects[None] - mean[:, None]) ** 2, 1) / (upper + TINY)
    normal = ndtri(points[:, 0])
    effects = mean.repeat(each) + jnp.sqrt(variance + 1e-6).repeat(each) * normal
    odds = jnp.exp((normal**2 - effects**2 / (problem.weights @ problem.effects**2 + 1e-6)) / 2)

    @jax.checkpoint
    def shares(block: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        own = np.arange(2**problem.size)[:, None] == block[0][None]
        given = replaced(problem, effects=block[1]) if len(problem.effects) > 1 else problem
        return _shares(given, own, block[2].T)

    draws = places.repeat(each), effects, points[:, 1:]
    found, likely = blocks.map_blocks(shares, draws, WIDEST >> problem.size)
    weights = (odds * likely + TINY).reshape(-1, each)
    found = jnp.sum(weights * found.reshape(-1, each), axis=1) / weights.sum(1)
    # Half a draw's worth keeps a profile possible that no draw plays.
    return upper * (found + (1 - found) ** 8 / (2 * problem.rule.draws))


def _of_all(problem: Problem, fewest: int, seed: Array | int = 0) -> Float[Array, " profiles"]:
    each = max(4 * problem.rule.draws >> problem.size, fewest)
    return _played(problem, jnp.arange(2**problem.size), each, seed)


def given_one(problem: Problem, acts: Acts) -> Float[Array, ""]:
    """The probability of one profile, given that a pure equilibrium exists.

    Each profile has its own draws, so that their errors cancel over the markets. Those of a sum
    cancel too, so it needs few for each profile.
    """
    place = jnp.asarray(acts) @ 2 ** np.arange(problem.size, dtype=np.int32)[::-1]
    exists = _of_all(problem.under("equal"), 1, place).sum()
    return _played(problem, place[None], problem.rule.draws, place)[0] / exists


def _closely(problem: Problem) -> Float[Array, " profiles"]:
    return _of_all(
        problem, max(problem.rule.draws // 32, 16 * problem.rule.draws >> problem.size, 1)
    )


def of_profiles(problem: Problem) -> Float[Array, " profiles"]:
    """The probability of every profile."""
    found = _closely(problem)
    if problem.rule.kind == "only":
        return found
    exists = found.sum() if problem.rule.kind == "equal" else 1 - without_equilibrium(problem)
    return found * jnp.minimum(exists, 1.0) / found.sum()


def without_equilibrium(problem: Problem) -> Float[Array, ""]:
    """The probability that no pure equilibrium exists. Shares by lot give it with least noise."""
    return jnp.maximum(1 - _closely(problem.under("equal")).sum(), 0.0)
