"""What a player responds to in its rivals' actions, under each form of `rivals=`."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from diffgames.data import Market
from diffgames.equilibria.profiles import Gains


def exposure(rivals: str, market: Market, acting: Gains) -> Gains:
    """The expectation of what each player responds to, under this form of `rivals`."""
    if rivals == "log":
        return _counts_of_rivals(acting) @ np.log1p(np.arange(len(acting)))
    if len(acting) == 2:
        return acting[::-1]
    if rivals == "count":
        return acting.sum(0, keepdims=True) - acting
    if rivals == "share":
        return (acting.sum(0, keepdims=True) - acting) / _n_rivals(market)
    others = (~np.eye(len(acting), dtype=bool) & market.available[None])[:, :, None]
    if rivals == "any":
        return 1 - jnp.prod(jnp.where(others, 1 - acting[None], 1.0), axis=1)
    everyone = jnp.prod(jnp.where(others, acting[None], 1.0), axis=1)
    return jnp.where(others.any(1), everyone, 0.0)


def to_units(rivals: str, market: Market, acting: Gains) -> Float[Array, "players 1"]:
    """The same where action k is k units, and a player responds to its rivals' total."""
    size, most = acting.shape
    if rivals in ("count", "share"):
        return exposure(rivals, market, acting @ (1.0 + np.arange(most))[:, None])
    if rivals != "log":
        return exposure(rivals, market, acting.sum(1, keepdims=True))
    law = jnp.zeros((size, 1 + (size - 1) * most)).at[:, 0].set(1.0)
    for rival, others in enumerate(1 - np.eye(size)):
        moved = (own * (jnp.roll(law, k, axis=1) - law) for k, own in enumerate(acting[rival], 1))
        law = law + others[:, None] * sum(moved)
    return law @ np.log1p(np.arange(law.shape[1]))[:, None]


def by_count(rivals: str, market: Market) -> Float[ArrayLike, "#players rivals"]:
    """The same when 0, 1, ... rivals act for certain."""
    counts = np.arange(len(market.players))[None]
    if rivals == "all":
        return 1.0 * (counts >= _n_rivals(market))
    if rivals == "share":
        return counts / _n_rivals(market)
    return {"count": 1.0 * counts, "log": np.log1p(counts), "any": 1.0 * (counts > 0)}[rivals]


def _n_rivals(market: Market) -> Int[Array, ""]:
    return jnp.maximum(market.available.sum() - 1, 1)


def _counts_of_rivals(acting: Gains) -> Float[Array, "players acting rivals"]:
    """The probability that 0, 1, ... of each player's rivals take each action."""
    size = len(acting)
    law = jnp.zeros((*acting.shape, size)).at[..., 0].set(1.0)
    for rival, others in enumerate(1 - np.eye(size)):
        chance = (others[:, None] * acting[rival][None])[..., None]
        law = law + chance * (jnp.roll(law, 1, axis=-1) - law)
    return law
