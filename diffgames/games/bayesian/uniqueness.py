"""Proofs that a simultaneous game's interactions are too weak for a second equilibrium."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from diffgames.data import Market
from diffgames.equilibria.systems import Aggregative
from diffgames.games import private
from diffgames.payoffs import AbstractPayoff
from diffgames.shocks import AbstractShock


def is_proved(payoff: AbstractPayoff, shock: AbstractShock, market: Market) -> Bool[Array, ""]:
    """Whether the market provably has one equilibrium, whatever its market effect."""
    if not payoff.is_multilinear():
        return jnp.bool_(False)
    steepest = jnp.minimum(shock.density_bound(), 1e12)  # finite, so that 0 times it is 0
    if private.problem_of(payoff, shock, market).system is Aggregative:
        slopes = steepest * payoff.counted_gains(market)[1]
        return _by_count(jnp.where(market.available, slopes, 0.0))
    both = market.available[:, None] & market.available[None]
    return _by_contraction(jnp.where(both, steepest * payoff.cross_effect_bounds(market), 0.0))


def _by_count(slopes: Float[Array, " players"]) -> Bool[Array, ""]:
    """Whether the equilibrium is unique and stable, given the steepest that each player's reply
    can be in the number of rivals. These make `I - J` a P-matrix (Gale and Nikaido, 1965)."""
    if len(slopes) == 2:
        return (slopes[0] * slopes[1] < 1) | jnp.any(slopes == 0)
    rising = jnp.maximum(slopes, 0.0)
    return jnp.all(slopes > -1) & (jnp.sum(rising / (1 + rising)) < 1)


def _by_contraction(bounds: Float[Array, "players players"]) -> Bool[Array, ""]:
    """Whether best replies contract, given a bound on how much each moves with each rival."""
    # Any positive vector that the bounds shrink proves it; powers of them give a good one.
    vector = jnp.ones(len(bounds))
    for _ in range(8):
        vector = 1 + bounds @ vector
    return jnp.all(bounds @ vector < vector)
