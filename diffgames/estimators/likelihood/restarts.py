"""The search of a likelihood with hidden types, which has local optima and vanishing types.

Many starts take cheap steps, with no second derivatives. Newton's steps then finish the best.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from diffgames.arrays import put, xp
from diffgames.data import Markets
from diffgames.estimators import search
from diffgames.estimators.ccp import iterated
from diffgames.estimators.ccp.cells import Cells
from diffgames.estimators.likelihood.latent import Anchor, Latent
from diffgames.estimators.unique import Solution
from diffgames.estimators.unknowns import Unknowns
from diffgames.numerics import (
    Local,
    Optimum,
    Status,
    boxes,
    driver,
    fail_if,
    first_failure,
    linear,
    objectives,
    optimiser,
    without_derivatives,
)
from diffgames.numerics.objectives import Params
from diffgames.numerics.status import unsolved

if TYPE_CHECKING:
    from diffgames.games.hidden.starts import Plan, Trial

Marks = Bool[Array, " params"]
Square = Float[Array, "params params"]

ENOUGH = 1e-4  # a gain in the log-likelihood for which a start takes no more steps
FIRST_ORDER_STEPS = 80
WORTH = 2e-3  # the least gain for which a type is kept
SHOWN = 3.0  # the least gain at which a Wald interval says where the types lie
APART = 0.02  # a gap that shows two starts to have ended at different optima
RELIANT = 1.05  # how far a variance shrinks under a tenfold ridge, if it comes from the ridge


def _restated(local: Local, params: Params, ridge: Square, held: Marks) -> Local:
    """With the ridge's pull, and with the `held` parameters at an optimum."""
    ridge, either = _on_the_rest(ridge, held), held[:, None] | held[None]
    hessian, metric = (xp.where(either, xp.eye(len(held)), x + ridge) for x in local[2:4])
    gradient = xp.where(held, 0.0, local.gradient + ridge @ params)
    return Local(local.value + search.pull(params, ridge), gradient, hessian, metric, *local[4:])


def _on_the_rest(ridge: Square, held: Marks) -> Square:
    return xp.where(held[:, None] | held[None], 0.0, ridge)


class _Task(NamedTuple):
    """A start. One with a single type has an `origin`. Any other begins at the best of those."""

    trial: Trial
    origin: Anchor
    given: Bool[ArrayLike, " params"]  # where the user's own starting values replace it
    spare: Bool[ArrayLike, ""]  # needed only if those before it failed


class _End(NamedTuple):
    value: Float[Array, ""]
    anchor: Anchor
    metric: Square


def _origins(latent: Latent, plan: Plan, options: iterated.Options) -> list[tuple[Anchor, bool]]:
    """The starts with one type, and whether each is spare. A dynamic game's first is the two-step
    estimate, in the data's equilibrium."""
    unknowns, markets = latent.unknowns, latent.panel.markets
    own = ~plan.own[unknowns.places]
    if not plan.base.is_dynamic:
        return [
            (Anchor(x, None), False) for x in unknowns.starts(markets, plan.base.default_starts())
        ]
    first, line, _ = iterated.two_step(Cells.of(latent.whole.of_part(plan.base), markets), options)
    blank, gains = unknowns.starts(markets, 1)[0], xp.stack([line.gains] * plan.game.types.size)
    estimate = xp.where(first.status == Status.CONVERGED, first.params, xp.nan)
    return [
        (Anchor(put(blank, own, estimate), gains), False),
        (Anchor(blank, xp.zeros_like(gains)), True),
    ]


def _tasks(latent: Latent, plan: Plan, options: iterated.Options, n_starts: int) -> _Task:
    unknowns, trials = latent.unknowns, plan.trials(n_starts)
    origins = _origins(latent, plan, options)
    given, own = np.isin(unknowns.names, list(unknowns.start)), plan.own[unknowns.places]
    tasks = [
        _Task(plan.one_type(), origin, given & ~own, np.bool_(spare)) for origin, spare in origins
    ]
    for k in range(len(trials.held)):
        trial = jax.tree.map(lambda leaf, k=k: leaf[k], trials)
        tasks.append(_Task(trial, origins[0][0], given & (k == 0), np.bool_(False)))
    return jax.tree.map(lambda *leaves: xp.stack(leaves), *tasks)


