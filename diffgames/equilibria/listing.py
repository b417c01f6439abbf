"""`Equilibria`: a list of equilibria with a fixed shape."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int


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
