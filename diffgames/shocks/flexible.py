"""A shock distribution that is estimated: the logistic function of a monotone spline."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from diffgames.data import Markets
from diffgames.equilibria.profiles import Values
from diffgames.inputs import DataError, as_names, as_positive, limits, require_count
from diffgames.shocks.knots import Given, Penalty, penalty, require_scale
from diffgames.shocks.laws import AbstractShock, Logistic

if TYPE_CHECKING:
    from diffgames.payoffs import LinearPayoff


def _ramp(x: Array) -> Array:
    """`max(x, 0)` with its corner rounded over [-1, 1], so that it has two derivatives."""
    near = jnp.where(x < 0, 1 + x, 1 - x)
    return jnp.where(x < 0, 0.0, x) + jnp.where(near > 0, near, 0.0) ** 3 / 6


def _ramps(place: Float[Array, "*points"], knots: int, order: int) -> Float[Array, "*points knots"]:
    """A derivative of each knot's ramp."""
    if order == 0:
        return _ramp(place[..., None] - np.arange(knots))
    return jax.jvp(lambda x: _ramps(x, knots, order - 1), (place,), (jnp.ones_like(place),))[1]


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def _spline(bends: Float[Array, "... knots"], place: Float[Array, "..."], order: int) -> Array:
    """The ramps, weighted. Its rule sums over knots before the chain rule multiplies, and so keeps
    an axis of knots out of the Hessian, which is many times faster to compile and to run."""
    return jnp.einsum("...k,...k->...", _ramps(place, bends.shape[-1], order), bends)


@_spline.defjvp
def _spline_jvp(
    order: int, primals: tuple[PyTree, ...], tangents: tuple[PyTree, ...]
) -> tuple[Array, Array]:
    (bends, place), (bend, move) = primals, tangents
    direct = jnp.einsum("...k,...k->...", _ramps(place, bends.shape[-1], order), bend)
    return _spline(bends, place, order), direct + _spline(bends, place, order + 1) * move


class FlexibleShock(AbstractShock, plain=True):
    """An unknown distribution with median 0, for `MaximumLikelihood` to estimate with the payoffs.

    Its log odds are a rising cubic spline, with one slope between each pair of knots. The
    distribution sets no scale, so fix a coefficient with `fixed=`. The estimator places the knots
    over the range of the payoffs. Before a fit, the distribution is standard logistic.

    Args:
        players: Their names, to give each a distribution of its own.
        knots: How many knots.
        penalty: The weight on squared changes of log slope. By default the data choose it.

    >>> flexible = dg.BayesianGame(payoff, shock=dg.FlexibleShock())
    >>> bool(dg.MaximumLikelihood(flexible, fixed={"cost": -1.0}).fit(markets).converged)
    True
    """

    log_slopes: Float[Array, "laws slopes"]
    placement: Float[Array, "laws 2"]  # the first knot, and the distance between knots
    players: tuple[str, ...] = eqx.field(static=True)
    penalty: float | None = eqx.field(static=True)
    is_penalised: ClassVar[bool] = True

    def __init__(
        self, players: Sequence[str] | None = None, *, knots: int = 7, penalty: float | None = None
    ) -> None:
        require_count("knots", knots, 2, most=limits.COPIES)
        if isinstance(players, bool):
            raise DataError(
                "For a distribution per player, name them: FlexibleShock(markets.players)."
            )
        self.players = as_names(players)
        self.penalty = None if penalty is None else as_positive("penalty", penalty)
        laws = len(self.players) or 1
        self.log_slopes = jnp.asarray(np.zeros((laws, knots + 1)))
        self.placement = jnp.asarray(np.tile([-3.0, 6.0 / (knots - 1)], (laws, 1)))

    def log_odds(self, cost: Float[Array, " players"]) -> Float[Array, " players"]:
        """The log odds that each player's shock is below `cost`."""
        slopes, (first, gap) = jnp.exp(self.log_slopes), self.placement.T
        if not self.players:
            slopes, first, gap = slopes[0], first[0], gap[0]
        bends = jnp.diff(slopes, axis=-1)
        curve = _spline(bends, (cost - first) / gap, 0) - _spline(bends, -first / gap, 0)
        return slopes[..., 0] * cost + gap * curve

    def cdf(self, cost: Float[Array, " players"]) -> Float[Array, " players"]:
        return jax.nn.sigmoid(self.log_odds(cost))

    def log_choice_probabilities(self, values: Values) -> Values:
        odds = self.log_odds(values[:, 1] - values[:, 0])
        return jax.nn.log_sigmoid(jnp.stack([-odds, odds], axis=1))

    def log_binary(self, gain: Float[Array, " players"], acts: Int[Array, " players"]) -> Array:
        return Logistic().log_binary(self.log_odds(gain), acts)

    def is_elementwise(self) -> bool:
        return not self.players

    def density_bound(self) -> Float[Array, ""]:  # type: ignore[override]
        # Beyond the span the density only falls. It is the slope of the log odds, which varies on
        # the scale of the knots, times a logistic density, whose peak may be far narrower than a
        # cell. So each factor takes its highest value in the cell, with a margin for the first.
        grid = span(self, 513)
        odds, slopes = jax.jvp(jax.vmap(self.log_odds), (grid,), (jnp.ones_like(grid),))
        nearest_even = jax.nn.sigmoid(jnp.clip(0.0, odds[:-1], odds[1:]))
        steepest = jnp.maximum(slopes[:-1], slopes[1:])
        return 1.02 * jnp.max(steepest * nearest_even * (1 - nearest_even))

    def check_actions(self, n_actions: int) -> None:
        if n_actions > 2:
            raise DataError("FlexibleShock needs two actions. With more, use Logistic shocks.")

    def check_scale(self, payoff: LinearPayoff, fixed: Given) -> None:
        """Refuse fixed values that leave the scale of some distribution open."""
        require_scale(self, payoff, fixed)

    def penalty_for(
        self, payoff: LinearPayoff, markets: Markets, start: Given, fixed: Given
    ) -> Penalty:
        """The penalty on the distribution's roughness, and where its estimation starts."""
        return penalty(self, payoff, markets, start, fixed)

    def param_names(self) -> tuple[str, ...]:
        stems = [f"{player}.shock" for player in self.players] or ["shock"]
        slopes = [
            f"{stem}.log_slope[{k}]" for stem in stems for k in range(self.log_slopes.shape[1])
        ]
        knots = (f"{stem}.{part}" for stem in stems for part in ("first_knot", "knot_gap"))
        return (*slopes, *knots)


def span(law: FlexibleShock, points: int) -> Float[Array, "points laws"]:
    """A grid over the knots and the median."""
    first, gap = law.placement.T
    last = first + gap * (law.log_slopes.shape[1] - 1)
    return jnp.linspace(jnp.minimum(first - gap, 0.0), jnp.maximum(last, 0.0), points)
