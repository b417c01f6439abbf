"""The importance sampler of Bajari, Hong and Ryan (2010, section 3), one market at a time.

A market's draws come in sets of equal size along a leading axis. The first two enter the
estimator's criterion, and any others are spare.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from diffgames.data import Market, Markets
from diffgames.games import drawn
from diffgames.games.drawn import Law, Solved
from diffgames.inputs import DataError, limits
from diffgames.numerics import blocks, device

if TYPE_CHECKING:
    from diffgames.games.complete.game import CompleteInformationGame


class Sample(NamedTuple):
    """Solved games, and the log density q of the proposal at each."""

    games: Solved
    log_proposal: Float[Array, "sets draws"]


def draw(
    game: CompleteInformationGame,
    market: Market,
    key: PRNGKeyArray,
    draws: int,
    spare: bool,
    wide: Law | None = None,
) -> Sample:
    """Two sets that together are `draws` evenly spread games, and two independent `spare` ones.

    They come from the game's own distribution, or else from a `wide` one.
    """
    proposal = wide or game.law_of_gains(market)
    size = len(proposal.mean) + len(proposal.factors)
    first, second = np.split(drawn.sobol(size, draws), 2, axis=1)
    points, owners = np.stack([first, second, first, first]), np.array([0, 0, 1, 2])
    bits = points ^ jax.random.bits(key, (3, size, 1), jnp.uint32)[owners]

    def solved(bits: Array) -> Sample:
        games = drawn.solve(proposal.gains(drawn.normal(bits)), game.selection, market)
        return Sample(games, proposal.log_density(games.gains))

    return jax.vmap(solved)(bits if spare else bits[:2])


def weights(game: CompleteInformationGame, market: Market, sample: Sample) -> Array:
    """h / q: how much likelier each drawn game is under `game` than under the proposal."""
    density = jax.vmap(game.law_of_gains(market).log_density)(sample.games.gains)
    return jnp.exp(density - sample.log_proposal)


def sums(
    game: CompleteInformationGame, market: Market, sample: Sample
) -> Float[Array, "sets profiles"]:
    """The sum in equation 12, for each set."""
    played = jax.vmap(lambda games: drawn.played(games, game.selection, market))
    return jnp.einsum("kps,ks->kp", played(sample.games), weights(game, market, sample))


def health(game: CompleteInformationGame, market: Market, sample: Sample) -> dict[str, Array]:
    """What a reader should know about one market's draws."""
    ratios = weights(game, market, sample)
    ratios = ratios / ratios.max()  # or their squares underflow, and collapse looks like plenty
    return {
        "effective_draws": jnp.nan_to_num(ratios.sum() ** 2 / jnp.sum(ratios**2)),
        "incomplete_lists": jnp.mean(~sample.games.complete, dtype=ratios.dtype),
        "several_equilibria": jnp.mean(sample.games.found.sum(1) > 1, dtype=ratios.dtype),
    }


def _numbers_per_game(markets: Markets) -> tuple[int, int]:
    """How many numbers a solved game holds, and how many it takes to play it."""
    n_players, n_actions = markets.n_players, markets.n_actions
    slots, n_profiles = drawn.count_slots(n_players, n_actions), n_actions**n_players
    return n_players * (n_profiles + slots * n_actions), slots * n_profiles


def block_size(markets: Markets, draws: int) -> int:
    """How many markets to work on at once, so that their games stay in cache."""
    return max(2**17 // (draws * _numbers_per_game(markets)[1]), 1)


def over_markets(
    function: Callable[..., PyTree], markets: Markets, draws: int, *rest: PyTree
) -> PyTree:
    """`function(market, *rest)` for every market. A derivative keeps only one block in memory."""
    each = jax.checkpoint(lambda row: function(*row), prevent_cse=False)
    return blocks.map_rows(each, (markets.rows(), *rest), block_size(markets, draws))


def _bytes_per_draw(markets: Markets, n_params: int) -> int:
    held, working = _numbers_per_game(markets)
    # XLA holds up to four copies of the games, and one market's derivatives at the least.
    return 8 * (4 * held * markets.n_markets + 8 * working * (1 + n_params))


def most_draws(markets: Markets, n_params: int) -> int:
    """The largest number of draws whose solved games fit in memory."""
    return min(device.current().memory // _bytes_per_draw(markets, n_params), limits.DRAWS) // 2 * 2


def require_room(markets: Markets, draws: int, n_params: int) -> None:
    """Refuse a number of draws whose solved games would not fit in memory."""
    per_draw, room = _bytes_per_draw(markets, n_params), device.current().memory
    most = most_draws(markets, n_params)
    remedy = f"Use draws={most} or fewer." if most >= 8 else "Use fewer markets."
    limits.require_within("draws", draws, limits.DRAWS, remedy)
    if draws * per_draw > room:
        raise DataError(
            f"{draws:,} draws in each of {markets.n_markets:,} markets need about "
            f"{draws * per_draw / 1e9:,.0f} GB, and this device has {room / 1e9:.0f} GB. {remedy}"
        )
