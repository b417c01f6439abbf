"""Ways to a Markov perfect equilibrium. None has derivatives."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from diffgames.equilibria import listing, search
from diffgames.equilibria.markov.problem import Gains, Lifted, Markov
from diffgames.equilibria.systems import Krylov
from diffgames.numerics import blocks, krylov

MOST_REPLIES, MOST_STEPS = 2000, 500
NEAR = 1e-4  # the gap in probabilities at which slow replies hand over to Newton's steps
# A stride stays on its branch if no probability moves far and each step is a fraction of the last.
FARTHEST, CONTRACTION = 0.25, 0.4
SHORTEST = 1e-4  # a stride that must be shorter has met the end of its branch
SOLVED = {64: 1e-7, 32: 1e-3}  # a last step, after which the error is of the order of its square


class Reached(NamedTuple):
    """An equilibrium, or NaN if the branch ended after only this `share` of the way."""

    gains: Gains
    share: Float[Array, ""]


def slow_replies(problem: Markov) -> Gains:
    """Nearly the equilibrium to which damped best replies lead from even odds."""
    problem = jax.lax.stop_gradient(problem)
    free = dataclasses.replace(problem, available=jnp.ones_like(problem.available))

    def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
        acting, _, last, share, rounds = state
        gains = free.gains_of(acting)
        reply = problem.reply(gains, problem.inverse(gains))
        gap = free.acting(reply) - acting
        overshot = jnp.sum(gap * last) < -0.5 * jnp.sum(last**2)
        share = jnp.where(overshot & (rounds > 0), jnp.maximum(share / 2, 0.02), share)
        return acting + share * gap, reply, gap, share, rounds + 1

    def unfinished(state: tuple[Array, ...]) -> Array:
        return (jnp.abs(state[2]).max() > NEAR) & (state[4] < MOST_REPLIES)

    points, last, deciders = problem.shape
    none = jnp.zeros((points * last, deciders, problem.n_actions - 1), problem.flows.dtype)
    odds = (problem.allowed / problem.allowed.sum(3, keepdims=True))[..., 1:]
    even = jnp.asarray(np.repeat(odds, points, 0), none.dtype)
    first: tuple[Array, ...] = even, none, even, jnp.full((), 0.5, none.dtype), jnp.int32(0)
    return jax.lax.while_loop(unfinished, advance, first)[1]


class _Path(NamedTuple):
    share: Float[Array, ""]  # of the way, up to which the branch is known
    known: Gains
    stride: Float[Array, ""]
    trial: Gains
    last: Float[Array, ""]  # how far the last step moved a probability
    offset: Lifted
    steps: Int[Array, ""]


def follow(origin: Markov, gains: Gains, target: Markov) -> Reached:
    """Follow an equilibrium along the line between two games, by Newton's steps.

    The `gains` need only be near one: what they miss it by fades on the way. It may be unstable.
    """
    origin, gains, target = jax.lax.stop_gradient((origin, gains, target))
    solved = SOLVED[jnp.finfo(gains.dtype).bits]

    def advance(path: _Path) -> _Path:
        first = path.steps == 0
        aim = jnp.where(first, 0.0, jnp.minimum(path.share + path.stride, 1.0))
        problem = jax.tree.map(lambda old, new: new + (1 - aim) * (old - new), origin, target)
        inverse = problem.inverse(path.trial)
        point = problem.lifted(path.trial, inverse)
        image, along = jax.linearize(lambda x: problem.step(x, inverse), point)
        offset = jnp.where(first, point - image, path.offset)
        miss = jnp.where(first, 0.0, image + (1 - aim) * offset - point)
        step = krylov.least_residual(lambda x: x - along(x), miss, 100 * solved)[..., :-1]
        trial = path.trial + step
        moved, gone = (
            jnp.abs(problem.acting(trial) - problem.acting(x)).max()
            for x in (path.trial, path.known)
        )
        sound = (gone <= FARTHEST) & (moved <= jnp.maximum(CONTRACTION * path.last, solved))
        enough = jnp.where(aim == 1, solved, 1e-2)
        arrived = sound & (jnp.abs(step) <= enough * (1 + jnp.abs(trial))).all()
        # The longest stride that would have kept within `FARTHEST`, with some room.
        fitting = (aim - path.share) * 0.8 * FARTHEST / jnp.where(gone > 0, gone, 0.0)
        shorter = jnp.fmin(jnp.maximum(fitting, path.stride / 16), (aim - path.share) / 2)
        longer = jnp.where(first, 1.0, jnp.minimum(fitting, 2 * path.stride))
        return _Path(
            share=jnp.where(arrived, aim, path.share),
            known=jnp.where(arrived, trial, path.known),
            stride=jnp.where(arrived, longer, jnp.where(sound, path.stride, shorter)),
            trial=jnp.where(sound, trial, path.known),
            last=jnp.where(sound & ~arrived, moved, jnp.inf),
            offset=offset,
            steps=path.steps + 1,
        )

    def unfinished(path: _Path) -> Array:
        going = (path.stride > SHORTEST) & jnp.isfinite(path.offset).all()
        return going & (path.share < 1) & (path.steps < MOST_STEPS)

    zero = jnp.zeros((), gains.dtype)
    none = jnp.zeros_like(gains, shape=(*gains.shape[:2], gains.shape[2] + 1))
    start = _Path(zero, gains, zero + 1, gains, zero + jnp.inf, none, jnp.int32(0))
    end = jax.lax.while_loop(unfinished, advance, start)
    return Reached(jnp.where(end.share == 1, end.known, jnp.nan), end.share)


def is_stable(problem: Markov, gains: Gains) -> Bool[Array, ""]:
    """Whether slow best replies return to this equilibrium."""
    problem, gains = jax.lax.stop_gradient((problem, gains))
    inverse = problem.inverse(gains)
    return Krylov.at(lambda x: problem.reply(x, inverse), gains)[1].is_stable()


def all_found(
    problem: Markov, played: Gains, starts: int
) -> tuple[Float[Array, "slots states deciders acting"], Bool[Array, " slots"]]:
    """The distinct equilibria that are reached from the one `played`, from scattered gains, and
    from halfway between any two of those.

    They come in the order of the first player's gain in the first state.
    """
    points, _, size = problem.shape
    last = np.tile(problem.seating.last[:, :size, None], (points, 1, 1))
    own = 1.0 * (last == np.arange(1, problem.n_actions)) - (last == 0)
    # A start favours some players, makes some of them persist, and adds noise by state.
    random = np.random.default_rng(0)
    levels, habits = random.normal(size=(2, starts, 1, *own.shape[1:]))
    noise = random.normal(size=(starts, *own.shape)) * random.uniform(size=(starts, 1, 1, 1))
    scatter = jnp.asarray(levels + np.abs(habits) * own + noise, played.dtype)
    tried = jnp.concatenate([played[None], scatter])
    slots = min(search.SLOTS, len(tried))
    # An equilibrium that few starts reach often lies between two others.
    pairs = np.transpose(np.triu_indices(slots, 1))

    def reach(gains: Gains) -> Gains:
        return follow(problem, gains, problem).gains

    def distinct(ends: Array) -> tuple[Array, Array]:
        flat = ends.reshape(len(ends), -1)
        gains, found = listing.distinct(flat, jnp.isfinite(flat).all(1), slots, 1e-4)
        return gains.reshape(-1, *ends.shape[1:]), found

    gains, found = distinct(ends := blocks.map_tasks(reach, tried))
    between = jnp.where(found[pairs].all(1)[:, None, None, None], gains[pairs].mean(1), jnp.nan)
    return distinct(jnp.concatenate([ends, blocks.map_tasks(reach, between)]))
