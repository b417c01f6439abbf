"""The one optimiser: trust-region Newton steps, with the optimum as an implicit layer.

Steps are measured by the information in the data, that is, in standard errors. So the path and the
stopping rule are the same in any units. Objectives must be on the scale of a log-likelihood.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from diffgames.numerics import lapack, linear
from diffgames.numerics.compilation import blank_result
from diffgames.numerics.custom_rules import explicit, sealed
from diffgames.numerics.status import Status, fail_if, first_failure

MAX_STEPS = 200


class Local(NamedTuple):
    """An objective near one point. `metric` is a positive semi-definite stand-in for `hessian`."""

    value: Float[Array, ""]
    gradient: Float[Array, " params"]
    hessian: Float[Array, "params params"]
    metric: Float[Array, "params params"]
    aux: Any = None


class Optimum(NamedTuple):
    """Where the search ended. `suspects` marks the parameters that a failure is about."""

    params: Float[Array, " params"]
    local: Local
    status: Int[Array, ""]
    steps: Int[Array, ""]
    suspects: Bool[Array, " params"]


Objective = Callable[[Float[Array, " params"]], Local]


def minimise(
    objective: Objective,
    start: Float[Array, " params"],
    max_steps: int = MAX_STEPS,
    exact: bool = True,
) -> Optimum:
    """Minimise from `start`. The result is differentiable in all that `objective` closes over.

    It has converged when the next Newton step is below 1e-7 standard errors, the Hessian is
    positive definite, and the curvature has stopped changing. The last rules out separation.
    Pass `exact=False` if the objective's `hessian` is an approximation.
    """
    if start.size == 0:
        local = objective(start)
        status = fail_if(~jnp.isfinite(local.value), Status.NOT_FINITE)
        return Optimum(start, local, status, jnp.int32(0), jnp.zeros(0, bool))
    return sealed(_optimum, explicit(objective, start), start, max_steps=max_steps, exact=exact)


@eqx.filter_custom_jvp
def _optimum(objective: Objective, start: Array, *, max_steps: int, exact: bool) -> Optimum:
    return _search(objective, start, max_steps)


@_optimum.def_jvp
def _optimum_jvp(
    primals: Any, tangents: Any, *, max_steps: int, exact: bool
) -> tuple[Optimum, Optimum]:
    (objective, start), (change, _) = primals, tangents
    optimum = sealed(_optimum, objective, start, max_steps=max_steps, exact=exact)
    params = optimum.params
    still: Any = Optimum(None, None, None, None, None)  # type: ignore[arg-type]
    if not jax.tree.leaves(change):
        return optimum, jax.tree.map(lambda _: None, optimum)
    _, shift = eqx.filter_jvp(lambda f: f(params).gradient, (objective,), (change,))
    shift = jnp.zeros_like(params) if shift is None else shift
    hessian = (
        optimum.local.hessian if exact else jax.jacfwd(lambda x: objective(x).gradient)(params)
    )
    moved = -linear.inverse(hessian) @ shift
    _, local = eqx.filter_jvp(lambda f, x: f(x), (objective, params), (change, moved))
    return optimum, still._replace(params=moved, local=local)


class _State(NamedTuple):
    params: Array
    local: Local
    memory: Array  # the mean metric so far, which remembers a curvature that has since vanished
    accepted: Array
    steps: Array
    radius: Array
    step: Array
    length: Array
    decrement: Array  # the squared length of a full Newton step, in standard errors
    collapses: Array  # consecutive steps along which the curvature fell away
    fading: Array  # the parameters whose own curvature did
    settled: Array


def _search(objective: Objective, start: Array, max_steps: int) -> Optimum:
    eps = float(jnp.finfo(start.dtype).eps)
    tolerance, nearly = (1e-14, 1e-9) if eps < 1e-10 else (1e-5, 1e-3)

    def drifting(state: _State) -> Array:
        return (state.decrement < nearly) & (state.collapses >= 3)

    def unfinished(state: _State) -> Array:
        # A region that has shrunk to nothing beside the Newton step means a jump or a kink.
        room = state.radius > 1e-6 * jnp.sqrt(jnp.minimum(state.decrement, 1.0))
        alive = (state.accepted > 0) & room
        going = alive & ~state.settled & ~drifting(state) & (state.steps < max_steps)
        return (state.steps == 0) | going

    def advance(state: _State) -> _State:
        old, step = state.local, state.step
        trial = objective(state.params + step)
        finite = jnp.isfinite(trial.value + trial.gradient.sum() + trial.hessian.sum())
        # The second part allows for an objective that loses digits inside, as in a near inverse.
        noise = 256 * eps * (1 + jnp.abs(trial.value)) + eps**0.6
        accept = finite & (trial.value <= old.value + noise)
        curvature = step @ old.hessian @ step
        promised = -(old.gradient @ step + curvature / 2)
        quality = jnp.where(promised > noise, (old.value - trial.value) / promised, 1.0)
        collapsed = (curvature > 0) & (step @ trial.hessian @ step < 0.7 * curvature)
        # Deep in a tail, one parameter's curvature is too small to show along the whole step.
        before, after = jnp.diagonal(old.hessian), jnp.diagonal(trial.hessian)
        fading = (before > 0) & (after < 0.7 * before)
        collapsed = collapsed | fading.any()
        collapses = jnp.where(accept, jnp.where(collapsed, state.collapses + 1, 0), state.collapses)

        local = jax.tree.map(lambda new, kept: jnp.where(accept, new, kept), trial, old)
        accepted = state.accepted + accept
        memory = state.memory + jnp.where(accept, (trial.metric - state.memory) / accepted, 0.0)
        axes, curvatures, _ = _principal_axes(memory, local.hessian)
        slopes = local.gradient @ axes
        grown = jnp.where(quality > 0.75, jnp.maximum(state.radius, 3 * state.length), state.radius)
        radius = jnp.where(
            accept, jnp.where(quality < 0.25, state.length / 2, grown), state.length / 4
        )
        radius = jnp.where(state.steps == 0, 1 + jnp.linalg.norm(slopes), radius)
        # Taking the size of each curvature turns a step towards a saddle into one away from it.
        sizes = jnp.maximum(jnp.abs(curvatures), 100 * eps)
        move = _within(radius, slopes, sizes)
        decrement = jnp.sum(slopes**2 / sizes)
        return _State(
            params=jnp.where(accept, state.params + step, state.params),
            local=local,
            memory=memory,
            accepted=accepted,
            steps=state.steps + 1,
            radius=radius,
            step=axes @ move,
            length=jnp.linalg.norm(move),
            decrement=decrement,
            collapses=collapses,
            fading=jnp.where(accept, fading, state.fading),
            settled=(decrement < tolerance) & (accepted > 1) & (collapses == 0),
        )

    blank = blank_result(objective, start)
    zero, count = jnp.zeros((), start.dtype), jnp.int32(0)
    blank = blank._replace(value=zero + jnp.inf)
    first = _State(
        start, blank, blank.metric, count, count, zero, jnp.zeros_like(start), zero, zero, count,
        jnp.zeros(len(start), bool), jnp.bool_(False),
    )  # fmt: skip
    last = jax.lax.while_loop(unfinished, advance, first)

    axes, curvatures, flat = _principal_axes(last.local.metric, last.local.hessian)
    scale = linear.diagonal_scale(last.memory)
    # A curvature far below the metric's is a ridge, although the scores vary along it.
    ridges = jnp.where(jnp.abs(curvatures[None]) < eps**0.5, axes * scale[:, None], 0.0)
    flat = flat | _largest(jnp.abs(ridges).max(1))
    separated = drifting(last)
    status = first_failure(
        fail_if(last.accepted == 0, Status.NOT_FINITE),
        fail_if(separated, Status.SEPARATION),
        fail_if(flat.any(), Status.FLAT),
        fail_if(~last.settled & (last.steps >= max_steps), Status.TOO_MANY_STEPS),
        fail_if(~last.settled | (curvatures.min() < 0), Status.STALLED),
    )
    moves = jnp.abs(last.step) * scale
    suspects = jnp.where(separated, last.fading | (_largest(moves) & (moves > 1e-3)), flat)
    params = jnp.where(status == Status.CONVERGED, last.params + last.step, last.params)
    local = last.local._replace(value=jnp.where(last.accepted == 0, jnp.nan, last.local.value))
    return Optimum(params, local, status, last.steps - 1, suspects & (last.accepted > 0))


def _largest(sizes: Float[Array, " params"]) -> Bool[Array, " params"]:
    return sizes > 0.02 * sizes.max()


def _principal_axes(
    metric: Float[Array, "params params"], hessian: Float[Array, "params params"]
) -> tuple[Float[Array, "params params"], Float[Array, " params"], Bool[Array, " params"]]:
    """Directions of unit length in the metric, the Hessian's curvature along each, and the
    parameters that lie in a direction where both vanish. No step is taken in such a direction."""
    eps = float(jnp.finfo(metric.dtype).eps)
    # Scores can vanish where curvature does not, as at a standard deviation of 0.
    blend = metric + eps**0.5 * hessian
    scale = linear.diagonal_scale(blend)
    sizes, vectors = lapack.eigh(blend / jnp.outer(scale, scale))
    null = jnp.abs(sizes) < (500 if eps < 1e-10 else 10) * eps
    stretch = jnp.where(null, 0.0, jax.lax.rsqrt(jnp.abs(sizes)))
    white = vectors * stretch[None] / scale[:, None]
    curvatures, turn = lapack.eigh(white.T @ hessian @ white + jnp.diag(null.astype(sizes.dtype)))
    flat = _largest(jnp.abs(jnp.where(null[None], vectors, 0.0)).max(1))
    return white @ turn, curvatures, flat


def _within(radius: Array, slopes: Array, curvatures: Array) -> Float[Array, " params"]:
    """The least damped Newton step, from a ladder of dampings, that is no longer than `radius`."""
    ladder = np.append(0.0, 1.5 ** np.arange(-63.0, 1.0)).astype(slopes.dtype)
    dampings = ladder * jnp.linalg.norm(slopes) / radius
    moves = -slopes[None] / (curvatures[None] + dampings[:, None])
    return moves[jnp.sum(jnp.sum(moves[:-1] ** 2, axis=1) > radius**2)]
