"""The one optimiser: trust-region Newton steps, with the optimum as an implicit layer.

Steps are measured by the information in the data, that is, in standard errors. So the path and the
stopping rule are the same in any units. Objectives must be on the scale of a log-likelihood.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from diffgames.arrays import in_numpy, xp
from diffgames.numerics import boxes, driver, lapack, linear
from diffgames.numerics.boxes import Box, Held
from diffgames.numerics.custom_rules import explicit, sealed
from diffgames.numerics.status import Status, fail_if, first_failure

MAX_STEPS = 200

# Squared lengths of a Newton step, in standard errors, by the bits of a float.
CONVERGED = {64: 1e-14, 32: 1e-5}
NEARLY = {64: 1e-9, 32: 1e-3}
# A step's quality is the gain that it brought, as a share of the gain that was promised.
GOOD, POOR = 0.75, 0.25
# The next radius, as a multiple of the last step's length.
AFTER_GOOD, AFTER_POOR, AFTER_REFUSED = 3.0, 0.5, 0.25
NO_ROOM = 1e-6  # a radius this small beside the Newton step means a jump or a kink
# Under separation, each step keeps less than this share of the curvature, so many times in a row.
FADING, COLLAPSES = 0.7, 3
# In units of rounding: an objective's noise, the least curvature, and a direction with none.
NOISE, LEAST_CURVATURE, NULL = 256, 100, {64: 500, 32: 10}
LEADING = 0.02  # a parameter has a part in a direction if it has this share of the largest part
RUNNING = 1e-3  # the least step, in standard errors, of a parameter that is running off
DAMPINGS = np.append(0.0, 1.5 ** np.arange(-63.0, 1.0))  # as shares of one that always suffices


class Local(NamedTuple):
    """An objective near one point. `metric` is a positive semi-definite stand-in for `hessian`.

    `guess` is whatever helps to compute the objective nearby, such as equilibria to start from.
    At an optimum within bounds, `unheld` is both curvatures before any parameter was pinned.
    `floor` is added to the metric where it measures steps, and nowhere else.
    """

    value: Float[Array, ""]
    gradient: Float[Array, " params"]
    hessian: Float[Array, "params params"]
    metric: Float[Array, "params params"]
    aux: PyTree = None
    guess: PyTree = None
    unheld: PyTree = None
    floor: PyTree = None

    @property
    def free(self) -> "Local":
        """With the curvatures for standard errors, which take no parameter at a bound as known."""
        if self.unheld is None:
            return self
        return self._replace(hessian=self.unheld[0], metric=self.unheld[1], unheld=None)

    def holding(self, held: Held | None) -> "Local":
        """With these parameters pinned."""
        if held is None:
            return self
        unheld = boxes.freed(self.hessian, held, self.metric), boxes.freed(self.metric, held)
        hessian, metric = (boxes.pinned(each, held) for each in (self.hessian, self.metric))
        return self._replace(hessian=hessian, metric=metric, unheld=unheld)


class Optimum(NamedTuple):
    """Where the search ended. `suspects` marks the parameters that a failure is about.

    Those that are `held` at a bound are `boxes.pinned` in both curvatures, so that whatever follows
    from their inverses takes them as fixed. Standard errors follow from `local.free`.
    """

    params: Float[Array, " params"]
    local: Local
    status: Int[Array, ""]
    steps: Int[Array, ""]
    suspects: Bool[Array, " params"]
    held: Held | None = None

    @property
    def released(self) -> Float[Array, " params"]:
        """The parameters, with the derivatives that they would have if none were held."""
        if self.held is None:
            return self.params
        inverse = linear.inverse(jax.lax.stop_gradient(self.local.free.hessian))
        step = inverse @ self.local.gradient
        return self.params - (step - jax.lax.stop_gradient(step))


Objective = Callable[..., Local]  # of the parameters, and of a guess if it returns one
_Guessing = Callable[[tuple[Float[Array, " params"], PyTree]], Local]


def minimise(
    objective: Objective,
    start: Float[Array, " params"],
    max_steps: int = MAX_STEPS,
    exact: bool = True,
    guess: PyTree = None,
    box: Box | None = None,
    proven: Bool[Array, ""] | None = None,
) -> Optimum:
    """Minimise from `start`. The result is differentiable in all that `objective` closes over.

    It has converged when the next Newton step is below 1e-7 standard errors, the Hessian is
    positive definite, and the curvature has stopped changing. The last rules out separation.
    Pass `exact=False` if the objective's `hessian` is an approximation, and a first `guess` if it
    takes one. The objective is never evaluated outside the `box`. A start that another search has
    `proven` to be an optimum need not be evaluated twice.
    """

    def at(point: tuple[Array, Any]) -> Local:
        return objective(point[0]) if guess is None else objective(*point)

    first = (start if box is None else box.clip(start), guess)
    if start.size == 0:
        local = at(first)
        status = fail_if(~xp.isfinite(local.value), Status.NOT_FINITE)
        return Optimum(start, local, status, xp.int32(0), xp.zeros(0, bool))
    if in_numpy():  # where nothing is differentiated
        return _search(at, (*first, proven), max_steps, box)
    return sealed(
        _optimum, explicit(at, first), (*first, proven), max_steps=max_steps, exact=exact, box=box
    )


def descend(
    objective: Objective,
    start: Array,
    max_steps: Int[ArrayLike, ""],
    box: Box | None,
    enough: Callable[[Array], ArrayLike],
    guess: PyTree,
) -> tuple[Float[Array, " params"], Local, Float[Array, ""]]:
    """The lowest point that the same steps reach, and what one more would promise to gain.

    It stops when that is below `enough(value)`. It judges nothing, so a flat objective will do.
    """
    first = start if box is None else box.clip(start), guess, None
    end = _steps(lambda point: objective(*point), first, max_steps, box, enough)
    gain = xp.where(end.best.accepted > 0, end.proposal.decrement / 2, xp.inf)
    return end.best.params, end.best.local, gain


@eqx.filter_custom_jvp
def _optimum(
    objective: _Guessing,
    start: tuple[Array, PyTree, Array | None],
    *,
    max_steps: int,
    exact: bool,
    box: Box | None,
) -> Optimum:
    return _search(objective, start, max_steps, box)


@_optimum.def_jvp
def _optimum_jvp(
    primals: tuple[PyTree, ...],
    tangents: tuple[PyTree, ...],
    *,
    max_steps: int,
    exact: bool,
    box: Box | None,
) -> tuple[Optimum, Optimum]:
    (objective, start), (change, _) = primals, tangents
    optimum = sealed(_optimum, objective, start, max_steps=max_steps, exact=exact, box=box)
    params, guess = optimum.params, jax.lax.stop_gradient(optimum.local.guess)
    still: Optimum = Optimum(None, None, None, None, None)  # type: ignore[arg-type]
    if not jax.tree.leaves(change):
        return optimum, jax.tree.map(lambda _: None, optimum)
    _, shift = eqx.filter_jvp(lambda f: f((params, guess)).gradient, (objective,), (change,))
    shift = xp.zeros_like(params) if shift is None else shift
    hessian = optimum.local.hessian
    if not exact:
        hessian = jax.jacfwd(lambda x: objective((x, guess)).gradient)(params)
        hessian = boxes.pinned(hessian, optimum.held)
    moved = -linear.inverse(hessian) @ shift

    def near(objective: _Guessing, params: Array) -> Local:
        return objective((params, guess)).holding(optimum.held)

    _, local = eqx.filter_jvp(near, (objective, params), (change, moved))
    return optimum, still._replace(params=moved, local=local)


class _Best(NamedTuple):
    """The best point so far, and what the steps to it showed."""

    params: Float[Array, " params"]
    local: Local
    memory: Array  # the mean metric so far, which remembers a curvature that has since vanished
    accepted: Int[Array, ""]
    collapses: Int[Array, ""]  # consecutive steps along which the curvature fell away
    fading: Bool[Array, " params"]  # the parameters whose own curvature did


class _Proposal(NamedTuple):
    """The next step to try, within a region of this radius."""

    step: Float[Array, " params"]
    length: Float[Array, ""]
    radius: Float[Array, ""]
    decrement: Float[Array, ""]  # the squared length of a full Newton step, in standard errors
    held: Held | None = None


class _State(NamedTuple):
    best: _Best
    proposal: _Proposal
    trials: Int[Array, ""]  # the first is the start itself


def _steps(
    objective: _Guessing,
    start: tuple[Array, PyTree, Array | None],
    max_steps: Int[ArrayLike, ""],
    box: Box | None,
    enough: Callable[[Array], ArrayLike] | None = None,
) -> _State:
    def advance(state: _State) -> _State:
        point, last = _reach(state.best.params, state.proposal, box)
        step, trial = last.step, objective((point, state.best.local.guess))
        accept, quality = _judge(state.best.local, step, trial)
        moved = _move(state.best, point, step, trial)
        best = driver.choose(accept, moved, state.best)
        if best.local.aux is None:  # a start that was refused still gives this its shape
            best = best._replace(local=best.local._replace(aux=trial.aux))
        radius = _resize(last, accept, quality)
        return _State(best, _propose_within(box, best, radius, state.trials == 0), state.trials + 1)

    def unfinished(state: _State) -> Array:
        room = state.proposal.radius > NO_ROOM * xp.sqrt(xp.minimum(state.proposal.decrement, 1))
        going = (state.best.accepted > 0) & room & ~_has_settled(state) & ~_is_separated(state)
        if enough is not None:
            going &= state.proposal.decrement > 2 * enough(state.best.local.value)
        return (state.trials == 0) | (going & (state.trials < max_steps))

    point, guess, proven = start
    return driver.loop(unfinished, advance, _begin(objective, point, guess, proven, box))


def _search(
    objective: _Guessing, start: tuple[Array, PyTree, Array | None], max_steps: int, box: Box | None
) -> Optimum:
    end = _steps(objective, start, max_steps, box)
    if box is None:
        return _read_off(end, max_steps)
    held, local = end.proposal.held, end.best.local
    found = _read_off(end._replace(best=_without(end.best, held)), max_steps)
    local = local._replace(value=found.local.value).holding(held)
    return found._replace(params=box.clip(found.params), local=local, held=held)


def _reach(params: Array, proposal: _Proposal, box: Box | None) -> tuple[Array, _Proposal]:
    """The point to try, and the proposal as far as the box lets it go."""
    if box is None:
        return params + proposal.step, proposal
    point, share = box.cut(params, proposal.step)
    return point, proposal._replace(step=point - params, length=share * proposal.length)


def _without(best: _Best, held: Any) -> _Best:
    """The problem in the parameters that are not held. The others sit at an optimum."""
    local, memory = best.local, boxes.apart(best.memory, held)
    either = held[:, None] | held[None]
    hessian, metric = (xp.where(either, memory, each) for each in (local.hessian, local.metric))
    gradient = xp.where(held, 0.0, local.gradient)
    local = local._replace(gradient=gradient, hessian=hessian, metric=metric)
    return best._replace(local=local, memory=memory)


def _begin(
    objective: _Guessing,
    start: Array,
    guess: PyTree,
    proven: Bool[Array, ""] | None,
    box: Box | None,
) -> _State:
    """A step of 0 from a value of infinity, so that the loop holds the one copy of `objective`."""
    zero, none = xp.zeros((), start.dtype), xp.int32(0)
    level = xp.zeros((len(start),) * 2, start.dtype)
    local = driver.blank(objective, (start, guess)) or Local(
        zero, xp.zeros_like(start), level, level
    )
    local = local._replace(value=zero + xp.inf, guess=guess)
    unmarked, accepted = xp.zeros(len(start), bool), none if proven is None else xp.int32(proven)
    best = _Best(
        start, local, memory=local.metric, accepted=accepted, collapses=none, fading=unmarked
    )
    still = _Proposal(step=xp.zeros_like(start), length=zero, radius=zero, decrement=zero)
    return _State(best, still._replace(held=box and unmarked), trials=none)


def _judge(old: Local, step: Array, trial: Local) -> tuple[Bool[Array, ""], Float[Array, ""]]:
    """Whether to accept a trial, and its quality."""
    eps = float(xp.finfo(step.dtype).eps)
    finite = xp.isfinite(trial.value + trial.gradient.sum() + trial.hessian.sum())
    # The second part allows for an objective that loses digits inside, as in a near inverse.
    noise = NOISE * eps * (1 + xp.abs(trial.value)) + eps**0.6
    promised = -(old.gradient @ step + step @ old.hessian @ step / 2)
    quality = xp.where(promised > noise, (old.value - trial.value) / promised, 1.0)
    return finite & (trial.value <= old.value + noise), quality


def _move(best: _Best, point: Array, step: Array, trial: Local) -> _Best:
    """The best point if the trial is accepted, watching for the curvature to fall away."""
    along = step @ best.local.hessian @ step
    collapsed = (along > 0) & (step @ trial.hessian @ step < FADING * along)
    # Deep in a tail, one parameter's curvature is too small to show along the whole step.
    before, after = xp.diagonal(best.local.hessian), xp.diagonal(trial.hessian)
    fading = (before > 0) & (after < FADING * before)
    collapses = xp.where(collapsed | fading.any(), best.collapses + 1, 0)
    metric = trial.metric if trial.floor is None else trial.metric + trial.floor
    memory = best.memory + (metric - best.memory) / (best.accepted + 1)
    return _Best(point, trial, memory, best.accepted + 1, collapses, fading)


def _resize(last: _Proposal, accept: Array, quality: Array) -> Float[Array, ""]:
    """The region's radius after the last proposal was judged."""
    grown = xp.maximum(last.radius, AFTER_GOOD * last.length)
    grown = xp.where(quality > GOOD, grown, last.radius)
    accepted = xp.where(quality < POOR, AFTER_POOR * last.length, grown)
    return xp.where(accept, accepted, AFTER_REFUSED * last.length)


