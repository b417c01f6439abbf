"""Proofs that a simultaneous game's interactions are too weak for a second equilibrium."""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from diffgames.data import Market
from diffgames.equilibria import layer
from diffgames.equilibria.systems import Aggregative
from diffgames.games import counted, private
from diffgames.payoffs import AbstractPayoff
from diffgames.shocks import AbstractShock


def is_proved(payoff: AbstractPayoff, shock: AbstractShock, market: Market) -> Bool[Array, ""]:
    """Whether the market provably has one equilibrium, whatever its market effect."""
    if not payoff.is_multilinear():
        return jnp.bool_(False)
    if private.problem_of(payoff, shock, market).system is Aggregative:
        return counted.is_unique(payoff.counted_gains(market)[1], market.available, shock)
    both = market.available[:, None] & market.available[None]
    bounds = counted.steepest(shock) * payoff.cross_effect_bounds(market)
    bounds = jnp.where(both, bounds, 0.0)
    return layer.shrunk(lambda x: bounds @ x, jnp.ones(len(bounds))).all()
