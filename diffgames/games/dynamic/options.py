"""Checks on what a user gives a dynamic game."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from diffgames.data import Markets
from diffgames.inputs import DataError, checks, is_concrete
from diffgames.shocks import Logistic

if TYPE_CHECKING:
    from diffgames.games.dynamic.game import DynamicGame


def require_consistent(
    game: DynamicGame, discount: np.ndarray | Array, scrap: np.ndarray | Array, entry: str
) -> None:
    """Refuse values that are out of range, and options that contradict each other."""
    states, size = game.states, len(game.states.players)
    if is_concrete(discount) and not 0 <= discount < 1:
        raise DataError(
            f"discount is {discount:g}, but must be at least 0 and below 1. For an interest rate "
            "r, pass 1 / (1 + r)."
        )
    if scrap.shape not in ((), (size,)) or (is_concrete(scrap) and not np.isfinite(scrap).all()):
        raise DataError(f"scrap must be one finite number, or {size}: one for each player.")
    if game.shock.param_names():
        raise DataError(
            "A dynamic game needs a known distribution of shocks. Use Logistic or Normal."
        )
    if states.n_actions > 2 and type(game.shock) is not Logistic:
        raise DataError(f"With {states.n_actions} positions, shocks are logit. Leave out shock=.")
    if game.moves is not None and not game.shock.is_plain:
        raise DataError("moves= needs shocks that have a mean of 0. Use Logistic or Normal.")
    if states.alike and (entry == "each" or scrap.ndim):
        raise DataError("Like firms share entry and scrap. Leave out entry=, and give one scrap.")
    scrapped = game.names_of("scrap") or (is_concrete(scrap) and scrap.any())
    if not states.last_actions and (entry == "each" or scrapped or game.moves or game.final):
        raise DataError(
            "With last_actions=False a player has no last position, so entry=, scrap=, moves= and "
            "exit= have no meaning. Leave them out."
        )
    if game.final and game.moves and not any(row[0] for row in game.moves[1:]):
        raise DataError(
            "With exit='final' a firm leaves by taking position 0, which moves= never allows. "
            "Give a matrix whose first column is true, or leave out exit=."
        )


def as_probabilities(given: ArrayLike, markets: Markets) -> Float[Array, "markets players actions"]:
    """Each action's probability in each row. With two actions, that of action 1 will do."""
    chances, shape = checks.floats("probabilities", given), markets.actions.shape
    if chances.shape == shape and markets.n_actions == 2:
        chances = jnp.stack([1 - chances, chances], axis=2)
    if chances.shape != (*shape, markets.n_actions):
        raise DataError(
            f"probabilities must have shape [markets, players, actions] = "
            f"{[*shape, markets.n_actions]}, not {list(chances.shape)}. Include action 0."
        )
    known = np.ones(shape[0], bool) if markets.previous is None else markets.previous[:, 0] >= 0
    sound = ((abs(chances.sum(2) - 1) < 1e-3) & (chances >= 0).all(2)).all(1)
    if is_concrete(wrong := known & ~sound) and wrong.any():
        raise DataError(
            f"The probabilities in row {np.argmax(wrong) + 1} are not each player's over its "
            "actions: none may be negative or missing, and they must sum to 1."
        )
    return jnp.asarray(chances)
