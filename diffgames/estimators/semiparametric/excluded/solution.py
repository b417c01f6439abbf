"""What both methods find, the checks of their assumptions, and the details of a fit."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from diffgames.estimators.semiparametric.details import IndexDetails
from diffgames.estimators.semiparametric.excluded.model import Each, Effects, Model, Signs
from diffgames.games import Note
from diffgames.numerics import Status, compiled
from diffgames.results import Fit
from diffgames.sieves import Sieve
from diffgames.smoothing import bandwidths
from diffgames.smoothing.local import Smoother
from diffgames.smoothing.single_index import Choices, Sample

NEAR = 0.05  # how near 0 and 1 fitted probabilities must come
SUPPORT_TAIL = 0.005
SUPPORT_PROBES = 128
MOST_NOT_MONOTONE = 0.05


class Solution(NamedTuple):
    """The estimates, and what the checks and the details need."""

    signs: Signs
    effects: Effects
    coefficients: Float[Array, "players terms"]
    beliefs: Each
    payoffs: Each  # outcomes whose conditional mean is the mean payoff
    stretch: Each
    kept: Bool[Array, "markets players"]
    status: Int[Array, ""]
    diagnostics: dict[str, Array]
    finer: Float[Array, " params"] | None = None  # the estimates on a finer grid, if one was used


class ExcludedDetails(IndexDetails):
    """The details of an `ExcludedRegressors` fit: its shock distributions and mean payoffs."""

    payoffs: Each
    effect_sieve: Sieve | None

    def mean_payoff(self, player: str, at: Mapping[str, ArrayLike]) -> Float[Array, "*points"]:
        i = self.place_of(player)
        points, sample = self.point(i, at), self.sample
        mass, given = sample.mass * sample.used[:, i], points.shape[-1]
        if given == 0:
            return mass @ self.payoffs[:, i] / mass.sum()
        smoother = (sample.controls[:, i, :given], mass, sample.size, sample.smoothing)
        means = _local_mean(smoother, self.payoffs[:, i, None], points.reshape(-1, given))
        return means.reshape(points.shape[:-1])


@compiled
def _local_mean(smoother: tuple, values: Array, points: Array) -> Float[Array, " points"]:
    lowest, highest = bandwidths.extremes(*smoother[:2])
    inside = jnp.all((points >= lowest[None]) & (points <= highest[None]), axis=1)
    return jnp.where(
        inside, Smoother.by_rule(*smoother).linear(values, points).value[:, 0], jnp.nan
    )


def sensitivities(model: Model, found: Solution) -> dict[str, Array]:
    """The `gradient` and the `surprise` of `IndexDetails`."""

    def index(effects: Effects, coefficients: Array, beliefs: Each) -> Choices:
        linear = jnp.sum(model.others() * coefficients[None], axis=2)
        return (model.special(found.signs, effects, beliefs) + linear)[..., None]

    free = np.flatnonzero([name not in model.sign_names() for name in model.names])
    point = found.effects, found.coefficients
    # The vector only lists these, so its transpose lays a direction out as they are.
    _, laid_out = jax.vjp(lambda *point: model.vector(found.signs, *point), *point)

    def along(direction: Float[Array, " params"]) -> Choices:
        return jax.jvp(functools.partial(index, beliefs=found.beliefs), point, laid_out(direction))[
            1
        ]

    gradient = jax.vmap(along, out_axes=-1)(jnp.eye(len(model.names))[free])
    change = model.acts - found.beliefs
    surprise = jax.jvp(lambda beliefs: index(*point, beliefs), (found.beliefs,), (change,))[1]
    return {"gradient": gradient, "surprise": surprise}


def diagnose(model: Model, found: Solution, sample: Sample) -> dict[str, Array]:
    """Each player's share trimmed, range of probabilities, and share where `V` is not monotone."""
    special = model.special(found.signs, found.effects, found.beliefs)
    special, sample = jax.lax.stop_gradient((special, sample))

    def extreme_probabilities(smoother: Smoother, acts: Array) -> Float[Array, " 2"]:
        # Only the special regressor may move: other terms can bring a probability near 0 too.
        levels = jnp.array([SUPPORT_TAIL, 1 - SUPPORT_TAIL])
        ends = bandwidths.quantiles(smoother.data[:, :1], smoother.mass, levels)
        rows = jnp.argsort(smoother.mass == 0, stable=True)
        rows = rows[jnp.arange(SUPPORT_PROBES) * jnp.sum(smoother.mass > 0) // SUPPORT_PROBES]
        points = jnp.concatenate([smoother.data[rows].at[:, 0].set(end[0]) for end in ends])
        fitted = smoother.logit(acts, points).value.reshape(2, -1)
        return fitted @ smoother.mass[rows] / smoother.mass[rows].sum()

    smoothers = sample.smoothers(special[..., None])
    lowest, highest = jax.vmap(extreme_probabilities, (0, 1), 1)(smoothers, sample.chosen)
    mass = sample.mass[:, None] * sample.used
    trimmed, not_monotone = (
        jnp.sum(mass * each, axis=0) / mass.sum(0) for each in (~found.kept, found.stretch <= 0)
    )
    # The ends are estimates, from about a share NEAR of the markets, so allow two standard errors.
    size = sample.size * mass.sum(0) / sample.mass.sum()
    reach = NEAR + 2 * jnp.sqrt((1 - NEAR) / size)
    gap = jnp.maximum(lowest, 1 - highest)
    return {
        "trimmed": trimmed,
        "lowest_probability": lowest,
        "highest_probability": highest,
        "small_support": gap > reach,
        "support_in_doubt": (gap > NEAR) & (gap <= reach),
        "sign_in_doubt": highest - lowest < 2 * NEAR,
        "not_monotone": not_monotone,
        "often_not_monotone": not_monotone > MOST_NOT_MONOTONE,
    }


def identified(fit: Fit, model: Model, published: bool) -> Fit:
    """The fit with NaN for what needs large support, in the payoff of a player who lacks it. As
    `published`, the same estimates need a generated regressor that is monotone."""
    folded = fit.diagnostics["often_not_monotone"] & published
    owned = zip(fit.players, model.other_terms(), strict=True)
    needing = np.array([np.isin(fit.names, [f"{who}.{x}" for x in terms]) for who, terms in owned])
    lost = jnp.any(needing & (fit.diagnostics["small_support"] | folded)[:, None], axis=0)
    return dataclasses.replace(
        fit,
        estimates=jnp.where(lost, jnp.nan, fit.estimates),
        covariance=jnp.where(lost[:, None] | lost[None], jnp.nan, fit.covariance),
        diagnostics=fit.diagnostics | {"unidentified": lost, "needs_monotone": folded},
    )


def notes(published: bool) -> tuple[Note, ...]:
    """The summary's lines. Each figure has a value for each player."""
    meaning = (
        "which equation 14 needs. So that player's intercept, other coefficients, mean payoff and "
        "shock distribution are NaN. `rivals` does not need it, nor does the default method."
        if published
        else "which no estimate needs. It can be a sign of several equilibria, for which "
        "multiplicity_test tests."
    )
    stage = "the signs and `rivals`" if published else "the signs and the start"
    return (
        Note("The sign of each excluded term is estimated; its size of 1 sets the scale."),
        Note(f"Share of markets trimmed for {stage}: {{trimmed}}"),
        Note("Lowest probability as the excluded terms vary: {lowest_probability}"),
        Note("Highest probability as the excluded terms vary: {highest_probability}"),
        Note("Share of markets where the generated regressor is not monotone: {not_monotone}"),
        Note(
            "The excluded terms do not move some player's probability from near 0 to near 1 (large "
            "support). So its intercept, its other terms' coefficients, its mean payoff and "
            "its shock distribution are not identified, and are NaN. `rivals` does not need large "
            "support. For the rest, choose an excluded term with a wider range, or assume a "
            "distribution with MaximumLikelihood.",
            when="small_support",
            warns=True,
        ),
        Note(
            "Some player's probability stays over 0.05 from 0 or from 1, by no more than this "
            "sample's noise, so large support is not rejected.",
            when="support_in_doubt",
        ),
        Note(
            "An excluded term hardly moves its player's probability, so it gives neither a sign "
            "nor a scale to that player's estimates. Choose a term with a stronger effect.",
            when="sign_in_doubt",
            fails=Status.ASSUMPTION_FAILS,
        ),
        Note(
            f"The generated regressor is often not monotone in the excluded term, {meaning}",
            when="often_not_monotone",
            warns=True,
        ),
    )
