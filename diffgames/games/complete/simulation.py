"""A `CompleteInformationGame` with mixed equilibria too, by drawing games and solving each."""

from __future__ import annotations

from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from diffgames.data import Market
from diffgames.games import drawn
from diffgames.games.drawn import Law
from diffgames.numerics import blocks, sealed, without_derivatives

if TYPE_CHECKING:
    from diffgames.games.complete.game import CompleteInformationGame

CHUNK = 16  # draws in memory at once, for each market
DIFFERENCE = 0.15  # in standard deviations of a shock


def probabilities(game: CompleteInformationGame, market: Market) -> Float[Array, "*profiles"]:
    """Each profile's, over the game's fixed draws."""
    law = game.law_of_gains(market)
    flat = _over_draws(game, law, market)
    if game.shock_per == "action":
        moving = jnp.append(law.mean, law.factors[:, 0])
        flat += sealed(_drift, moving, without_derivatives((game, law, market)))
    return flat.reshape((market.n_actions,) * len(market.players))


def draw(
    game: CompleteInformationGame, market: Market, key: PRNGKeyArray
) -> Int[Array, " players"]:
    """One draw of the actions, or -1 where no equilibrium was found."""
    for_shocks, for_play = jax.random.split(key)
    law = game.law_of_gains(market)
    shocks = jax.random.normal(for_shocks, (_count_shocks(game, law, market), 1))
    chances = drawn.played(_solve(game, law, shocks, market), game.selection, market)
    place = jax.random.categorical(for_play, jnp.log(chances[:, 0]))
    actions = jnp.asarray(drawn.layout_of(market).actions)[place]
    return jnp.where(chances.sum() > 0, actions, -1)


def _shock_places(game: CompleteInformationGame, market: Market) -> Int[np.ndarray, " gains"]:
    """Which shock each gain carries."""
    player, _, action, _ = drawn.layout_of(market)
    by_action = player * (market.n_actions - 1) + action - 1
    return by_action if game.shock_per == "action" else np.arange(len(player))


def _count_shocks(game: CompleteInformationGame, law: Law, market: Market) -> int:
    return int(_shock_places(game, market).max()) + 1 + len(law.factors)


def _solve(game: CompleteInformationGame, law: Law, shocks: Array, market: Market) -> drawn.Solved:
    """The games that standard normal shocks, of shape `[shocks, draws]`, give."""
    return drawn.solve(law.gains(shocks, _shock_places(game, market)), game.selection, market)


def _over_draws(
    game: CompleteInformationGame, law: Law, market: Market
) -> Float[Array, " profiles"]:
    """Equation 12 of Bajari, Hong and Ryan (2010), with the distribution as its own proposal.

    So each weight is 1, yet its derivative is that of the density, which accounts for the games
    that change equilibrium.
    """
    n_profiles = market.n_actions ** len(market.players)
    draws = -(-(game.draws or (1024 if n_profiles <= 8 else 256)) // CHUNK) * CHUNK
    bits = drawn.sobol(_count_shocks(game, law, market), draws)

    @jax.checkpoint
    def add(sums: Array, bits: Array) -> tuple[Array, None]:
        games = _solve(game, law, drawn.normal(bits), market)
        density = law.log_density(games.gains)
        if game.shock_per == "action":
            density = jnp.zeros_like(density)
        weights = jnp.exp(density - jax.lax.stop_gradient(density))
        return sums + drawn.played(games, game.selection, market) @ weights, None

    chunks = bits.reshape(len(bits), -1, CHUNK).swapaxes(0, 1)
    sums, _ = jax.lax.scan(add, jnp.zeros(n_profiles), chunks)
    return sums / sums.sum()


@eqx.filter_custom_jvp
def _drift(moving: Array, frozen: tuple[CompleteInformationGame, Law, Market]) -> Array:
    """0, with the probabilities' first derivatives in the mean gains and the market effect.

    With one shock per action the gains have no density, so these are central differences.
    """
    # The product makes `vmap` batch this value as it does its derivative.
    return moving[0] * jnp.zeros(frozen[2].n_actions ** len(frozen[2].players))


@_drift.def_jvp
def _drift_jvp(primals: tuple[PyTree, ...], tangents: tuple[PyTree, ...]) -> tuple[Array, Array]:
    (moving, frozen), (change, _) = primals, tangents
    (game, law, market), zeros = frozen, _drift(moving, frozen)
    if change is None:
        return zeros, zeros

    def moved(step: Array) -> Array:
        mean, effects = jnp.split(step, [len(law.mean)])
        shifted = Law(law.mean + mean, law.factors + effects[:, None], law.matters)
        return _over_draws(game, shifted, market)

    steps = DIFFERENCE * np.eye(len(moving))
    up, down = jnp.split(blocks.map_tasks(moved, np.concatenate([steps, -steps])), 2)
    return zeros, change @ (up - down) / (2 * DIFFERENCE)
