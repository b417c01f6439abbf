"""One dynamic game's equilibrium condition (Aguirregabiria and Mira, 2007, section 2).

A state is a point of the moving terms and last period's profile, in that order. The unknowns are
the gains from acting: action 1's value less action 0's. They may come in any shape.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffgames.equilibria import layer, profiles
from diffgames.equilibria.systems import Krylov
from diffgames.numerics import lapack, linear

Gains = Float[Array, "states players *one"]
ByState = Float[Array, "points last players"]
Inverse = Float[Array, "states states"]


class Markov(NamedTuple):
    """The condition that each player's gains are those of the play that all the gains imply.

    Attributes:
        flows: Each player's payoff at each profile, before entry and scrap.
        available: 1 for a player who can act. Between two games it takes values in between.
    """

    flows: Float[Array, "points #last profiles players"]
    entry: Float[Array, " players"]
    scrap: Float[Array, " players"]
    transition: Float[Array, "#profiles points points"]
    discount: Float[Array, ""]
    available: Float[Array, " players"]
    shock: Any

    @property
    def shape(self) -> tuple[int, int, int]:
        """The numbers of points, of last profiles and of players."""
        return len(self.flows), self.flows.shape[2], self.flows.shape[3]

    @property
    def last(self) -> Float[np.ndarray, "profiles players"]:
        """Each profile's actions."""
        return 1.0 * profiles.all_profiles(self.shape[2], 2)

    def _each(self, method: Callable[..., Array], *values: Array) -> Array:
        """A method of the shock law, in every state."""
        rows = [x.reshape(-1, self.shape[2]) for x in values]
        return jax.vmap(method)(*rows).reshape(values[0].shape)

    def acting(self, gains: Gains) -> ByState:
        """Each player's probability of acting."""
        return self.available * self._each(self.shock.cdf, gains).reshape(self.shape)

    def gains_of(self, acting: Array) -> Array:
        """The gains at which those who can act do so with these probabilities."""
        return self._each(lambda own: self.shock.gains_for(own[:, None]), acting)

    def log_probabilities(self, gains: Gains) -> Float[Array, "states players 2"]:
        """The log probability of each action, for those who can act."""
        gains = gains.reshape(-1, self.shape[2])
        each = (self._each(self.shock.log_binary, gains, jnp.full(gains.shape, a)) for a in (0, 1))
        return jnp.stack(list(each), axis=-1)

    def log_likelihood(self, gains: Gains, counts: Float[Array, "states players 2"]) -> Array:
        """That of so many plays of each action."""
        return jnp.sum(counts * self.log_probabilities(gains))

    def moves(self, acting: ByState) -> Float[Array, "states states"]:
        """The probability of each next state. Only `inverse` needs it whole."""
        points, size, _ = self.shape
        moves = _joint(acting)[:, :, None] * jnp.moveaxis(self.transition, 0, -1)[:, None]
        return moves.reshape(points * size, -1)

    def _continuation(self, values: ByState) -> Float[Array, "points 1 profiles players"]:
        """The discounted value of tomorrow, after each profile today."""
        if len(self.transition) == 1:
            return self.discount * jnp.tensordot(self.transition[0], values, axes=1)[:, None]
        return self.discount * jnp.einsum("akm,mai->kai", self.transition, values)[:, None]

    def _net(self, acting: ByState, values: ByState) -> ByState:
        """The flows that have these values, less the discounted mean value.

        That constant moves no gain, and without it a discount near 1 would cost most digits.
        """
        mean = self.discount * values.mean((0, 1))
        return values - expectation(acting, self._continuation(values)) + mean

    def inverse(self, gains: Gains) -> Inverse:
        """What turns flows into values under this play. It has no derivatives and needs none."""
        own, gains = jax.lax.stop_gradient((self, gains))
        moves = own.moves(own.acting(gains))
        # Every leading block of this is invertible, as the discount is below 1.
        system = jnp.eye(len(moves)) - own.discount * (moves - 1 / len(moves))
        return linear.inverse_by_halves(system)

    def _relative_values(self, gains: Gains, inverse: Inverse) -> ByState:
        acting, size = self.acting(gains), self.shape[2]
        surplus = self._each(lambda g: self.shock.surplus(profiles.as_values(g[:, None])), gains)
        shocks = self.available * surplus.reshape(self.shape) - acting * gains.reshape(self.shape)
        turnover = self.entry * acting * (1 - self.last) + self.scrap * (1 - acting) * self.last
        return jax.lax.custom_linear_solve(
            lambda values: self._net(acting, values),
            expectation(acting, self.flows) + turnover + shocks,
            lambda _, x: (inverse @ x.reshape(-1, size)).reshape(x.shape),
            lambda _, x: (x.reshape(-1, size).T @ inverse).T.reshape(x.shape),
        )

    def values(self, gains: Gains) -> ByState:
        """Each player's expected discounted payoff, before it sees this period's shock."""
        relative = self._relative_values(gains, self.inverse(gains))
        return relative + self.discount / (1 - self.discount) * relative.mean((0, 1))

    def reply(self, gains: Gains, inverse: Inverse) -> Gains:
        """The gains from acting today, if all play by `gains` otherwise, whose `inverse` it is."""
        totals = self.flows + self._continuation(self._relative_values(gains, inverse))
        by_profile = totals.reshape(*totals.shape[:2], -1)
        changes = by_profile[..., _with(self.last, 1)] - by_profile[..., _with(self.last, 0)]
        turnover = self.entry * (1 - self.last) - self.scrap * self.last
        return (expectation(self.acting(gains), changes) + turnover).reshape(gains.shape)

    def attached(self, gains: Gains, inverse: Inverse) -> Gains:
        """An equilibrium, with the implicit function theorem's derivatives."""
        return layer.implicit(lambda x: self.reply(x, inverse), gains, Krylov)

    def advance(self, acting: ByState, law: Float[Array, "points last"]) -> Array:
        """The law of the state one period later."""
        played = jnp.einsum("kl,kla->ak", law, _joint(acting))
        return jnp.sum(played[:, :, None] * self.transition, axis=1).T

    def long_runs(self, gains: Gains) -> Float[Array, "states states"]:
        """The law of the state long after it was each one."""
        moves = self.moves(self.acting(gains))
        patience = 1 - float(jnp.finfo(moves.dtype).eps) ** 0.5
        # Less its mean the system is well conditioned, unless some states never lead to others.
        inverse = lapack.inverse(jnp.eye(len(moves)) - patience * (moves - 1 / len(moves)))
        laws = (1 - patience) * inverse + patience * inverse.mean(0)[None]
        return laws @ laws  # which squares the bias from a patience below 1

    def long_run(self, gains: Gains, law: Float[Array, "points last"]) -> Array:
        """The law of the state long after it was `law`. Any `law` gives the same stationary one,
        unless some states never lead to others."""
        patience = 1 - float(jnp.finfo(law.dtype).eps) ** 0.7
        acting, size = self.acting(gains), law.size
        moves = jax.lax.stop_gradient(self.moves(acting))
        frozen = jax.lax.stop_gradient(law).ravel()
        inverse = lapack.inverse(jnp.eye(size) - patience * (moves - frozen[None]))
        return jax.lax.custom_linear_solve(
            lambda x: x - patience * (self.advance(acting, x) - x.sum() * law),
            law,
            lambda _, x: (x.ravel() @ inverse).reshape(x.shape),
            lambda _, x: (inverse @ x.ravel()).reshape(x.shape),
        )


