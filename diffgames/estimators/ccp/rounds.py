"""Rounds that take the gains a step nearer an equilibrium, and the parameters to an optimum.

NPL's step is a best reply (Aguirregabiria and Mira, 2007), and EPL's is Newton's (Dearing and
Blevins, 2025). Both are taken as functions of the parameters.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from diffgames.arrays import xp
from diffgames.equilibria.systems import Dense
from diffgames.estimators.ccp.cells import Cells, Expansion, ProblemAt, Slopes
from diffgames.games.pools import Gains
from diffgames.numerics import (
    Local,
    Optimum,
    Status,
    boxes,
    driver,
    krylov,
    linear,
    minimise,
    without_derivatives,
)
from diffgames.numerics.objectives import Params

MOST_ROUNDS = 500
SETTLED = {64: 1e-9, 32: 1e-4}
# What is left of a linear system's residual after a round. The next round goes on from there.
INEXACT = 1e-2


def _expanded(function: Callable[[Params], Gains], params: Params) -> Expansion:
    gains, along = jax.linearize(function, params)
    return Expansion(gains, jax.vmap(along)(jnp.eye(len(params), dtype=params.dtype)))


def unmoving(cells: Cells, gains: Gains, params: Params) -> Expansion:
    """The gains with slopes of 0, as a first guess."""
    shapes = ((len(params), *gains.shape[:-1], x) for x in (gains.shape[-1], cells.pools.lifted))
    return Expansion(gains, *(xp.zeros(shape, gains.dtype) for shape in shapes))


def best_reply(cells: Cells, params: Params, gains: Gains) -> Expansion:
    """The gains if everyone else, and each player itself in later periods, plays as before."""

    def of_kind(problem_at: ProblemAt, gains: Gains) -> Expansion:
        inverse = problem_at(params).inverse(gains)
        return _expanded(lambda params: problem_at(params).reply(gains, inverse), params)

    return cells.map(of_kind, gains).swapped()


def newton_step(cells: Cells, params: Params, last: Expansion) -> Expansion:
    """One Newton step to an equilibrium. The `last` slopes are a guess, which saves products."""

    def of_kind(problem_at: ProblemAt, gains: Gains, *guesses: Slopes) -> Expansion:
        problem = problem_at(params)
        point = problem.lifted(gains, inverse := problem.inverse(gains))
        image, along = jax.linearize(lambda point: problem.step(point, inverse), point)
        direct = _expanded(lambda params: problem_at(params).step(point, inverse), params).slopes

        def solved(right: Gains, guess: Gains) -> Gains:
            miss = right - guess + along(guess)
            return guess + krylov.least_residual(lambda x: x - along(x), miss, INEXACT)

        rights = jnp.concatenate([(image - point)[None], direct])
        guess = jnp.concatenate([0 * point[None], jnp.concatenate(guesses, axis=-1)])
        found, others = jnp.split(jax.vmap(solved)(rights, guess), [gains.shape[-1]], axis=-1)
        return Expansion(gains + found[0], found[1:], others[1:])

    return cells.map(of_kind, *last.swapped()).swapped()


def along_line(
    cells: Cells, params: Params, line: Expansion, max_steps: int, proven: Bool[Array, ""]
) -> tuple[Optimum, Expansion]:
    """The best parameters if the gains are linear in them, and the gains there."""
    origin = jax.lax.stop_gradient(params)
    optimum = minimise(
        lambda trial: cells.local(origin, line.moved(trial - origin)),
        origin,
        max_steps,
        box=cells.unknowns.box,
        proven=proven,
    )
    return optimum, line.moved(optimum.params - origin)


def replying(
    cells: Cells, start: Params, gains: Gains, max_steps: int
) -> tuple[Optimum, Expansion]:
    """The pseudo-likelihood's optimum at these gains, and the replies there. It has derivatives."""
    start = without_derivatives(start)
    if cells.whole.game.has_linear_replies():
        line = driver.run(best_reply, cells, start, gains)
        return driver.run(along_line, cells, start, line, max_steps, xp.bool_(False))
    objective = functools.partial(driver.run, _at_replies, cells, gains)
    optimum = minimise(objective, start, max_steps, exact=False, box=cells.unknowns.box)
    return optimum, driver.run(best_reply, cells, optimum.params, gains)