def _scaled(
    latent: Latent, plan: Plan, metric: Square
) -> tuple[Float[Array, " directions"], Square]:
    """The scale of the types' differences, from one type's information, and the ridge at that."""
    places = np.ix_(latent.unknowns.places, latent.unknowns.places)
    scales = plan.scales(put(xp.zeros((len(plan.own),) * 2), places, metric), latent.panel)
    return scales, plan.ridge(scales, latent.panel)[places]


def _weakened(params: Params, metric: Square, marks: Marks) -> Params:
    """With the marked parameters at most 0, and the others moved to make up for that."""
    lost = xp.where(marks, xp.maximum(params, 0.0), 0.0)
    made_up = linear.generalised_inverse(boxes.apart(metric, marks))[0] @ (metric @ lost * ~marks)
    return params - lost + made_up


def _descend(
    latent: Latent,
    plan: Plan,
    space: search.Space,
    kernel: Callable[..., Local],
    pooled: _End,
    task: _Task,
) -> tuple[_End, _End]:
    """The best end with one type so far, and the end of this task."""
    unknowns, trial = latent.unknowns, task.trial
    places, alone = unknowns.places, trial.types == 1
    own, held = plan.own[places], trial.held[places]
    scales, ridge = _scaled(latent, plan, pooled.metric)
    origin = driver.choose(alone, task.origin, pooled.anchor)
    values = xp.where(xp.isnan(trial.values[places]), origin.params, trial.values[places])
    origin = origin._replace(params=xp.where(own & alone, values, origin.params))
    start = xp.where(own, values, _weakened(origin.params, pooled.metric, trial.weakened[places]))
    given = xp.asarray([unknowns.start.get(name, 0.0) for name in unknowns.names])
    start = xp.where(task.given, given, start + (scales @ trial.offsets)[places])

    def objective(params: Params, guess: tuple[Anchor, objectives.Secants]) -> Local:
        local = _restated(space.restated(kernel)(params, guess[0]), params, ridge, held)
        bent = objectives.with_secants(local, params, guess[1])
        return bent._replace(guess=(local.guess, bent.guess))

    steps = xp.where(
        task.spare & xp.isfinite(pooled.value), 1, min(space.max_steps, FIRST_ORDER_STEPS)
    )
    guess = origin, objectives.no_secants(start)
    params, local, _ = optimiser.descend(
        objective, start, steps, space.box, lambda _: ENOUGH, guess
    )
    end = _End(
        local.value, Anchor(xp.where(held, start, params), local.guess[0].gains), local.metric
    )
    return driver.choose(alone & (end.value < pooled.value), end, pooled), end


def maximum(
    whole: Unknowns, markets: Markets, options: iterated.Options, n_starts: int
) -> Solution:
    """The best optimum from so many starts for each number of types."""
    latent = Latent.of(whole, markets)
    frozen = without_derivatives(latent)
    plan, unknowns = frozen.whole.game.hidden_types(whole.restricted), frozen.unknowns
    space = latent.unknowns.space(markets, options.max_steps, 1)
    tasks = _tasks(frozen, plan, options, n_starts)
    kernel = frozen.kernel("first_order")
    step = functools.partial(_descend, frozen, plan, without_derivatives(space), kernel)
    first = jax.tree.map(lambda leaf: leaf[0], tasks.origin)
    none = _End(xp.asarray(xp.inf, first.params.dtype), first, xp.eye(len(first.params)))
    pooled, ends = driver.scan(step, none, tasks)

    def ordered(anchor: Anchor, count: Int[Array, ""]) -> Anchor:
        vector, gains = plan.ordered(unknowns.vector_at(anchor.params), anchor.gains, count)
        return Anchor(vector[unknowns.places], gains)

    counts = xp.asarray(tasks.trial.types)
    anchors = driver.scan(lambda _, x: (None, ordered(*x)), None, (ends.anchor, counts))[1]
    ranks = xp.where((counts > 1) | plan.nests, ends.value + WORTH * counts * plan.nests, xp.inf)
    best, held, count = search.lowest(
        (anchors, tasks.trial.held[:, unknowns.places], counts), ranks
    )
    ridge = _on_the_rest(_scaled(frozen, plan, pooled.metric)[1], held)
    exact = latent.kernel("exact")
    optimum = space.minimise(
        lambda x, at: _restated(exact(x, at), x, ridge, held), best.params, True, best
    )
    optimum = optimum._replace(params=xp.where(held, best.params, optimum.params))
    close = ranks < ranks.min() + search.NOT_REJECTED
    faint = xp.any((counts < count) & (ranks < ranks.min() + SHOWN))
    rivals = _Rivals(anchors.params, close, close & (counts <= count), faint)
    found = _verdict(frozen, plan, without_derivatives(optimum), ridge, held, rivals)
    found |= {"starts": xp.int32(n_starts), "types_found": count}
    found["idle_types"] = count < counts.max()
    found["other_optima"] = xp.sum(
        (counts == counts.max()) & (ranks > ranks.min() + APART + WORTH * counts)
    )
    return _solution(latent, optimum, ridge, held, found)