def _propose_within(box: Box | None, best: _Best, radius: Array, is_first: Array) -> _Proposal:
    if box is None:
        return _propose(best, radius, is_first)

    def holding(held: Held) -> tuple[Array, _Proposal]:
        proposal = _propose(_without(best, held), radius, is_first)
        return xp.where(held, 0.0, proposal.step), proposal

    held, (step, proposal) = box.holding(best.params, -best.local.gradient, holding)
    return proposal._replace(step=step, held=held)


def _propose(best: _Best, radius: Array, is_first: Array) -> _Proposal:
    """The least damped Newton step, from a ladder of dampings, that is no longer than `radius`."""
    if in_numpy() and (whole := _undamped(best, radius, is_first)):
        return whole
    axes, curvatures, _ = _principal_axes(best.memory, best.local.hessian)
    slopes = best.local.gradient @ axes
    radius = xp.where(is_first, 1 + xp.linalg.norm(slopes), radius)
    # Taking the size of each curvature turns a step towards a saddle into one away from it.
    sizes = xp.maximum(xp.abs(curvatures), LEAST_CURVATURE * float(xp.finfo(axes.dtype).eps))
    dampings = DAMPINGS.astype(slopes.dtype) * xp.linalg.norm(slopes) / radius
    moves = -slopes[None] / (sizes[None] + dampings[:, None])
    move = moves[xp.sum(xp.sum(moves[:-1] ** 2, axis=1) > radius**2)]
    return _Proposal(axes @ move, xp.linalg.norm(move), radius, xp.sum(slopes**2 / sizes))


