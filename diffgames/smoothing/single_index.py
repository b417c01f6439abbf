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

from diffgames.arrays import xp
from diffgames.numerics import Status, driver, fail_if, linear
from diffgames.smoothing import polynomials
from diffgames.smoothing.local import Smoother

Params = Float[Array, " params"]
Choices = Float[Array, "rows players acting"]
PerParam = Float[Array, "rows players acting params"]
Square = Float[Array, "choices choices rows"]
Index = Callable[[Params, Choices], Choices]

MOST_STEPS = 30
TOLERANCE = 0.1  # standard errors
# Where best replies are so steep that the players' residuals nearly coincide, the model promises
# a precision that estimated beliefs cannot deliver. This share of the beliefs' noise is added.
CAUTION = 0.4
DAMPING = 0.1  # holds beliefs near the data along a direction that the equilibrium leaves loose
EQUILIBRIUM_STEPS = 2
LAW_BASIS = (10, 4)  # the most columns, and the highest degree
FULLER = 4.0  # the constant of Fuller (1977) that gives the least squared error
MOST_CORRECTION = 2.0  # standard errors


class Tuning(NamedTuple):
    """How far the steps trust the model."""

    variance_floor: float = 0.005  # keeps markets that look certain from taking all the weight
    projects: bool = False  # take changes of the CDF out of the instruments in their own metric


PLAIN, REFINED = Tuning(), Tuning(0.001, True)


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
    regressors: PerParam  # minus the residuals' slopes

    @property
    def influence(self) -> Float[Array, "rows params"]:
        """How one unit of mass on each row moves the estimate."""
        return jnp.sum(self.residuals[..., None] * self.leverage, axis=(1, 2))

    @property
    def length(self) -> Float[Array, ""]:
        """The largest move of a parameter, in standard errors."""
        return xp.abs(self.standardised).max()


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


def newton_step(
    index: Index, params: Params, beliefs: Choices, sample: Sample, tuning: Tuning
) -> Step:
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
    noise = fitted * (1 - fitted) + tuning.variance_floor
    weigh = functools.partial(_weighted, feedback=feedback, variances=noise)
    if tuning.projects:
        best = _beyond(gradient, through(_changes_of_law(values, sample)), weigh, sample.mass)
    else:
        best = weigh(gradient)
    instruments = centred(best) * sample.used[:, :, None, None]

    regressors = gradient + through(jax.jacfwd(shocked)(params))
    weighted = sample.mass[:, None, None, None] * instruments
    jacobian = weighted.reshape(-1, len(params)).T @ regressors.reshape(-1, len(params))
    leverage = instruments @ linear.inverse(jacobian).T
    step = Step(params, params, fitted, slope, residuals, leverage, regressors)
    move, variance = sample.mass @ step.influence, sample.mass @ step.influence**2
    return step._replace(move=move, standardised=jax.lax.stop_gradient(move / jnp.sqrt(variance)))


def _changes_of_law(index: Choices, sample: Sample) -> PerParam:
    """Smooth changes in each player's distribution, as shifts of each of its indices."""
    n, players, acting = index.shape

    def basis(given: Array, used: Array) -> Array:
        return polynomials.bounded_basis(given, sample.mass * used, *LAW_BASIS)

    own = jax.vmap(basis, 1, 1)(jnp.concatenate([index, sample.controls], axis=2), sample.used)
    places = jnp.eye(players * acting).reshape(1, players, acting, -1, 1)
    return (places * own[:, :, None, None]).reshape(n, players, acting, -1)


def _beyond(
    gradient: PerParam, nuisance: PerParam, weigh: Callable[[PerParam], PerParam], mass: Array
) -> PerParam:
    """The weighted gradient, less its weighted least-squares fit on the nuisance."""
    size = gradient.shape[-1]
    weighted = weigh(jnp.concatenate([gradient, nuisance], axis=-1))
    products = jnp.einsum("npak,npal->kl", mass[:, None, None, None] * nuisance, weighted)
    gram = products[:, size:]
    ridge = jnp.finfo(gram.dtype).eps ** 0.5 * jnp.diag(linear.diagonal_scale(gram) ** 2)
    fitted = weighted[..., size:] @ (linear.inverse(gram + ridge) @ products[:, :size])
    return weighted[..., :size] - fitted


def _weighted(gradient: PerParam, feedback: Square, variances: Choices) -> PerParam:
    """The gradient times the inverse of the residuals' covariance in each row."""
    size, _, n = feedback.shape
    noise = variances.reshape(n, size).T[None]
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
    index: Index,
    believe: Callable[[Params], Choices],
    start: Params,
    sample: Sample,
    tuning: Tuning = PLAIN,
) -> Solved:
    """Step until no parameter moves by `TOLERANCE`. Beliefs may depend on the parameters.

    Where Python drives, both functions must be pytrees.
    """

    def unfinished(last: Solved) -> Array:
        return (last.steps == 0) | (last.step.length >= TOLERANCE)  # no step can mend a NaN

    chosen, still = sample.chosen, xp.zeros_like(start)
    slope = xp.zeros((*chosen.shape, chosen.shape[2] + sample.controls.shape[2]))
    level = xp.zeros((*chosen.shape, len(start)))
    blank = Step(still, still, chosen, slope, chosen, level, level)
    first = Solved(start, blank, chosen, xp.int32(0), xp.ones(()))
    advance = functools.partial(driver.run, _advanced, index, believe, sample, tuning)
    return driver.bounded_loop(unfinished, advance, first, MOST_STEPS)


def _advanced(
    index: Index, believe: Callable[[Params], Choices], sample: Sample, tuning: Tuning, last: Solved
) -> Solved:
    beliefs = believe(last.params)
    step = newton_step(index, last.params, beliefs, sample, tuning)
    # The instruments move with the parameters, which can set up a cycle. Damping ends it.
    new, old = step.standardised, last.step.standardised
    overshot = new @ old < -0.5 * new @ new
    share = jnp.where(overshot, last.share / 2, jnp.minimum(1.25 * last.share, 1.0))
    return Solved(last.params + share * step.move, step, beliefs, last.steps + 1, share)


def tail_correction(index: Index, solved: Solved, sample: Sample, tuning: Tuning) -> Params:
    """Two terms of order 1 / n that draw in the root's long tail.

    Rivals' actions are both regressors and noise, as in instrumental variables, which Fuller's term
    allows for. And an error that grows with the estimate skews it, by half its variance times the
    slope of the log error.
    """
    step, mass = solved.step, sample.mass

    def covariance(step: Step) -> Float[Array, "params params"]:
        return step.influence.T @ (mass[:, None] * step.influence)

    def log_error(move: Params) -> Float[Array, ""]:
        moved = newton_step(index, solved.params + move, solved.beliefs, sample, tuning)
        return linear.log_determinant(covariance(moved)) / 2

    errors = jnp.sqrt(jnp.diagonal(covariance(step)))
    # A difference over one error, as the derivative would follow every wiggle of the smoothers.
    moves = covariance(step) / errors[:, None] / 2
    logs = jax.lax.map(jax.checkpoint(log_error), jnp.concatenate([moves, -moves]))
    skew = errors * jnp.subtract(*jnp.split(logs, 2)) / 2
    echoes = mass[:, None, None] * jnp.einsum("npal,nl->npa", step.regressors, step.influence)
    total = FULLER * jnp.einsum("npak,npa->k", step.leverage, echoes) - skew
    return jnp.clip(total, -MOST_CORRECTION * errors, MOST_CORRECTION * errors)
