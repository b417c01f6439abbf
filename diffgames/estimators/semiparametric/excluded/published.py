"""The estimator of Lewbel and Tang (2012, section 6), with any number of players."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffgames.estimators.semiparametric.excluded import derivatives
from diffgames.estimators.semiparametric.excluded.derivatives import Derivatives
from diffgames.estimators.semiparametric.excluded.model import Each, Model
from diffgames.estimators.semiparametric.excluded.solution import Solution
from diffgames.numerics import Status, without_derivatives
from diffgames.numerics.sandwich import influence_by_mass
from diffgames.smoothing import bandwidths
from diffgames.smoothing.bandwidths import Mass
from diffgames.smoothing.kernels import Kernel
from diffgames.smoothing.local import Smoother

CANDIDATES = np.geomspace(0.35, 2.8, 13)  # times the normal-reference rate
MOST_EXACT = 2000  # markets; above it, sums over few variables are taken on a grid
NODES = {1: 256, 2: 96, 3: 32}


def first_stage(
    model: Model,
    size: Array,
    kernel: Kernel,
    bandwidth: float | None,
    smoothing: float,
    binning: bool,
) -> tuple[Smoother, Float[Array, ""]]:
    """The smoother, and its bandwidth in standard deviations: as given, or by cross-validation."""
    state, mass = model.state(), model.markets.mass * model.inside
    found = bandwidths.levels(state, mass)
    deviation = bandwidths.mean_and_deviation(state, mass)[1]

    def widths(multiple: Array | float) -> Float[Array, " variables"]:
        return bandwidths.match_discrete(multiple * deviation, found)

    nodes = NODES.get(state.shape[1]) if binning and len(state) > MOST_EXACT else None
    smoother = Smoother(state, mass, widths(bandwidth or 1.0), kernel, nodes)
    if bandwidth is None:
        rate = kernel.reach * size ** (-1 / (4 + jnp.sum(~found.discrete)))
        smoother = smoother.cross_validated(model.acts, jax.vmap(widths)(rate * CANDIDATES))
    multiple = smoothing * smoother.bandwidths[0] / deviation[0]
    return dataclasses.replace(smoother, bandwidths=widths(multiple)), multiple


def estimate(
    model: Model, smoother: Smoother, trim: float, ratio: str
) -> tuple[Solution, Float[Array, "markets params"]]:
    """The solution, and how a unit of mass on each market moves all its parameters."""
    mass = model.markets.mass
    _, influence, solution = influence_by_mass(_solver(model, smoother, trim, ratio), mass)
    if smoother.nodes is not None:
        frozen, finer = without_derivatives((model, smoother.finer()))
        solution = solution._replace(
            finer=_solver(frozen, finer, trim, ratio)(frozen.markets.mass)[0]
        )
    return solution, influence


def _solver(
    model: Model, smoother: Smoother, trim: float, ratio: str
) -> Callable[[Mass], tuple[Float[Array, " params"], Solution]]:
    """The parameters and the solution, as a function of the markets' masses."""
    players = tuple(range(model.markets.n_players))
    ends, at_ends = _ends(model, smoother)

    def solve(mass: Mass) -> tuple[Array, Solution]:
        weighted = smoother.with_mass(mass * model.inside)
        beliefs, slopes = weighted.constant(model.acts, along=players)
        found = Derivatives.of(model, beliefs, slopes)

        # The set omega of section 6, where nothing is divided by a number near 0.
        uncertain = (jnp.minimum(beliefs, 1 - beliefs) > trim) | ~model.markets.available
        kept = (model.used > 0) & uncertain.all(1, keepdims=True)
        if len(players) == 1:
            signs = derivatives.sign_of((mass * kept[:, 0]) @ slopes[:, 0])
            effects = jnp.zeros((1, 0))
        elif ratio == "sums":
            weights = (mass[:, None] * kept)[..., None] * np.eye(len(players) - 1)[None, :1]
            # The determinant has the sign of the excluded term times that of the exposure's slope.
            along = jnp.sum(weights * found.exposure, axis=(0, 2))
            signs = derivatives.sign_of(along * jnp.sum(weights * found.determinant, axis=(0, 2)))
            effects = found.effects(model, signs, weights)
        else:
            exposure, determinant = found.exposure[..., 0], found.determinant[..., 0]
            scaled = determinant * derivatives.deviations(model)[None]
            kept &= (jnp.abs(exposure) > trim) & (jnp.abs(scaled) > trim)

            def over(values: Each) -> Each:
                return mass[:, None] * kept / jnp.where(kept, values, 1.0)

            signs = derivatives.sign_of(jnp.sum(over(exposure) * determinant, axis=0))  # 16 and 18
            next_rival = np.eye(len(players) - 1)[None, :1]
            effects = found.effects(model, signs, over(determinant)[..., None] * next_rival)  # 19

        # Equation 14, where H is spread over the range that V has given the other variables.
        bounds = signs[None, None] * ends[:, None] + model.effect(effects)[None] * at_ends
        middle, reach = bounds.mean(0), jnp.abs(bounds[1] - bounds[0]) / 2
        position = jnp.clip((model.special(signs, effects, beliefs) - middle) / reach, -1, 1)
        smooth_step = (8 + 15 * position - 10 * position**3 + 3 * position**5) / 16
        own = (smoother.with_mass(mass * model.picked[:, i]) for i in players)
        density = jnp.stack([each.conditional_density(i) for i, each in enumerate(own)], axis=1)
        stretch = found.stretch(model, signs, effects)
        payoffs = (model.acts - smooth_step) * stretch / density - middle
        coefficients = model.regress(payoffs, mass)
        status = jnp.int32(Status.CONVERGED)  # a closed form
        solution = Solution(
            signs, effects, coefficients, beliefs, payoffs, stretch, kept, status, {}
        )
        return model.vector(signs, effects, coefficients), solution

    return solve


def _ends(
    model: Model, smoother: Smoother
) -> tuple[Float[Array, "2 players"], Float[Array, "2 markets players"]]:
    """Each excluded term's extremes, and the player's exposure if its own were moved to each."""
    state, players = smoother.data, range(model.markets.n_players)
    own = [
        bandwidths.extremes(state[:, i, None], smoother.mass * model.used[:, i]) for i in players
    ]
    ends = jnp.stack([jnp.concatenate(each) for each in own], axis=1)
    points = jnp.concatenate([state.at[:, i].set(end[i]) for end in ends for i in players])
    fitted = smoother.constant(model.acts, points).value.reshape(2, len(players), len(state), -1)
    exposures = jax.vmap(jax.vmap(model.exposure))(fitted)
    return ends, jnp.diagonal(exposures, axis1=1, axis2=3)