def _undamped(best: _Best, radius: Array, is_first: Array) -> _Proposal | None:
    """The same in NumPy, for a tenth of the work, if it is plainly Newton's own step."""
    eps, (_, gradient, hessian, *_) = float(xp.finfo(best.params.dtype).eps), best.local
    blend = best.memory + eps**0.5 * hessian
    scale = linear.diagonal_scale(blend)
    # Both are well clear of singular if they stay positive definite without this.
    margin = eps**0.5 * xp.eye(len(scale))
    both = xp.stack([hessian, blend]) / xp.outer(scale, scale)
    if not xp.isfinite(lapack.cholesky(both - margin)).all():
        return None
    pull = gradient / scale
    moves = xp.asarray(np.linalg.solve(both[: 1 + bool(is_first)], pull))
    radius = 1 + xp.sqrt(pull @ moves[1]) if is_first else radius
    length = xp.sqrt(moves[0] @ both[1] @ moves[0])
    found = _Proposal(-moves[0] / scale, length, radius, pull @ moves[0])
    return found if length <= radius else None


def _has_settled(state: _State) -> Bool[Array, ""]:
    tiny = state.proposal.decrement < CONVERGED[xp.finfo(state.best.params.dtype).bits]
    return tiny & (state.best.accepted > 1) & (state.best.collapses == 0)


