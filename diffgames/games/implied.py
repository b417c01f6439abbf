"""What a game's `play` implies. Each function takes the game's own faster form if it has one."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from diffgames.data import Market, Markets
from diffgames.equilibria import layer, profiles
from diffgames.games import protocols
from diffgames.games.protocols import Plays
from diffgames.inputs import DataError, is_concrete, limits
from diffgames.numerics import blocks, compiled

FAULTS = (
    "gives a negative probability {where}. Keep each between 0 and 1, as a sigmoid does.",
    "gives probabilities that do not sum to 1 {where}. Return one for each whole profile of "
    "actions, not for each player, and divide them by their sum.",
    "gives probability to an action that market.available rules out, {where}. Multiply each "
    "player's probability of acting by market.available.",
)


def author(game: Plays) -> type:
    """The class in which the game's `play` is written."""
    return next(kind for kind in type(game).__mro__ if "play" in vars(kind))


def is_ours(kind: type) -> bool:
    """Whether it is a built-in game. The tests check those, which spares every fit the cost."""
    return kind.__module__.startswith("diffgames.games.")


def _judged(game: Plays, market: Market) -> tuple[Float[Array, "*profiles"], Bool[Array, " 3"]]:
    """What `play` returns, and which of `FAULTS` that has."""
    limits.require_few_profiles(len(market.players), market.n_actions)
    with layer.unsolved_as_nan():
        returned = game.play(market)
    chances = jnp.asarray(np.nan if returned is None else returned, float)
    if chances.shape != (shape := (market.n_actions,) * len(market.players)):
        raise DataError(
            f"{type(game).__name__}.play must return the probability of each profile, with an axis "
            f"per player: shape {list(shape)}, not {list(chances.shape)}. For two independent "
            "players that is jnp.outer of their own probabilities."
        )
    absent = jnp.where(market.available[:, None], 0.0, profiles.marginals(chances)[:, 1:])
    gaps = jnp.stack([-chances.min(), jnp.abs(chances.sum() - 1), absent.max()])
    return chances, gaps > (1e-6 if jnp.finfo(chances.dtype).bits == 64 else 1e-4)


def by_profile(game: Plays, market: Market) -> Float[Array, "*profiles"]:
    """`play`, or NaN where it has a fault, since compiled code cannot raise."""
    if is_ours(author(game)):
        return game.play(market)
    chances, faults = _judged(game, market)
    return chances + jnp.where(faults.any(), jnp.nan, 0.0)


@compiled
def _count_faults(game: Plays, rows: Market) -> Int[Array, " 3"]:
    return blocks.map_rows(lambda market: _judged(game, market)[1], rows).sum(0)


def require_valid(game: Plays, markets: Markets, when: str = "") -> None:
    """Say what is wrong with `play` in these markets, if anything is and can be read."""
    if is_ours(author(game)) or not is_concrete(counts := _count_faults(game, markets.rows())):
        return
    for fault, count in zip(FAULTS, np.asarray(counts), strict=True):
        if count:
            where = f"in {count} of {markets.n_markets} markets{when}"
            raise DataError(f"{type(game).__name__}.play {fault.format(where=where)}")


def block_size(game: Plays, rows: Market) -> int:
    """How many markets to work on at once."""
    return game.markets_at_once(rows) if protocols.has(game, protocols.Costly) else blocks.BLOCK


def marginals(game: Plays, market: Market) -> tuple[profiles.Values, Float[Array, " numbers"]]:
    """`by_player` and `by_count`, from one solution of the game."""
    if protocols.has(game, protocols.Marginals):
        return game.play_marginals(market)
    chances = by_profile(game, market)
    return profiles.marginals(chances), profiles.number_acting(chances)


def by_player(game: Plays, market: Market) -> profiles.Values:
    """Each player's probability of each action."""
    return marginals(game, market)[0]


def by_count(game: Plays, market: Market) -> Float[Array, " numbers"]:
    """The probability that 0, 1, ... players act."""
    return marginals(game, market)[1]


def log_likelihood(game: Plays, market: Market) -> Float[Array, ""]:
    """The log probability of what happened."""
    chosen = profiles.joint(jax.nn.one_hot(market.actions, market.n_actions))
    return jnp.log(jnp.sum(by_profile(game, market) * chosen))


def by_profiles(game: Plays, rows: Market) -> Float[Array, "profiles markets"]:
    """`by_profile` of a block of markets, flattened."""
    if protocols.has(game, protocols.Profiles):
        return game.block_probabilities(rows)
    return jax.vmap(lambda market: by_profile(game, market).ravel(), out_axes=1)(rows)


def profile_places(rows: Market) -> Int[Array, " markets"]:
    """The place among all profiles of the one that was played."""
    n_players = len(rows.players)
    limits.require_few_profiles(n_players, rows.n_actions)
    return rows.actions @ rows.n_actions ** np.arange(n_players, dtype=np.int32)[::-1]


def happened(rows: Market, size: int) -> Bool[Array, "profiles markets"]:
    """Which of so many profiles was played. A game of like firms pools the last with all after."""
    played = profile_places(rows)
    if size < rows.n_actions ** len(rows.players):
        played = jnp.minimum(played, size - 1)
    return jnp.arange(size)[:, None] == played[None]


def log_likelihoods(game: Plays, rows: Market) -> Float[Array, " markets"]:
    """`log_likelihood` of a block of markets."""
    if protocols.has(game, protocols.Blocks):
        return game.block_log_likelihoods(rows)
    if protocols.has(game, protocols.Profiles):
        chances = game.block_probabilities(rows)
        return jnp.log(jnp.sum(chances * happened(rows, len(chances)), axis=0))
    return jax.vmap(lambda market: log_likelihood(game, market))(rows)


def count_log_likelihoods(game: Plays, rows: Market) -> Float[Array, " markets"]:
    """The log probability of the number who acted, in a block of markets."""
    if protocols.has(game, protocols.Counts):
        return game.count_log_likelihoods(rows)
    numbers = jax.vmap(lambda market: by_count(game, market))(rows)
    acted = jax.nn.one_hot(jnp.sum(rows.actions > 0, axis=1), numbers.shape[1])
    return jnp.log(jnp.sum(numbers * acted, axis=1))


def residual(game: Plays, market: Market) -> Float[Array, " residuals"]:
    """Each action less its probability, and the number who act too if actions may be dependent."""
    each, counts = marginals(game, market)
    own = (jax.nn.one_hot(market.actions, market.n_actions) - each)[:, 1:].ravel()
    if protocols.is_independent(game):
        return own
    number = jax.nn.one_hot(jnp.sum(market.actions > 0), len(counts))
    return jnp.concatenate([own, (number - counts)[2:]])


def residuals(game: Plays, rows: Market) -> Float[Array, "markets residuals"]:
    """`residual` of all markets."""
    if protocols.has(game, protocols.Residuals):
        return game.block_residuals(rows)
    return blocks.map_rows(lambda market: residual(game, market), rows)


def actions(game: Plays, market: Market, key: PRNGKeyArray) -> Int[Array, " players"]:
    """One draw of the actions; -1 if the market was not solved."""
    if protocols.has(game, protocols.Simulates):
        return game.draw_actions(market, key)
    chances = by_profile(game, market)
    drawn = jax.random.categorical(key, jnp.log(jnp.maximum(chances.ravel(), 0.0)))
    profile = jnp.stack(jnp.unravel_index(drawn, chances.shape)).astype(jnp.int32)
    return jnp.where(jnp.isfinite(chances).all(), profile, -1)
