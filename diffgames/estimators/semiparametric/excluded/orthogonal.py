"""The default: Theorems 1 and 3, each with a correction that cancels the smoothers' bias."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from diffgames.estimators.semiparametric.excluded import derivatives
from diffgames.estimators.semiparametric.excluded.derivatives import Derivatives
from diffgames.estimators.semiparametric.excluded.model import Each, Model
from diffgames.estimators.semiparametric.excluded.solution import Solution
from diffgames.numerics import Status, driver
from diffgames.numerics.sandwich import influence_by_mass
from diffgames.smoothing import bandwidths, polynomials, single_index
from diffgames.smoothing.bandwidths import Mass
from diffgames.smoothing.local import Smoother, global_logit
from diffgames.smoothing.single_index import Choices, Index, Params, Sample, Solved

# The density of V may jump at its ends, and its noise averages out, so it is smoothed less.
DENSITY_SMOOTHING = 0.5


class Start(NamedTuple):
    """The first choice probabilities, and the signs and the effects of rivals that they give."""

    beliefs: Choices
    found: Derivatives
    kept: Bool[Array, "markets players"]
    signs: Array
    params: Params


def start(model: Model, sample: Sample, trim: float, binning: bool) -> Start:
    """Equations 18 and 19 as ratios of sums, over all rivals, weighted by how far each moves."""
    markets, players = model.markets, model.markets.n_players
    smoother = Smoother.by_rule(
        model.state(), sample.mass * model.inside, sample.size, sample.smoothing
    )
    smoother = smoother if binning else smoother.unbinned()
    first, slopes = smoother.logit(model.acts, leave_out=True)
    first = first * markets.available
    found = Derivatives.of(model, first, slopes[..., :players])
    kept = (model.used > 0) & (jnp.minimum(first, 1 - first) > trim)
    if players == 1:
        signs = derivatives.sign_of((sample.mass * kept[:, 0]) @ slopes[:, 0, :1])
        return Start(first[..., None], found, kept, signs, jnp.zeros(0))
    weights = (sample.mass[:, None] * kept)[..., None] * found.exposure
    signs = derivatives.sign_of(jnp.sum(weights * found.determinant, axis=(0, 2)))
    return Start(first[..., None], found, kept, signs, found.effects(model, signs, weights).ravel())


def solve(model: Model, sample: Sample, first: Start) -> Solved | None:
    """The effects of rivals, if there are any."""
    if not len(first.params):
        return None
    index = driver.as_tree(_index, model, first.signs)
    believe = driver.as_tree(_believed, index, first.beliefs, sample)
    return single_index.solve(index, believe, first.params, sample)


def conclude(
    model: Model, sample: Sample, first: Start, solved: Solved | None, binning: bool
) -> tuple[Solution, Float[Array, "markets params"]]:
    """The solution, and how a unit of mass on each market moves all its parameters."""
    if solved is None:
        params, beliefs, moves = first.params, first.beliefs, jnp.zeros((len(first.kept), 0))
        slope, status, diagnostics = jnp.zeros(first.kept.shape), jnp.int32(Status.CONVERGED), {}
    else:
        params, beliefs, moves = solved.params, solved.beliefs, solved.step.influence
        slope, status = solved.step.slope[:, :, 0, 0], solved.status
        diagnostics = {"steps": solved.steps}
    signs, effects = first.signs, params.reshape(len(first.signs), -1)
    coefficients, payoffs, finer, influence = _payoffs(
        model, sample, signs, (params, beliefs, moves, slope), binning
    )
    stretch = first.found.stretch(model, signs, effects)
    rest = beliefs[..., 0], payoffs, stretch, first.kept, status, diagnostics, finer
    return Solution(signs, effects, coefficients, *rest), influence


def _index(model: Model, signs: Array, params: Params, beliefs: Choices) -> Choices:
    return model.special(signs, params.reshape(len(signs), -1), beliefs[..., 0])[..., None]


def _believed(index: Index, first: Choices, sample: Sample, params: Params) -> Choices:
    return single_index.towards_equilibrium(index, params, first, sample)


def _payoffs(
    model: Model, sample: Sample, signs: Array, effects: tuple[Array, ...], binning: bool
) -> tuple[Array, Each, Array | None, Float[Array, "markets params"]]:
    """Theorem 3: the coefficients, each market's payoff, all estimates on a finer grid, and their
    influence. `effects` are those of rivals, the beliefs, their influence and the CDF's slope."""
    (params, beliefs, moves, slope), index = effects, functools.partial(_index, model, signs)
    special = index(params, beliefs)
    surprise = single_index.surprise(index, params, beliefs, sample.chosen)
    smoothers = sample.smoothers(special)
    guess, guessed_payoffs = jax.vmap(_logit_guess, (0, 1), 1)(smoothers, model.acts)
    smoothers = smoothers.narrowed(DENSITY_SMOOTHING)
    smoothers = smoothers if binning else smoothers.unbinned()

    def solve(mass: Mass, smoothers: Smoother = smoothers) -> tuple[Array, tuple[Array, Each]]:
        # Equation 11. The effects follow the mass to first order, and V with them.
        moved = params + (mass - sample.mass) @ moves
        shift = (surprise + index(moved, beliefs) - special)[..., 0]
        weighted = smoothers.with_mass(mass[None] * model.used.T)
        # Under vmap, sums that choose between two routes would take both.
        density = jax.lax.map(lambda own: own.conditional_density(0), weighted).T
        payoffs = guessed_payoffs + (model.acts - guess - slope * shift) / density
        coefficients = model.regress(payoffs, mass)
        vector = model.vector(signs, moved.reshape(len(signs), -1), coefficients)
        return vector, (coefficients, payoffs)

    _, influence, (coefficients, payoffs) = influence_by_mass(solve, sample.mass)
    # Dividing by the density is what magnifies an error of the grid.
    finer = None if smoothers.nodes is None else solve(sample.mass, smoothers.finer())[0]
    return coefficients, payoffs, finer, influence


def _logit_guess(
    smoother: Smoother, acts: Float[Array, " markets"]
) -> tuple[Float[Array, " markets"], Float[Array, " markets"]]:
    """A logit in `V` and the other terms to serve as `H`, and the mean payoff that it implies.

    Any `H` gives the same limit. One near the truth leaves little to divide by the density.
    """
    special, mass = smoother.data[:, :1], smoother.mass
    standardised = polynomials.standardise(smoother.data, mass)
    design = jnp.pad(standardised, ((0, 0), (1, 0)), constant_values=1.0)
    coefficients = global_logit(design, acts, mass)
    odds = design @ coefficients
    steepness = coefficients[1] / bandwidths.mean_and_deviation(special, mass)[1][0]
    lowest, highest = (end[0] for end in bandwidths.extremes(special, mass))
    # With large support, the mean payoff is the area under the CDF, less the top of V's range.
    below, above = (
        jax.nn.softplus(odds + steepness * (end - special[:, 0])) for end in (lowest, highest)
    )
    return jax.nn.sigmoid(odds), (above - below) / steepness - highest