def _with(acts: Float[np.ndarray, "profiles players"], action: int) -> np.ndarray:
    """Where, among all profiles and players, each player's payoff is if it takes this action."""
    size = acts.shape[1]
    own = (action - acts) * 2 ** np.arange(size)[::-1]
    return ((np.arange(len(acts))[:, None] + own) * size + np.arange(size)).astype(np.int32)


def _joint(acting: Float[Array, "points last some"]) -> Float[Array, "points last profiles"]:
    """The probability of each profile of these players."""
    joint = jnp.ones((*acting.shape[:2], 1), acting.dtype)
    for player in reversed(range(acting.shape[2])):
        own = acting[:, :, player, None]
        joint = jnp.concatenate([(1 - own) * joint, own * joint], axis=2)
    return joint


def expectation(acting: ByState, values: Float[Array, "points #last profiles players"]) -> ByState:
    """The mean over today's profiles, in each state.

    A profile's probability is a product over two halves of the players, so with many players no
    array over both last period's profiles and today's is built.
    """
    points, _, size = acting.shape
    if values.shape[1] > 1:
        return jnp.einsum("kla,klai->kli", _joint(acting), values)
    if size <= 6:
        return _joint(acting) @ values[:, 0]
    first, second = _joint(acting[:, :, : size // 2]), _joint(acting[:, :, size // 2 :])
    halved = values.reshape(points, first.shape[2], second.shape[2], size)
    return jnp.sum(first[..., None] * jnp.einsum("klb,kabi->klai", second, halved), axis=2)
