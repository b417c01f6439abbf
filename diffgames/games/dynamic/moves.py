"""Which positions may follow which, and whether a panel keeps to that."""

import numpy as np
from jaxtyping import ArrayLike

from diffgames.data import Markets
from diffgames.equilibria.markov.problem import Moves
from diffgames.inputs import DataError, checks, is_concrete, require_known


def parsed(moves: str | ArrayLike | None, size: int) -> Moves | None:
    """The matrix from the last position to the next; None if it allows every move."""
    rise = np.arange(size)[None] - np.arange(size)[:, None]
    if moves is None or isinstance(moves, str):
        named = {"any": rise < size, "up": rise >= 0, "step": abs(rise) <= 1}
        require_known("kind of moves", [moves or "any"], named)
        moves = named[moves or "any"]
    matrix = np.asarray(checks.floats("moves", moves))
    if matrix.shape != (size, size) or not np.isin(matrix, (0, 1)).all():
        raise DataError(
            f"moves must be 'up', 'step', or a matrix of true and false of shape [{size}, {size}], "
            f"from the last position to the next. The data have the positions 0 to {size - 1}."
        )
    if not matrix.any(1).all():
        raise DataError(
            f"moves allows nothing after position {np.argmin(matrix.any(1))}. Allow a player at "
            "least to stay there."
        )
    return None if matrix.all() else tuple(map(tuple, (matrix > 0).tolist()))


def require_kept(moves: Moves | None, markets: Markets) -> None:
    """Refuse a panel that makes a forbidden move, or in which a position never occurs."""
    if not is_concrete(markets):
        return
    counted = (np.asarray(markets.weights) * np.asarray(markets.counts) > 0)[:, None]
    counted, actions = counted & np.asarray(markets.available), np.asarray(markets.actions)
    last = actions if markets.previous is None else np.asarray(markets.previous)
    if moves is not None and (wrong := counted & ~np.array(moves)[last, actions]).any():
        row, player = np.argwhere(wrong)[0]
        index = None if markets.labels is None else markets.labels.index()
        label = "" if index is None else f" (the table's index {index.tolist()[row]!r})"
        raise DataError(
            f"{markets.players[player]} moves from position {last[row, player]} to "
            f"{actions[row, player]} in row {row + 1}{label}, which moves= forbids. That happens "
            f"in {wrong.any(1).sum()} of the rows. Correct or drop them, or allow the move."
        )
    unseen = np.setdiff1d(np.arange(markets.n_actions), [actions[counted], last[counted]])
    if markets.n_actions > 2 and len(unseen):
        raise DataError(
            f"No player ever holds position {unseen[0]}, of 0 to {markets.n_actions - 1}, so the "
            "data say nothing of what it pays. Number the positions 0, 1, ... with no gap, and "
            "lower n_actions if you gave it."
        )
