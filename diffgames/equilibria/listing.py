"""`Equilibria`: a list of equilibria with a fixed shape."""

import html

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from diffgames.inputs import is_concrete


class Equilibria(eqx.Module):
    """The equilibria of a game, or of many along leading axes.

    `strategies[e, i, a]` is player `i`'s probability of action `a` in equilibrium `e`. Only the
    slots that `found` marks hold one. `complete` is false whenever the list may not be whole.

    >>> listed = game.equilibria(markets)
    >>> listed.strategies.shape, bool(listed.complete.all())
    ((400, 3, 2, 2), True)
    """

    strategies: Float[Array, "*games slots players actions"]
    found: Bool[Array, "*games slots"]
    complete: Bool[Array, "*games"]

    @property
    def count(self) -> Int[Array, "*games"]:
        """How many equilibria were found."""
        return self.found.sum(-1)

    def __repr__(self) -> str:
        if not (eqx.is_array(self.found) and is_concrete(self)):
            return f"Equilibria(strategies of shape {getattr(self.strategies, 'shape', None)})"
        found, complete = np.asarray(self.found), np.asarray(self.complete)
        if found.ndim == 1:
            return _table(np.asarray(self.strategies)[found], bool(complete))
        counts, games = np.unique(found.sum(-1), return_counts=True)
        tally = ", ".join(f"{count} in {n:,}" for count, n in zip(counts, games, strict=True))
        return (
            f"Equilibria of {complete.size:,} games: {tally}. "
            f"Lists that may not be complete: {np.sum(~complete):,}."
        )

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


def _table(strategies: Float[np.ndarray, "equilibria players actions"], complete: bool) -> str:
    """A row per equilibrium, with each player's probabilities."""
    count, n_players, _ = strategies.shape
    title = f"{count} {'equilibrium' if count == 1 else 'equilibria'}; "
    title += "the list is complete." if complete else "there may be others."
    if count == 0:
        return title
    rows = [["", *(f"player {player}" for player in range(n_players))]]
    for number, profile in enumerate(strategies):
        cells = (" ".join(f"{p:.4f}" if 0 < p < 1 else f"{p:<6.0f}" for p in s) for s in profile)
        rows.append([str(number), *cells])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ("   ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
    return "\n".join([title, *lines])


def distinct(
    points: Float[Array, "candidates unknowns"],
    found: Bool[Array, " candidates"],
    slots: int,
    tolerance: float = 1e-6,
) -> tuple[Float[Array, "slots unknowns"], Bool[Array, " slots"]]:
    """The found points, each once and in order of their first coordinate, at the front of `slots`.

    Empty slots repeat the first point, so that what is computed from them stays finite.
    """
    close = jnp.abs(points[:, None] - points[None]).max(-1) < tolerance
    found = found & ~jnp.any(jnp.tril(close, -1) & found[None], axis=1)
    order = jnp.argsort(jnp.where(found, points[:, 0], jnp.inf))[:slots]
    return points[jnp.where(found[order], order, order[0])], found[order]