def _is_separated(state: _State) -> Bool[Array, ""]:
    small = state.proposal.decrement < NEARLY[xp.finfo(state.best.params.dtype).bits]
    return small & (state.best.collapses >= COLLAPSES)


def _read_off(last: _State, max_steps: int) -> Optimum:
    """Why the search ended, and which parameters that is about."""
    best, step = last.best, last.proposal.step
    axes, curvatures, flat = _principal_axes(best.local.metric, best.local.hessian)
    scale, eps = linear.diagonal_scale(best.memory), float(xp.finfo(step.dtype).eps)
    # A curvature far below the metric's is a ridge, although the scores vary along it.
    ridges = xp.where(xp.abs(curvatures[None]) < eps**0.5, axes * scale[:, None], 0.0)
    flat = flat | _largest(xp.abs(ridges).max(1))
    began, settled, separated = best.accepted > 0, _has_settled(last), _is_separated(last)
    status = first_failure(
        fail_if(~began, Status.NOT_FINITE),
        fail_if(separated, Status.SEPARATION),
        fail_if(flat.any(), Status.FLAT),
        fail_if(~settled & (last.trials >= max_steps), Status.TOO_MANY_STEPS),
        fail_if(~settled | (curvatures.min() < 0), Status.STALLED),
    )
    moves = xp.abs(step) * scale
    suspects = xp.where(separated, best.fading | (_largest(moves) & (moves > RUNNING)), flat)
    params = xp.where(status == Status.CONVERGED, best.params + step, best.params)
    local = best.local._replace(value=xp.where(began, best.local.value, xp.nan))
    return Optimum(params, local, status, last.trials - 1, suspects & began)


