"""The sets of profiles whose probabilities a game bounds when no selection rule is assumed.

They are each number who act, then each player's acting, and in a small game the single profiles
that are no number of their own.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool

MOST_SINGLE = 3  # players; with more, most profiles are too rare to say anything

Acts = Bool[np.ndarray, "profiles players"]


def singles(size: int) -> Acts:
    """The profiles that are events by themselves."""
    profiles = (
        np.indices((2,) * size).reshape(size, -1).T if size <= MOST_SINGLE else np.ones((0, size))
    )
    return profiles[profiles.sum(1) % size > 0] > 0


def marks(acts: Acts) -> Bool[np.ndarray, "events profiles"]:
    """Which of these profiles belong to each event."""
    size = acts.shape[1]
    numbers = acts.sum(1)[None] == np.arange(size + 1)[:, None]
    return np.vstack([numbers, acts.T, np.all(singles(size)[:, None] == acts[None], axis=2)])


def names(players: Sequence[str]) -> list[str]:
    """Each event in words."""
    size = len(players)
    alone = (" and ".join(np.array(players)[acts]) for acts in singles(size))
    return [
        *(f"count[{number}]" for number in range(size + 1)),
        *(f"{player} acting" for player in players),
        *(f"only {who} acting" for who in alone),
    ]
