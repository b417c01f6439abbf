"""A fitted shock law, with its band."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from diffgames.data.errors import DataError, require_known
from diffgames.games.flexible_shock import FlexibleShock
from diffgames.inference.functions import propagate, require_usable
from diffgames.numerics.compilation import compiled
from diffgames.numerics.statistics import normal_critical_value
from diffgames.results.fit import Fit


class ShockLaw(NamedTuple):
    """A distribution function at some `values`, between the ends of a pointwise band."""

    values: Float[Array, " points"]
    cdf: Float[Array, " points"]
    low: Float[Array, " points"]
    high: Float[Array, " points"]


def shock_law(
    fit: Fit,
    values: Float[ArrayLike, " points"] | None = None,
    *,
    player: str | None = None,
    level: float = 0.95,
) -> ShockLaw:
    """The law that a fit with a `FlexibleShock` estimated, by default over the knots' range.

    >>> flexible = dg.BayesianGame(payoff, shock=dg.FlexibleShock())
    >>> law = dg.shock_law(dg.MaximumLikelihood(flexible, fixed={"cost": -1.0}).fit(markets), [1.0])
    >>> bool(law.low[0] < jax.nn.sigmoid(1.0) < law.high[0])
    True
    """
    require_usable(fit)
    law = getattr(fit.game, "shock", None)
    if not isinstance(law, FlexibleShock):
        raise DataError("This fit estimated no law. Fit a game with shock=dg.FlexibleShock().")
    if player is not None or len(law.players) > 1:
        require_known("player", [player], fit.players)
    place = law.players.index(player) if player in law.players else 0
    points = law._span(101)[:, place] if values is None else jnp.ravel(jnp.asarray(values, float))
    return _band(fit, points, place, normal_critical_value(level))


@compiled
def _band(fit: Fit, points: Float[Array, " points"], place: int, reach: float) -> ShockLaw:
    def log_odds(vector: Array) -> Float[Array, " points"]:
        law = fit.game._with_vector(vector).shock
        return jax.vmap(lambda x: law.log_odds(jnp.full(len(law.log_slopes), x))[place])(points)

    odds, slopes = log_odds(fit.estimates), jax.jacfwd(log_odds)(fit.estimates)
    errors = jnp.sqrt(jnp.diagonal(propagate(slopes, fit.details.covariance)))
    return ShockLaw(points, *(jax.nn.sigmoid(odds + side * reach * errors) for side in (0, -1, 1)))