class _Rivals(NamedTuple):
    """Where each start ended, and whether it fits nearly as well as the best."""

    params: Float[Array, "starts params"]
    close: Bool[Array, " starts"]
    alike: Bool[Array, " starts"]  # and with no more types, which would renumber them
    faint: Bool[Array, ""]  # whether fewer types fit nearly as well


def _verdict(
    latent: Latent, plan: Plan, optimum: Optimum, ridge: Square, held: Marks, rivals: _Rivals
) -> dict[str, Array]:
    """Which parameters have no standard error, and whether another start fits as well with others.

    Where the types lie may be in doubt while all else is not. Extreme odds differ by any amount.
    """
    unknowns, hessian = latent.unknowns, optimum.local.free.hessian
    own, located = plan.own[unknowns.places], plan.located[unknowns.places]
    variances = [linear.inverse(hessian + k * ridge).diagonal() for k in (0, 9)]
    loose = variances[0] > RELIANT * variances[1]
    ends, best = (
        xp.where(unknowns.deviations[None], xp.abs(x), x)
        for x in (rivals.params, optimum.params[None])
    )
    far = ((ends - best) ** 2 > search.FAR**2 * variances[0][None]) & ~(held | loose)[None]
    moved = xp.any(far & rivals.alike[:, None], axis=0) & located
    converged = optimum.status == Status.CONVERGED
    unbounded = (loose | moved) & ~held & converged
    withheld = unbounded | (own | located) & ~held & converged & rivals.faint
    return {
        "rival_optima": xp.sum((far & ~(own | located)[None]).any(1) & rivals.close),
        "unbounded": unbounded.sum(),
        "faint_types": rivals.faint & converged,
        "unidentified": unknowns.among_all(withheld | held & ~located),
        "no_error": unknowns.among_all(withheld | held),
    }


def _solution(
    latent: Latent, optimum: Optimum, ridge: Square, held: Marks, found: dict[str, Array]
) -> Solution:
    """The solution in all the free parameters, with any first stage as its last."""
    local, stage, panel = optimum.local.free, latent.stage, latent.panel
    size = len(stage.values)
    still = xp.concatenate([held, xp.ones(size, bool)])
    hessian, metric = (boxes.pinned(xp.pad(x, (0, size)), still) for x in local[2:4])
    influence = (local.aux * ~held[None]) @ linear.inverse(local.hessian)
    value = local.value - search.pull(optimum.params, ridge)
    joined = optimum._replace(
        params=xp.concatenate([optimum.params, stage.values]),
        local=Local(value, xp.pad(local.gradient, (0, size)), hessian, metric),
        suspects=xp.pad(optimum.suspects, (0, size)),
    )
    if panel.cells is None:
        return Solution(joined, influence, found)
    described = stage.covered & xp.all(panel.cells.pools.placed | (panel.markets.mass == 0))
    status = first_failure(fail_if(~described, Status.OFF_STATES), unsolved(optimum.status))
    game = latent.unknowns.game_at(optimum.params)
    game = driver.run(
        panel.anchored, without_derivatives(game), without_derivatives(local.guess.gains)
    )
    influence = xp.concatenate([influence, stage.influence], axis=1)
    return Solution(joined._replace(status=status), influence, found, game)
