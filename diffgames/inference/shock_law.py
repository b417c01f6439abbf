"""What a fit says beyond its coefficients: the shock law, and a mean payoff of any form."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from diffgames.estimators.semiparametric.details import COSTS, IndexDetails
from diffgames.estimators.semiparametric.excluded.solution import ExcludedDetails
from diffgames.games.protocols import parts
from diffgames.inference.functions import propagate, require_usable
from diffgames.inputs import DataError, quoted, require_known
from diffgames.numerics import compiled
from diffgames.numerics.statistics import normal_critical_value
from diffgames.results import Fit, ShockLaw
from diffgames.shocks.flexible import FlexibleShock, span


def owners(fit: Fit) -> tuple[str, ...]:
    """The players who each have a fitted law of their own; none if one law serves all."""
    require_usable(fit)
    if isinstance(getattr(fit, "details", None), IndexDetails):
        return fit.players
    if not getattr(fit, "game", None) or not (laws := parts(fit.game, FlexibleShock)):
        raise DataError(
            "This fit estimated no law. Fit a game with shock=dg.FlexibleShock(), or use "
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
    """The law fitted by a `FlexibleShock`, `PairwiseDifference` or `ExcludedRegressors`.

    Args:
        player: Whose law, where each has its own.
        at: A value for each term that the law may vary with. Without it all markets are pooled,
            which is right if the law does not vary.
        level: That of the band, which only a `FlexibleShock` has.

    >>> flexible = dg.BayesianGame(payoff, shock=dg.FlexibleShock())
    >>> law = dg.shock_law(dg.MaximumLikelihood(flexible, fixed={"cost": -1.0}).fit(markets))
    >>> bool(abs(law.cdf(1.0) - jax.nn.sigmoid(1.0)) < 0.1), bool((law.low <= law.high).all())
    (True, True)
    """
    own = owners(fit)
    if player is None and len(own) > 1:
        raise DataError(f"Each player has its own law. Name one of {quoted(own)}.")
    player = fit.players[0] if player is None else player
    require_known("player", [player], fit.players)
    if isinstance(fit.details, IndexDetails):
        return fit.details.shock_law(player, at)
    if at:
        raise DataError("A FlexibleShock does not vary with the terms. Leave out at=.")
    place = own.index(player) if own else 0
    points = span(parts(fit.game, FlexibleShock)[0], COSTS)[:, place]
    return _band(fit, points, place, normal_critical_value(level))


def mean_payoff(fit: Fit, player: str, at: Mapping[str, ArrayLike]) -> Float[Array, "*points"]:
    """A mean payoff with no functional form, less the excluded term and rivals, from a fit of
    `ExcludedRegressors` (Lewbel and Tang, 2012, Theorem 3). It is NaN outside the data.

    Args:
        at: A value, or an array of them, for each of the player's other terms.

    >>> fit = dg.ExcludedRegressors(excluded="cost", method="published").fit(markets)
    >>> dg.mean_payoff(fit, "A", {"size": [-0.5, 0.5]}).shape
    (2,)
    """
    require_usable(fit)
    if not isinstance(getattr(fit, "details", None), ExcludedDetails):
        raise DataError("mean_payoff needs a fit of ExcludedRegressors. Fit with it first.")
    return fit.details.mean_payoff(player, at)


@compiled
def _band(fit: Fit, points: Float[Array, " points"], place: int, reach: float) -> ShockLaw:
    def log_odds(vector: Array) -> Float[Array, " points"]:
        (law,) = parts(fit.game.with_vector(vector), FlexibleShock)
        return jax.vmap(lambda x: law.log_odds(jnp.full(len(law.log_slopes), x))[place])(points)

    odds, slopes = log_odds(fit.estimates), jax.jacfwd(log_odds)(fit.estimates)
    errors = jnp.sqrt(jnp.diagonal(propagate(slopes, fit.details.covariance)))
    return ShockLaw(points, *(jax.nn.sigmoid(odds + side * reach * errors) for side in (0, -1, 1)))
