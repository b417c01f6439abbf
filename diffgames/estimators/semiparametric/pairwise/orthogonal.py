"""The default: pairwise differences of local logits, then Newton steps on an orthogonal moment."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from diffgames.data.markets import Markets, Variables, presence, stacked
from diffgames.estimators.semiparametric import variables
from diffgames.estimators.semiparametric.pairwise.criterion import Matched
from diffgames.estimators.semiparametric.pairwise.model import Columns, Inputs, Model
from diffgames.numerics import driver, first_failure
from diffgames.numerics.sandwich import influence_by_mass
from diffgames.payoffs import LinearPayoff
from diffgames.smoothing import single_index
from diffgames.smoothing.bandwidths import Mass
from diffgames.smoothing.local import Smoother
from diffgames.smoothing.single_index import REFINED, Choices, Params, Sample, Solved

MATCHING = 0.5  # the bandwidth for matching, as a share of a local line's


class Solution(NamedTuple):
    """What either method finds."""

    matched: Matched
    influence: Float[Array, "markets params"]
    beliefs: Choices
    inputs: Inputs
    signs: dict[str, Array]
    diagnostics: dict[str, Array]


class Start(NamedTuple):
    """The first stages, and the estimate that matching on their choice probabilities gives."""

    model: Model  # with the `signs`
    signs: dict[str, Array]
    inputs: Inputs
    sample: Sample
    beliefs: Choices
    matched: Matched


def start(model: Model, used: Array, smoothing: float) -> Start:
    """Equation 5, on local logits."""
    markets, size = model.markets, variables.size(model.markets)

    def matching(data: Columns, used: Array) -> Smoother:
        return Smoother.by_rule(data, markets.mass * used, size, MATCHING * smoothing)

    inputs = _inputs(model, smoothing, markets.mass)
    sample = variables.sample(markets, model.chosen, inputs.controls, used, smoothing)
    steps = 3 if _beside_payoffs(model, inputs) is None else 1
    first = _probabilities(model, smoothing, model.state(), steps)
    matchings = jax.vmap(matching, (1, 1))(jnp.concatenate([first, inputs.controls], axis=2), used)
    model = model.with_signs(signs := model.signs(inputs, first, matchings))
    return Start(model, signs, inputs, sample, first, model.match(inputs, first, matchings))


def solve(first: Start) -> Solved:
    """The root of the orthogonal moment."""
    index, believe = (
        driver.as_tree(first.model.gains, first.inputs),
        driver.as_tree(_believed, first),
    )
    return single_index.solve(index, believe, first.matched.params, first.sample, REFINED)


def conclude(first: Start, solved: Solved) -> Solution:
    """That root with its correction, and its influence through every stage."""
    (model, signs, inputs, sample, _, matched), markets = first, first.model.markets
    params, step, beliefs, steps, _ = solved
    index = functools.partial(model.gains, inputs)
    params += single_index.tail_correction(index, solved, sample, REFINED)

    def moved(mass: Mass) -> tuple[Params, None]:
        inputs = _inputs(model, sample.smoothing, mass)
        given = jnp.concatenate([model.gains(inputs, params, beliefs), inputs.controls], 2)
        fitted = jnp.sum(step.slope * given[:, :, None], axis=3)
        return -jnp.einsum("n,npa,npak->k", markets.mass, fitted, step.leverage), None

    influence = step.influence
    if model.generated or model.signals is not None:  # the moment is not orthogonal to these
        influence += influence_by_mass(moved, markets.mass)[1]
    squares = jnp.sum(sample.mass @ (sample.used * jnp.sum(step.residuals**2, 2)))
    status = first_failure(matched.status, solved.status)
    matched = matched._replace(params=params, objective=squares / sample.mass.sum(), status=status)
    return Solution(matched, influence, beliefs, inputs, signs, {"steps": steps})


def _smoother(markets: Markets, smoothing: ArrayLike, data: Columns, mass: Mass) -> Smoother:
    return Smoother.by_rule(data, markets.mass, variables.size(markets), smoothing).with_mass(mass)


def _inputs(model: Model, smoothing: ArrayLike, mass: Mass) -> Inputs:
    on = functools.partial(_smoother, model.markets, smoothing, mass=mass)
    return model.inputs(
        lambda y, x: on(x).linear(y, leave_out=True).value,
        lambda y, x: on(x).logit(y, leave_out=True).value,
    )


def _probabilities(model: Model, smoothing: ArrayLike, given: Columns, steps: int) -> Choices:
    markets, chosen = model.markets, model.chosen
    smoother = _smoother(markets, smoothing, given, markets.mass)
    fitted = smoother.logit(chosen.reshape(len(given), -1), leave_out=True, steps=steps)
    return fitted.value.reshape(chosen.shape) * markets.available[..., None]


def _beside_payoffs(model: Model, inputs: Inputs) -> Variables | None:
    """With a constant effect of rivals, the equilibrium depends on the state only through what each
    action pays a player who is alone, and these. None unless those are fewer to smooth on."""
    markets = model.markets
    generated = markets._replace(covariates=inputs.rows.covariates, columns=inputs.rows.columns)
    others = presence(markets) | variables.named(generated, model.control)
    constant = isinstance(model.payoff, LinearPayoff) and not model.payoff.rivals_by
    fewer = model.chosen[0].size + len(others) < model.state().shape[1]
    return (
        others if constant and fewer and model.signals is None and markets.n_players > 1 else None
    )


def _believed(first: Start, params: Params) -> Choices:
    """Better choice probabilities than the first, from the model at these parameters."""
    (model, _, inputs, sample, beliefs, _), markets = first, first.model.markets
    index = functools.partial(model.gains, inputs)
    if (others := _beside_payoffs(model, inputs)) is not None:
        alone = index(params, jnp.zeros_like(beliefs)).reshape(len(beliefs), -1)
        given = jnp.concatenate([alone, stacked(markets, others)], axis=1)
        beliefs = _probabilities(model, sample.smoothing, given, 3)
    if markets.n_players == 1 or model.signals is not None:
        return beliefs
    return single_index.towards_equilibrium(index, params, beliefs, sample)