def _largest(sizes: Float[Array, " params"]) -> Bool[Array, " params"]:
    return sizes > LEADING * sizes.max()


def _principal_axes(
    metric: Float[Array, "params params"], hessian: Float[Array, "params params"]
) -> tuple[Float[Array, "params params"], Float[Array, " params"], Bool[Array, " params"]]:
    """Directions of unit length in the metric, the Hessian's curvature along each, and the
    parameters that lie in a direction where both vanish. No step is taken in such a direction."""
    eps = float(xp.finfo(metric.dtype).eps)
    # Scores can vanish where curvature does not, as at a standard deviation of 0.
    blend = metric + eps**0.5 * hessian
    scale = linear.diagonal_scale(blend)
    sizes, vectors = lapack.eigh(blend / xp.outer(scale, scale))
    null = xp.abs(sizes) < NULL[xp.finfo(metric.dtype).bits] * eps
    stretch = xp.where(null, 0.0, 1 / xp.sqrt(xp.abs(sizes)))
    white = vectors * stretch[None] / scale[:, None]
    curvatures, turn = lapack.eigh(white.T @ hessian @ white + xp.diag(null.astype(sizes.dtype)))
    flat = _largest(xp.abs(xp.where(null[None], vectors, 0.0)).max(1))
    return white @ turn, curvatures, flat
