"""What a fit says beyond its coefficients: the shock distribution, and payoffs of any form."""

import dataclasses
import math
from collections.abc import Mapping

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from diffgames.estimators.semiparametric import bands
from diffgames.estimators.semiparametric.details import COSTS, Curves, IndexDetails, points_of
from diffgames.estimators.semiparametric.excluded.solution import ExcludedDetails
from diffgames.inference.functions import (
    delta_method,
    derived,
    propagate,
    require_data,
    require_usable,
)
from diffgames.inputs import DataError, is_concrete, limits, quoted, require_known, warn
from diffgames.numerics import compiled
from diffgames.numerics.statistics import critical_value
from diffgames.parameters import parts
from diffgames.results import Estimates, Fit, ShockLaw
from diffgames.shocks.flexible import FlexibleShock, span
from diffgames.sieves import Linear

MOST_POINTS = 1000
LACKING = {
    "small_support": (
        "its excluded term does not move its probability from near 0 to near 1 (large support). "
        "Choose one with a wider range, or assume a distribution with MaximumLikelihood."
    ),
    "needs_monotone": (
        "its generated regressor is often not monotone, as the published method needs. Use the "
        "default method."
    ),
}


def owners(fit: Fit) -> tuple[str, ...]:
    """The players who each have a fitted distribution of their own; none if one serves all."""
    require_usable(fit)
    if isinstance(getattr(fit, "details", None), IndexDetails | Curves):
        return fit.players
    if not getattr(fit, "game", None) or not (laws := parts(fit.game, FlexibleShock)):
        raise DataError(
            "This fit estimated no distribution. Fit a game with shock=dg.FlexibleShock(), or use "
            "PairwiseDifference or ExcludedRegressors."
        )
    return laws[0].players


def shock_law(
    fit: Fit,
    player: str | None = None,
    at: Mapping[str, float] | None = None,
    *,
    level: float = 0.95,
) -> ShockLaw:
    """The distribution fitted by a `FlexibleShock`, `PairwiseDifference` or `ExcludedRegressors`.

    Args:
        player: Whose distribution, where each has its own.
        at: A value for each term that the distribution may vary with. Without it all markets are
            pooled, which is right if the distribution does not vary.
        level: That of the pointwise band.

    >>> flexible = dg.BayesianGame(payoff, shock=dg.FlexibleShock())
    >>> law = dg.shock_law(dg.MaximumLikelihood(flexible, fixed={"cost": -1.0}).fit(markets))
    >>> bool(abs(law.cdf(1.0) - jax.nn.sigmoid(1.0)) < 0.1), bool((law.low <= law.high).all())
    (True, True)
    """
    own = owners(fit)
    if player is None and len(own) > 1:
        raise DataError(f"Each player has its own distribution. Name one of {quoted(own)}.")
    player = fit.players[0] if player is None else player
    require_known("player", [player], fit.players)
    if isinstance(fit.details, IndexDetails | Curves):
        if isinstance(fit.details, Curves) and not at and player in fit.details.laws:
            law, spread = fit.details.laws[player]
        else:
            require_data(fit, "A distribution at given terms, or with several actions,")
            law, spread = fit.details.curve(fit, player, at)  # type: ignore[union-attr]
        blank = _unless_identified(fit, player, "shock distribution")
        law = dataclasses.replace(law, probabilities=law.probabilities + blank)
        reach = critical_value(level, fit.degrees_of_freedom)
        return law if spread is None else bands.banded(law, spread + blank, reach)
    if at:
        raise DataError("A FlexibleShock does not vary with the terms. Leave out at=.")
    place = own.index(player) if own else 0
    points = span(parts(fit.game, FlexibleShock)[0], COSTS)[:, place]
    return _band(fit, points, place, critical_value(level, fit.degrees_of_freedom))


def mean_payoff(fit: Fit, player: str, at: Mapping[str, ArrayLike]) -> Float[Array, "*points"]:
    """A mean payoff with no functional form, less the excluded term and rivals, from a fit of
    `ExcludedRegressors` (Lewbel and Tang, 2012, Theorem 3). It is NaN outside the data, and
    without large support.

    Args:
        at: A value, or an array of them, for each of the player's other terms.

    >>> wide = dg.designs.excluded_uniform().draw(0, 400)
    >>> fit = dg.ExcludedRegressors(excluded="cost").fit(wide)
    >>> dg.mean_payoff(fit, "A", {"size": [0.5, 1.0]}).shape
    (2,)
    """
    values = _excluded(fit, "mean_payoff").mean_payoff(player, at)
    return values + _unless_identified(fit, player, "mean payoff")


