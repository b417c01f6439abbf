"""One market's game as arrays, with the nodes of its market effect on the last axis."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from diffgames.equilibria import profiles
from diffgames.parameters import replaced
from diffgames.shocks import AbstractShock, Logistic, Normal

Acts = Bool[ArrayLike, " players"]

REACH, HALVINGS = 40.0, 60  # of the search for a quantile, in its inverse hyperbolic sine


class Rule(NamedTuple):
    """Which pure equilibrium is played.

    Attributes:
        kind: "equal", "priority", "profit" or two players' "shares". "only" plays one if it has no
            other, and so gives the lower bound.
        ranks: Each player's place in a priority, from 0.
        nodes: The size of the rules that integrate over profits.
        draws: Those of the simulator.
        always: Whether a game that needs it at some signs is simulated at all.
    """

    kind: str
    ranks: tuple[int, ...] = ()
    nodes: int = 0
    draws: int = 0
    always: bool = False


class Problem(eqx.Module):
    """`gains` are those from acting in each situation: a number of rivals who act if the game is
    `counted`, and else a profile of the rivals. `effects` and `weights` are the quadrature."""

    gains: Float[Array, "players situations"]
    effects: Float[Array, " nodes"]
    weights: Float[Array, " nodes"]
    available: Bool[Array, " players"]
    shock: AbstractShock
    counted: bool = eqx.field(static=True)
    one_effect: bool = eqx.field(static=True)  # whether one effect of rivals serves all players
    rule: Rule = eqx.field(static=True)
    deviation: Float[Array, ""] | None = None  # of a market effect that is taken in closed form
    shares: Float[Array, " profiles"] | None = None

    @property
    def size(self) -> int:
        """The number of players."""
        return self.available.shape[0]

    def under(self, kind: str) -> "Problem":
        """The same game under another kind of rule."""
        return replaced(self, rule=self.rule._replace(kind=kind))

    def at_counts(self, counts: Int[ArrayLike, "players ..."]) -> Float[Array, "players ..."]:
        """The gains at these numbers of rivals, or at the nearest that can occur."""
        chosen = jax.nn.one_hot(jnp.clip(counts, 0, self.size - 1), self.size, dtype=bool)
        gains = self.gains.reshape(self.size, *[1] * (chosen.ndim - 2), -1)
        return jnp.where(chosen, gains, 0.0).sum(-1)

    def prefers(self, acts: Acts, gains: Float[Array, "players ..."]) -> Array:
        """The probability, at each node, that this is each player's best action at these gains."""
        shifted = gains[..., None] + self.effects.reshape(*[1] * gains.ndim, -1)
        acts, available = (per_player(each, shifted) for each in (acts, self.available))
        if type(self.shock) in (Logistic, Normal):  # symmetric, so both tails keep their digits
            chance = self.shock.cdf(jnp.where(acts, shifted, -shifted))
        else:
            chance = jnp.where(acts, self._cdf(shifted), 1 - self._cdf(shifted))
        return jnp.where(available, chance, 1.0 - acts)

    def _cdf(self, costs: Float[Array, "players ..."]) -> Float[Array, "players ..."]:
        return jax.vmap(self.shock.cdf, 1, 1)(costs.reshape(self.size, -1)).reshape(costs.shape)

    def quantiles(self, shares: Float[Array, "players ..."]) -> Float[Array, "players ..."]:
        """The shocks' quantiles. A user's distribution has only a CDF, which is bisected."""
        if type(self.shock) in (Logistic, Normal):
            return (special.ndtri if type(self.shock) is Normal else special.logit)(shares)

        def halve(k: Array, point: Array) -> Array:
            step = REACH * 0.5 ** (k + 1.0)
            return point + jnp.where(self._cdf(jnp.sinh(point)) < shares, step, -step)

        costs = jnp.sinh(jax.lax.fori_loop(0, HALVINGS, halve, jnp.zeros_like(shares)))
        for _ in range(2):  # Newton's steps carry the first two derivatives
            reached, slope = jax.jvp(self._cdf, (costs,), (jnp.ones_like(costs),))
            costs += (shares - reached) / jnp.where(slope > 0, slope, 1.0)
        return costs

    def density(self, gains: Float[Array, "players ..."]) -> Array:
        """The shocks' density at these gains, at each node."""
        everyone = np.ones(self.size, bool)
        return jax.jvp(lambda x: self.prefers(everyone, x), (gains,), (jnp.ones_like(gains),))[1]

    def situations(self) -> Int[np.ndarray, "profiles players"]:
        """The column of `gains` that each player faces at each profile."""
        acts = profiles.all_profiles(self.size, 2)
        if self.counted:
            return acts.sum(1, keepdims=True) - acts
        places = 2 ** np.arange(self.size - 1)[::-1]
        return np.stack([np.delete(acts, i, axis=1) @ places for i in range(self.size)], axis=1)

    def upper(self) -> Float[Array, " profiles"]:
        """The probability that each profile is an equilibrium."""
        return self.upper_at_nodes() @ self.weights

    def upper_at_nodes(self) -> Float[Array, "profiles nodes"]:
        """The same at each value of the market effect."""
        sides = [self.prefers(np.full(self.size, acts), self.gains) for acts in (False, True)]
        both, found = jnp.stack(sides, axis=1), jnp.ones((1, 1))
        for i, (acts, faced) in enumerate(
            zip(every_profile(self.size).T, self.situations().T, strict=True)
        ):
            found = found * both[i, 1 * acts, faced]
        return found


def per_player(values: Acts, like: Array) -> Array:
    """A value for each player, with the axes that let it broadcast against `like`."""
    return jnp.reshape(values, (-1, *[1] * (like.ndim - 1)))


def places_of(values: Float[Array, "... size"]) -> Int[Array, "... size"]:
    """Each value's place from the lowest. Ties keep their order."""
    return jnp.argsort(jnp.argsort(values, axis=-1), axis=-1)


def every_profile(size: int) -> Bool[np.ndarray, "profiles players"]:
    """Who acts in each profile."""
    return profiles.all_profiles(size, 2) > 0


def unit_rule(size: int) -> tuple[Float[np.ndarray, " points"], Float[np.ndarray, " points"]]:
    """The Gauss-Legendre points and weights on 0 to 1."""
    points, weights = np.polynomial.legendre.leggauss(size)
    return (1 + points) / 2, weights / 2
