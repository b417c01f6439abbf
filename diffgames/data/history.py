"""What a row of a panel knows of its market's past."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from diffgames.inputs import DataError, checks, is_concrete


class History(NamedTuple):
    """The terms one period earlier, or NaN where that is not seen, and the row's place."""

    covariates: Float[Array, "markets players terms"]
    market: Int[Array, " markets"]
    period: Int[Array, " markets"]

    def moved(self, old: Array, new: Array, earlier: Array | float) -> "History":
        """After the terms changed from `old` to `new`. Those that had just moved are `earlier`."""
        same, unseen = self.covariates == old, jnp.isnan(self.covariates)
        return self._replace(covariates=jnp.where(unseen, jnp.nan, jnp.where(same, new, earlier)))


def previous_actions(
    values: Any, players: tuple[str, ...], shape: tuple[int, ...], n_actions: int
) -> Int[Array, "markets players"]:
    """Last period's actions, checked as this period's are."""
    array = checks.floats("previous", values, shape)
    if is_concrete(array) and (wrong := ~np.isin(array, np.arange(n_actions))).any():
        row, player = np.argwhere(wrong)[0]
        raise DataError(
            f"{players[player]}'s previous action is {array[row, player]:g} in market {row + 1}, "
            f"but the actions are 0 to {n_actions - 1}. Code it as the action itself is coded."
        )
    return jnp.asarray(checks.actions(array, np.ones(shape, bool), players, n_actions)[0])