def mean_payoff_band(fit: Fit, player: str, at: Mapping[str, ArrayLike]) -> Estimates:
    """`mean_payoff` with pointwise standard errors, named like "A[0]" for the first point.

    >>> wide = dg.designs.excluded_uniform().draw(0, 400)
    >>> fit = dg.ExcludedRegressors(excluded="cost").fit(wide)
    >>> dg.mean_payoff_band(fit, "A", {"size": [0.5, 1.0]}).names
    ('A[0]', 'A[1]')
    """
    details = _excluded(fit, "mean_payoff_band")
    if details.sampling is None:
        raise DataError("A fit saved in format 1 lacks what these errors need. Fit it again.")
    place = details.place_of(player)
    points = _flat(details.point(place, at))
    values = details.mean_payoff(player, at).ravel() + _unless_identified(
        fit, player, "mean payoff"
    )
    covariance = bands.payoff_covariance(fit, place, points) + 0 * jnp.outer(values, values)
    return derived(fit, tuple(f"{player}[{k}]" for k in range(len(values))), values, covariance)


def rival_effect(fit: Fit, player: str, at: Mapping[str, ArrayLike]) -> Estimates:
    """The effect of rivals on a player, with standard errors, at these values of the terms in
    `rivals_by`, from a fit of `ExcludedRegressors` (Lewbel and Tang, 2012, Theorem 1).

    >>> fit = dg.ExcludedRegressors(excluded="cost", method="published").fit(markets)
    >>> bool(dg.rival_effect(fit, "A", {}).estimate == fit["A.rivals"])
    True
    """
    details = getattr(fit, "details", None)
    if not (isinstance(details, Curves) and details.has_effects):
        details = _excluded(fit, "rival_effect")
    require_known("player", [player], fit.players)
    stem = f"{player}.rivals"
    names = [name for name in fit.names if name == stem or name.startswith(f"{stem}:")]
    if not names:
        raise DataError("One player has no rivals. Use mean_payoff.")
    terms = tuple(name.removeprefix(f"{stem}:") for name in names[1:])
    sieve = details.effect_sieve or Linear(terms)
    points = _flat(points_of(at, sieve.columns, "term that the effect varies with named"))
    basis = jax.vmap(sieve.at)(points)

    def effects(params: dict[str, Array]) -> dict[str, Array]:
        return {player: basis @ jnp.stack([params[name] for name in names])}

    return delta_method(fit, effects)


def _excluded(fit: Fit, asking: str) -> ExcludedDetails:
    require_usable(fit)
    require_data(fit, asking)
    if not isinstance(getattr(fit, "details", None), ExcludedDetails):
        raise DataError(f"{asking} needs a fit of ExcludedRegressors. Fit with it first.")
    return fit.details


def _unless_identified(fit: Fit, player: str, what: str) -> Float[Array, ""] | float:
    """NaN if the player's excluded term lacks what the estimator needs of it, and else 0."""
    if "unidentified" not in fit.diagnostics:  # another estimator's, or saved with its numbers
        return 0.0
    blank: Float[Array, ""] | float = 0.0
    for check, cause in LACKING.items():
        lacking = check in fit.diagnostics and fit.diagnostics[check][fit.players.index(player)]
        if is_concrete(lacking) and lacking:
            warn(f"The {what} of {player!r} is not identified, and is NaN: {cause}")
        blank += jnp.where(lacking, jnp.nan, 0.0)
    return blank


def _flat(points: Float[Array, "*points names"]) -> Float[Array, "points names"]:
    count = math.prod(points.shape[:-1])
    limits.require_within("points", count, MOST_POINTS, "Ask for fewer at a time.")
    return points.reshape(count, points.shape[-1])


@compiled
def _band(fit: Fit, points: Float[Array, " points"], place: int, reach: float) -> ShockLaw:
    def log_odds(vector: Array) -> Float[Array, " points"]:
        (law,) = parts(fit.game.with_vector(vector), FlexibleShock)
        return jax.vmap(lambda x: law.log_odds(jnp.full(len(law.log_slopes), x))[place])(points)

    odds, slopes = log_odds(fit.estimates), jax.jacfwd(log_odds)(fit.estimates)
    errors = jnp.sqrt(jnp.diagonal(propagate(slopes, fit.details)))
    law, low, high = (jax.nn.sigmoid(odds + side * reach * errors) for side in (0, -1, 1))
    return ShockLaw(points, law, low, high, law * (1 - law) * errors)