def _at_replies(cells: Cells, gains: Gains, params: Params) -> Local:
    return cells.local(params, best_reply(cells, params, gains))


class Settled(NamedTuple):
    """Where the rounds ended."""

    optimum: Optimum
    line: Expansion
    gap: Gains  # from the gains that the last round was given to those that it returned
    share: Float[Array, ""]  # of that gap, which was taken
    rounds: Int[Array, ""]

    @property
    def is_still(self) -> Bool[Array, ""]:
        """Whether the last round moved no gain."""
        gap, gains = self.gap, self.line.gains
        return xp.all(xp.abs(gap) <= SETTLED[xp.finfo(gap.dtype).bits] * (1 + xp.abs(gains)))


def settle(cells: Cells, efficient: bool, start: Optimum, gains: Gains, max_steps: int) -> Settled:
    """Repeat NPL's or EPL's rounds until the gains stop moving, or one fails. No derivatives."""

    def advance(last: Settled) -> Settled:
        params = last.optimum.params
        step, given = (newton_step, last.line) if efficient else (best_reply, last.line.gains)
        line = driver.run(step, cells, params, given)
        bare = line._replace(others=None)  # so that one kernel serves every kind of step
        optimum, bare = driver.run(along_line, cells, params, bare, max_steps, last.rounds > 0)
        gap = xp.where(cells.occupied, bare.gains - last.line.gains, 0.0)
        # Under strong competition whole steps overshoot, and then cycle. Part of one has the same
        # limit (Kasahara and Shimotsu, 2012), and the last two gaps say how much to take.
        change = last.gap - gap
        secant = last.share * xp.sum(last.gap * change) / xp.sum(change**2)
        share = xp.where(secant > 0, xp.clip(secant, 0.1, 1.0), 1.0)
        line = line._replace(gains=last.line.gains + share * gap)
        optimum = optimum._replace(steps=last.optimum.steps + optimum.steps)
        return Settled(optimum, line, gap, share, last.rounds + 1)

    def unfinished(last: Settled) -> Bool[Array, ""]:
        going = (last.optimum.status == Status.CONVERGED) & ~last.is_still
        return (last.rounds == 0) | going & (last.rounds < MOST_ROUNDS)

    none, line = xp.int32(0), unmoving(cells, gains, start.params)
    line = line if efficient else line._replace(others=None)
    first = Settled(start._replace(steps=none), line, 0 * gains, xp.ones(()), none)
    return driver.loop(unfinished, advance, first)


def repels(cells: Cells, optimum: Optimum, line: Expansion, beliefs: Gains) -> Bool[Array, ""]:
    """Whether NPL's rounds lead away from these beliefs however much they are damped.

    A round's Jacobian is the best reply's, less the part that the parameters absorb.
    """
    params, bends = optimum.params, cells.bent(optimum.params, line.gains)[2]
    inverses = cells.map(lambda problem_at, gains: problem_at(params).inverse(gains), beliefs)
    absorbing = linear.inverse(boxes.pinned(cells.local(params, line).hessian, optimum.held))

    def replied(problem_at: ProblemAt, gains: Gains, inverse: PyTree, change: Gains) -> Gains:
        return jax.jvp(lambda x: problem_at(params).reply(x, inverse), (gains,), (change,))[1]

    def along(change: Gains) -> Gains:
        moved = Expansion(cells.map(replied, beliefs, inverses, change), line.slopes)
        pull = jnp.einsum("pksia,ksiab,ksib->p", line.slopes, bends, moved.gains)
        return cells.occupied * moved.moved(-absorbing @ pull).gains

    return ~Dense(krylov.compressed(along, line.gains)).is_stable()
