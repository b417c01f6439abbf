"""How a `FlexibleShock` meets a payoff: its scale, where its knots go, and its penalty."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffgames.data import Markets
from diffgames.inputs import DataError, is_concrete, quoted
from diffgames.parameters import replaced
from diffgames.payoffs import LinearPayoff
from diffgames.smoothing import bandwidths

if TYPE_CHECKING:
    from diffgames.shocks.flexible import FlexibleShock

Given = Mapping[str, Array]

# From nearly logistic to nearly free: a step in log slope has a prior deviation of .14 to 1.6.
WEIGHTS = (50.0, 4.0, 0.4)


class Penalty(NamedTuple):
    """A sum of squared `steps` in the first of `names`, with the weights to try on it.

    `start` and `fixed` take the place of the user's. `unit` is the size of a shock in payoffs.
    """

    steps: Float[np.ndarray, "steps smoothed"]
    names: tuple[str, ...]
    weights: tuple[float, ...]
    start: dict[str, Array]
    fixed: dict[str, Array]
    unit: Float[Array, ""]


def _scale_setters(law: FlexibleShock, payoff: LinearPayoff, fixed: Given) -> list[list[str]]:
    """For each distribution, the fixed coefficients that can set its scale."""
    held = (name for name, value in fixed.items() if not (is_concrete(value) and value == 0))
    names = [name for name in held if name in payoff.param_names()]
    if not law.players or not isinstance(payoff, LinearPayoff):
        return [names] * len(law.log_slopes)
    pairs = zip(payoff.term_places, payoff.rival_places, strict=True)
    own = [{*np.ravel(a), *np.ravel(b)} for a, b in pairs]
    return [[name for name in names if payoff.names.index(name) in places] for places in own]


def require_scale(law: FlexibleShock, payoff: LinearPayoff, fixed: Given) -> None:
    """Refuse fixed values that leave the scale of some distribution open."""
    if law.players and law.players != getattr(payoff, "players", law.players):
        raise DataError(f"FlexibleShock must name the players in order: {quoted(payoff.players)}.")
    for owner, own in zip(law.players or ("",), _scale_setters(law, payoff, fixed), strict=True):
        if not own:
            slopes = [name for name in payoff.param_names() if "Intercept" not in name] or ["term"]
            example = next((name for name in slopes if name.startswith(owner)), slopes[0])
            whose = owner and f" of {owner}"
            raise DataError(
                f"A FlexibleShock has no scale of its own, so one coefficient{whose} must be fixed "
                f"at a value other than 0, with its true sign: fixed={{{example!r}: 1.0}} "
                f"(--fixed {example}=1)."
            )


def penalty(
    law: FlexibleShock, payoff: LinearPayoff, markets: Markets, start: Given, fixed: Given
) -> Penalty:
    """Start from a logit in the fixed coefficients' scale, with the knots held over its payoffs."""
    payoff, steepness = _logit(law, payoff, markets, fixed)
    given = {**start, **fixed}
    payoff = payoff.with_params({k: given[k] for k in given if k in payoff.param_names()})
    law = _placed(law, payoff, markets, steepness)
    (laws, slopes), names = law.log_slopes.shape, law.param_names()
    return Penalty(
        steps=np.kron(np.eye(laws), np.diff(np.eye(slopes), axis=0)),
        names=names,
        weights=WEIGHTS if law.penalty is None else (law.penalty,),
        start=payoff.params | law.params | start,
        fixed={name: law.params[name] for name in names[laws * slopes :]} | dict(fixed),
        unit=jnp.mean(1 / steepness),
    )


def _logit(
    law: FlexibleShock, payoff: LinearPayoff, markets: Markets, fixed: Given
) -> tuple[Any, Array]:
    """The payoff of a logit, rescaled, and how steep that makes each distribution."""
    if not isinstance(payoff, LinearPayoff):
        return payoff, jnp.ones(len(law.log_slopes))
    logit = payoff.with_start(markets, jax.nn.sigmoid, {})
    ratios = [
        jnp.mean(jnp.array([jnp.abs(logit.params[name] / fixed[name]) for name in setters]))
        for setters in _scale_setters(law, payoff, fixed)
    ]
    steepness = jnp.where(jnp.stack(ratios) > 0, jnp.stack(ratios), 1.0)
    places = np.array(payoff.term_places).reshape(markets.n_players, -1)
    users = np.array([(places == k).any(1) for k in range(len(payoff.names))])
    own = users @ jnp.broadcast_to(steepness, markets.n_players) / np.maximum(users.sum(1), 1)
    return logit.with_vector(logit.coefficients / jnp.where(own > 0, own, 1.0)), steepness


def _placed(
    law: FlexibleShock, payoff: LinearPayoff, markets: Markets, steepness: Float[Array, " laws"]
) -> FlexibleShock:
    """A logistic distribution of this steepness, with its knots over the gains at even odds."""
    even = jnp.full((markets.n_players, 1), 0.5)
    gains = jax.vmap(lambda market: payoff.action_gains(market, even)[:, 0])(markets.rows())
    mass, levels = markets.mass[:, None] * markets.available, jnp.array([0.03, 0.97])
    if not law.players:
        gains, mass = gains.reshape(-1, 1), mass.reshape(-1, 1)
    ends = jax.vmap(lambda x, m: bandwidths.quantiles(x[:, None], m, levels)[:, 0], 1, 1)
    # Far in the tails the data say nothing about the distribution, so knots there would be wasted.
    (low, high), reach = ends(gains, mass), 5 / steepness
    low, high = jnp.clip(low, -reach, -reach / 10), jnp.clip(high, reach / 10, reach)
    gap = (high - low) / (law.log_slopes.shape[1] - 2)
    slopes = jnp.broadcast_to(jnp.log(steepness)[:, None], law.log_slopes.shape)
    return replaced(law, log_slopes=slopes, placement=jnp.stack([low, gap], axis=1))
