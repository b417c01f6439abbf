"""Which of the rivals' actions bear on each of a player's own, with three actions or more."""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from diffgames.inputs import DataError, checks

Across = bool | Mapping[str, ArrayLike] | None

MOST_BY_DEFAULT = 4  # actions, past which an effect for each pair is seldom meant


class Channels(NamedTuple):
    """For each effect, how a rival's action (a column) counts towards one's own (a row).

    Without `matrices` there is one, from the same action. Without `names`, each is from one action.
    """

    matrices: Float[np.ndarray, "channels acting acting"] | None = None
    names: tuple[str, ...] = ()

    @property
    def size(self) -> int:
        """How many there are."""
        return 1 if self.matrices is None else len(self.matrices)

    def source(self, action: int, channel: int) -> int:
        """The lowest of a rival's actions that bears on this one. All count from action 1."""
        return action if self.matrices is None else 0 if self.names else channel

    def ending(self, action: int, channel: int) -> str:
        """What follows `rivals` in the parameter's name."""
        if self.names:
            return f"[{self.names[channel]}]"
        source = self.source(action, channel)
        return f"[{action + 1}]" if source == action else f"[{action + 1},{source + 1}]"


def channels_of(across: Across, n_actions: int, quantity: bool) -> Channels:
    """Those that the option means."""
    size = n_actions - 1
    if not isinstance(across, bool | Mapping | None) or across == {}:
        raise DataError("across must be True, False or a dict from a name to a matrix.")
    if quantity and across is not None:
        raise DataError("With quantity=True a player responds to total units. Leave out across=.")
    if quantity or across is False or (size == 1 and not isinstance(across, Mapping)):
        return Channels()
    if across is None and n_actions > MOST_BY_DEFAULT:
        raise DataError(
            f"With {n_actions} actions, say which of the rivals' matter: across=True for all "
            f"{size**2} pairs, False for the same action only, or matrices, as in across="
            f"{{'same': np.eye({size}), 'near': adjacent}}. For units, pass quantity=True."
        )
    if not isinstance(across, Mapping):
        return Channels(np.eye(size)[:, None].repeat(size, 1))
    if size == 1:
        raise DataError("Matrices in across= need three actions or more. Leave it out.")
    matrices = [np.asarray(checks.floats(f"across[{name!r}]", x)) for name, x in across.items()]
    for name, matrix in zip(across, matrices, strict=True):
        if matrix.shape != (size, size) or not np.isfinite(matrix).all():
            raise DataError(
                f"across[{name!r}] has shape {list(matrix.shape)}, and needs a finite number for "
                f"each pair of actions but the first: shape [{size}, {size}]. Leave out action 0."
            )
    checks.full_rank(np.reshape(matrices, (len(across), -1)).T, list(across), "in across=")
    return Channels(np.array(matrices), tuple(map(str, across)))


def reach(effects: Float[Array, "*rivals acting acting"]) -> Float[Array, "*rivals"]:
    """The most that a rival's change of action moves the gap between two of a player's payoffs."""
    padded = jnp.pad(effects, [(0, 0)] * (effects.ndim - 2) + [(1, 0)] * 2)
    return jnp.ptp(padded[..., None, :] - padded[..., None, :, :], axis=-1).max((-1, -2))
