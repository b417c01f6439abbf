"""Newton steps for choices that follow an index through an unknown function.

The model is `E[y | x] = F(index(params, beliefs), controls)`, where the beliefs are `E[y | x]` of
the other players. The residual `y - F - F' (d index / d beliefs) (y - beliefs)` does not move, to
first order, with an error in the beliefs. Its instruments have mean 0 given the index, so the
moment does not move with an error in `F` either. Smoothing bias thus enters only squared, and the
moment's own terms are the influence function of all stages together.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from diffgames.numerics import Status, fail_if, linear
from diffgames.smoothing.local import Smoother

Params = Float[Array, " params"]
Choices = Float[Array, "rows players acting"]
PerParam = Float[Array, "rows players acting params"]
Square = Float[Array, "choices choices rows"]
Index = Callable[[Params, Choices], Choices]

MOST_STEPS = 30
TOLERANCE = 0.1  # standard errors
VARIANCE_FLOOR = 0.005  # keeps markets that look certain from taking all the weight
# Where best replies are so steep that the players' residuals nearly coincide, the model promises
# a precision that estimated beliefs cannot deliver. This share of the beliefs' noise is added.
CAUTION = 0.4
DAMPING = 0.1  # holds beliefs near the data along a direction that the equilibrium leaves loose
EQUILIBRIUM_STEPS = 2


class Sample(NamedTuple):
    """What stays the same from step to step. `used` says whose choice counts in which row."""

    chosen: Choices
    controls: Float[Array, "rows players controls"]
    mass: Float[Array, " rows"]
    used: Float[Array, "rows players"]
    size: Float[Array, ""]
    continuous: Int[Array, " players"]  # how many of the controls are
    smoothing: ArrayLike

    def smoothers(self, index: Choices) -> Smoother:
        """Each player's smoother on its indices and controls, along a leading axis."""

        def build(data: Array, used: Array, continuous: Array) -> Smoother:
            dimension = continuous + index.shape[2]
            return Smoother.by_rule(data, self.mass * used, self.size, self.smoothing, dimension)

        data = jnp.concatenate([index, self.controls], axis=2)
        return jax.vmap(build, (1, 1, 0))(data, self.used, self.continuous)

    def link(self, index: Choices) -> tuple[Choices, Float[Array, "rows players acting given"]]:
        """`F` at each row, fitted without it, and its derivatives in the indices and controls."""
        fit = jax.vmap(lambda own, y: own.logit(y, leave_out=True), (0, 1), 1)
        return fit(self.smoothers(index), self.chosen)


class Step(NamedTuple):
    """The moment at one point, and the Newton step from there."""

    move: Params
    standardised: Params  # the move in standard errors
    fitted: Choices
    slope: Float[Array, "rows players acting given"]
    residuals: Choices
    leverage: PerParam  # what a residual of 1 on a mass of 1 adds to the estimate

    @property
    def influence(self) -> Float[Array, "rows params"]:
        """How one unit of mass on each row moves the estimate."""
        return jnp.sum(self.residuals[..., None] * self.leverage, axis=(1, 2))

    @property
    def length(self) -> Float[Array, ""]:
        """The largest move of a parameter, in standard errors."""
        return jnp.abs(self.standardised).max()


def surprise(index: Index, params: Params, beliefs: Choices, chosen: Choices) -> Choices:
    """How far the index would move if beliefs were replaced by what was chosen."""
    return jax.jvp(lambda held: index(params, held), (beliefs,), (chosen - beliefs,))[1]


def _feedback(index: Index, params: Params, beliefs: Choices, slope: Array, used: Array) -> Square:
    """How each probability moves with each belief, with the rows on the last axis."""
    n, players, acting = beliefs.shape
    by_belief = jax.jacfwd(lambda shift: index(params, beliefs + shift.reshape(1, players, acting)))
    moved = _through(slope, used, by_belief(jnp.zeros(players * acting)))
    return jnp.moveaxis(moved.reshape(n, players * acting, -1), 0, -1)


def _through(slope: Array, used: Array, change: PerParam) -> PerParam:
    """What changes in the indices do to the probabilities."""
    moved = jnp.sum(slope[..., : change.shape[2], None] * change[:, :, None], axis=3)
    return used[:, :, None, None] * moved


def towards_equilibrium(index: Index, params: Params, beliefs: Choices, sample: Sample) -> Choices:
    """Beliefs after damped Gauss-Newton steps on the condition that they are best replies.

    A smoother blurs the steep parts of an equilibrium, and the model can sharpen them. As the steps
    start from the data, they lead to the equilibrium that is played, stable or not.
    """

    def step(_: Array, beliefs: Choices) -> Choices:
        fitted, slope = sample.link(index(params, beliefs))
        feedback = _feedback(index, params, beliefs, slope, sample.used)
        loadings = np.eye(len(feedback))[:, :, None] - feedback
        gaps = (sample.used[..., None] * (fitted - beliefs)).reshape(len(beliefs), -1).T
        both = jnp.concatenate([loadings, gaps[:, None]], axis=1)
        system = jnp.sum(both[:, :-1, None] * both[:, None], axis=0)
        move = linear.eliminate(
            system + DAMPING * np.eye(len(system), len(system) + 1)[:, :, None]
        )[:, 0]
        return jnp.clip(beliefs + move.T.reshape(beliefs.shape), 0.0, 1.0)

    return jax.lax.fori_loop(0, EQUILIBRIUM_STEPS, step, beliefs)


