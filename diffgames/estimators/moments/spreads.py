"""The covariance of the moments' total, where the game implies one.

A weight from the residuals' own squares is correlated with them, which biases the estimate. An
outcome that never happened is the worst case: its residuals are tiny, and take all the weight.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from diffgames.data import Markets
from diffgames.equilibria import profiles
from diffgames.estimators.conditions import Weight
from diffgames.games import AbstractGame
from diffgames.games.hooks import Condition
from diffgames.numerics import blocks

MOST_PROFILES = 64  # each costs one more set of residuals


def implied(game: AbstractGame, markets: Markets, found: list[Condition]) -> Weight | None:
    """That of these conditions, which are the game's own or else its residuals."""
    (residuals, instruments, variance), mass = found[0], markets.mass * markets.scaled_weights
    if markets.clusters is not None:
        return None
    if variance is not None:
        each = (z.T @ ((mass * jnp.asarray(v))[:, None] * z) for _, z, v in found)
        return jax.scipy.linalg.block_diag(*each)
    weighted = mass[:, None] * instruments
    if game.acts_independently():
        return _of_independent(game, markets, residuals, weighted, instruments)
    if not game.offers("play") or markets.n_actions**markets.n_players > MOST_PROFILES:
        return None
    products = _over_profiles(game, markets)[..., None] * weighted[:, None, None]
    size = residuals.shape[1] * instruments.shape[1]
    return jnp.einsum("nrsk,nl->rksl", products, instruments).reshape(size, size)


def _of_independent(
    game: AbstractGame, markets: Markets, residuals: Array, weighted: Array, instruments: Array
) -> Weight:
    chosen = game.pooled(markets.rows(), jax.nn.one_hot(markets.actions, markets.n_actions))
    expected = chosen[..., 1:] - residuals.reshape(*chosen.shape[:2], -1)
    chances = expected / jnp.maximum(chosen.sum(2, keepdims=True), 1.0)
    variances = expected[..., None] * (jnp.eye(markets.n_actions - 1) - chances[:, :, None])
    own = jnp.einsum(
        "niabk,nl->iakbl", variances[..., None] * weighted[:, None, None, None], instruments
    )
    size = own.shape[1] * own.shape[2]
    return jax.scipy.linalg.block_diag(*own.reshape(-1, size, size))


def _over_profiles(game: AbstractGame, markets: Markets) -> Float[Array, "markets size size"]:
    """The covariance of each market's residuals, over all that could have happened there."""
    rows = markets.rows()
    chances = blocks.map_blocks(
        lambda block: game.block_probabilities(block).T, rows, game.markets_at_once(rows)
    )
    # A game of like firms pools the last numbers, and so has fewer.
    every = profiles.all_profiles(markets.n_players, markets.n_actions)[: chances.shape[1]]
    possible = jnp.all(markets.available[:, None] | (every == 0)[None], axis=2)
    # A rough first estimate must not call any outcome rarer than the sample could show.
    chances = possible * (chances + 1 / markets.occurrences.sum())
    chances = chances / chances.sum(1, keepdims=True)

    def if_played(actions: Array) -> Float[Array, "markets residuals"]:
        played = jnp.broadcast_to(actions, rows.actions.shape).astype(rows.actions.dtype)
        return game.block_residuals(dataclasses.replace(rows, actions=played))

    each = jax.vmap(if_played, out_axes=1)(jnp.asarray(every))
    each = each - jnp.einsum("np,npr->nr", chances, each)[:, None]
    return jnp.einsum("np,npr,nps->nrs", chances, each, each)