def newton_step(index: Index, params: Params, beliefs: Choices, sample: Sample) -> Step:
    """One step on the moment, with the players' residuals weighted by their joint precision."""
    values = index(params, beliefs)
    smoothers = sample.smoothers(values)
    fitted, slope = sample.link(values)
    through = functools.partial(_through, slope, sample.used)

    def centred(columns: PerParam) -> PerParam:
        mean = jax.vmap(lambda own, z: own.linear(z.reshape(len(z), -1)).value, (0, 1), 1)
        return columns - mean(smoothers, columns).reshape(columns.shape)

    def shocked(params: Params) -> Choices:
        return surprise(index, params, beliefs, sample.chosen)

    residuals = sample.chosen - fitted - through(shocked(params)[..., None])[..., 0]
    gradient = through(centred(jax.jacfwd(index)(params, beliefs)))
    feedback = _feedback(index, params, beliefs, slope, sample.used)
    instruments = centred(_weighted(gradient, feedback, fitted)) * sample.used[:, :, None, None]

    regressors = gradient + through(jax.jacfwd(shocked)(params))
    weighted = sample.mass[:, None, None, None] * instruments
    jacobian = weighted.reshape(-1, len(params)).T @ regressors.reshape(-1, len(params))
    step = Step(params, params, fitted, slope, residuals, instruments @ linear.inverse(jacobian).T)
    move, variance = sample.mass @ step.influence, sample.mass @ step.influence**2
    return step._replace(move=move, standardised=jax.lax.stop_gradient(move / jnp.sqrt(variance)))


def _weighted(gradient: PerParam, feedback: Square, fitted: Choices) -> PerParam:
    """The gradient times the inverse of the residuals' covariance in each row."""
    size, _, n = feedback.shape
    noise = (fitted * (1 - fitted) + VARIANCE_FLOOR).reshape(n, size).T[None]
    identity = np.eye(size)[:, :, None]
    loadings = identity - feedback
    covariance = jnp.sum((loadings * noise)[:, None] * loadings[None], axis=2)
    covariance += CAUTION * identity * jnp.sum(feedback**2 * noise, axis=1)[None]
    system = jnp.concatenate([covariance, jnp.moveaxis(gradient.reshape(n, size, -1), 0, -1)], 1)
    return jnp.moveaxis(linear.eliminate(system), -1, 0).reshape(gradient.shape)


class Solved(NamedTuple):
    """Where the steps ended, with the last one and the beliefs that it used."""

    params: Params
    step: Step
    beliefs: Choices
    steps: Int[Array, ""]
    share: Float[Array, ""]  # how much of a step is taken

    @property
    def status(self) -> Int[Array, ""]:
        """`UNSETTLED` if the stopping rule was not met. NaN is left for the caller to report."""
        return fail_if(self.step.length >= TOLERANCE, Status.UNSETTLED)


def solve(
    index: Index, believe: Callable[[Params], Choices], start: Params, sample: Sample
) -> Solved:
    """Step until no parameter moves by `TOLERANCE`. Beliefs may depend on the parameters.

    The loop is a `scan`, so that reverse mode passes through it.
    """

    def advance(last: Solved) -> Solved:
        beliefs = believe(last.params)
        step = newton_step(index, last.params, beliefs, sample)
        # The instruments move with the parameters, which can set up a cycle. Damping ends it.
        new, old = step.standardised, last.step.standardised
        overshot = new @ old < -0.5 * new @ new
        share = jnp.where(overshot, last.share / 2, jnp.minimum(1.25 * last.share, 1.0))
        return Solved(last.params + share * step.move, step, beliefs, last.steps + 1, share)

    def unless_settled(last: Solved, _: None) -> tuple[Solved, None]:
        going = (last.steps == 0) | (last.step.length >= TOLERANCE)  # no step can mend a NaN
        return jax.lax.cond(going, jax.checkpoint(advance), lambda kept: kept, last), None

    chosen, still = sample.chosen, jnp.zeros_like(start)
    slope = jnp.zeros((*chosen.shape, chosen.shape[2] + sample.controls.shape[2]))
    blank = Step(still, still, chosen, slope, chosen, jnp.zeros((*chosen.shape, len(start))))
    first = Solved(start, blank, chosen, jnp.int32(0), jnp.ones(()))
    return jax.lax.scan(unless_settled, first, length=MOST_STEPS)[0]
