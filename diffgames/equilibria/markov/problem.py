"""One dynamic game's equilibrium condition (Aguirregabiria and Mira, 2007, section 2).

A state is a point of the state variables and last period's profile, in that order. The unknowns are
the gains: each position's choice-specific value, less that of the lowest that is allowed.

Values are never found from a matrix over pairs of states. Products with the transition find them,
and the inverse of the chain over the points alone takes out what moves slowly.
"""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from diffgames.equilibria import layer
from diffgames.equilibria.markov import products
from diffgames.equilibria.markov.seating import Acting, ByProfile, Seating, seating_of
from diffgames.equilibria.systems import Krylov
from diffgames.numerics import krylov, linear

Gains = Float[Array, "states deciders acting"]
Lifted = Float[Array, "states deciders acting+1"]  # the gains, and then the relative values
ByState = Float[Array, "points last deciders"]
ByAction = Float[Array, "points last deciders actions"]
Inverse = Float[Array, "points points"]
Moves = tuple[tuple[bool, ...], ...]

FORBIDDEN = -1000.0  # a gain whose probability is exactly 0


class Markov(eqx.Module):
    """The condition that each player's gains are those of the play that all the gains imply.

    Attributes:
        flows: Each player's payoff at each profile, before entry and scrap.
        available: 1 for a player who can act. Between two games it takes values in between.
        moves: Which position may follow which, if not all may.
        final: Whether position 0 ends a player's game.
    """

    flows: Float[Array, "points #last profiles deciders"]
    entry: Float[Array, " deciders"]
    scrap: Float[Array, " deciders"]
    transition: Float[Array, "#outcomes points points"]
    discount: Float[Array, ""]
    available: Float[Array, " players"]
    shock: PyTree
    n_actions: int = eqx.field(static=True)
    alike: bool = eqx.field(static=True)
    remembers: bool = eqx.field(static=True)
    moves: Moves | None = eqx.field(static=True)
    final: bool = eqx.field(static=True)
    __getattribute__ = object.__getattribute__  # as in `Parametric`

    @property
    def seating(self) -> Seating:
        """How its profiles are numbered."""
        return seating_of(len(self.available), self.n_actions, self.alike, self.remembers)

    @property
    def shape(self) -> tuple[int, int, int]:
        """The numbers of points, of last profiles and of deciders."""
        return len(self.flows), self.seating.n_last, self.seating.deciders

    @property
    def allowed(self) -> Bool[np.ndarray, "1 last deciders actions"]:
        """The positions that each may take."""
        moves = np.array(self.moves or np.ones((self.n_actions,) * 2), bool)
        return moves[self.seating.last[None, :, : self.shape[2]]]

    # Choices, given the gains.

    def _each(self, method: Callable[[Array], Array], values: Array) -> Array:
        """A method of the shocks' distribution, in every state."""
        found = jax.vmap(method)(jax.lax.collapse(values, 0, 2))
        return found.reshape(*self.shape, *found.shape[2:])

    def _options(self, gains: Gains) -> ByAction:
        values = jnp.pad(gains.reshape(*self.shape, -1), ((0, 0), (0, 0), (0, 0), (1, 0)))
        return values if self.moves is None else jnp.where(self.allowed, values, FORBIDDEN)

    def _gains(self, values: ByAction) -> Gains:
        if self.moves is None:
            return jax.lax.collapse(values[..., 1:] - values[..., :1], 0, 2)
        lowest = self.allowed & (self.allowed.cumsum(3) == 1)
        gains = values - jnp.sum(lowest * values, axis=3, keepdims=True)
        return jax.lax.collapse(jnp.where(self.allowed, gains, 0.0)[..., 1:], 0, 2)

    def _present(self, values: Array) -> Array:
        return self.available[: self.shape[2]].reshape(1, 1, -1, *[1] * (values.ndim - 3)) * values

    def acting(self, gains: Gains) -> Acting:
        """Each player's probability of each position but 0."""
        chances = self._each(self.shock.choice_probabilities, self._options(gains))
        return self._present(chances[..., 1:])

    def gains_of(self, acting: Array) -> Gains:
        """The gains at which those who can act do so with these probabilities."""
        # Where 0 is forbidden only the odds of the rest matter, and its own must not be rounding.
        acting = acting.reshape(*self.shape, -1) * np.where(self.allowed[..., :1], 1.0, 0.5)
        gains = self._each(self.shock.gains_for, acting)
        return self._gains(jnp.concatenate([0 * gains[..., :1], gains], axis=3))

    def log_probabilities(self, gains: Gains) -> Float[Array, "states deciders actions"]:
        """The log probability of each position, for those who can act."""
        logs = self._each(self.shock.log_choice_probabilities, self._options(gains))
        return jax.lax.collapse(logs, 0, 2)

    def log_likelihood(
        self, gains: Gains, counts: Float[Array, "states deciders actions"]
    ) -> Array:
        """That of so many plays of each position."""
        return jnp.sum(counts * self.log_probabilities(gains))

    # What they earn in a period.

    def _turnover(self) -> Float[Array, "1 last deciders actions"]:
        rise = np.arange(self.n_actions) - self.seating.last[None, :, : self.shape[2], None]
        entry, scrap = (each[None, None, :, None] for each in (self.entry, self.scrap))
        return entry * np.maximum(rise, 0) + scrap * np.maximum(-rise, 0)

    def _shocks(self, gains: Gains) -> ByState:
        """The mean shock of the position that is chosen (Hotz and Miller, 1993)."""
        options = self._options(gains)
        chances = self._each(self.shock.choice_probabilities, options)
        surplus = (
            self._each(self.shock.surplus, options)
            + self.shock.surplus_offset(self.shape[2])[None, None]
        )
        return self._present(surplus - jnp.sum(chances * options, axis=3))

    def profits(self, gains: Gains) -> ByState:
        """Each player's expected payoff in this period, without its shock."""
        acting = self.acting(gains)
        turnover = jnp.sum(products.with_zero(acting) * self._turnover(), axis=3)
        return self.seating.mean(acting)(self.flows) + turnover

    # What they earn in all periods. Unless exit is final, values are kept less their discounted
    # mean. That constant moves no gain, and with it a discount near 1 would cost most digits.

    def continuation(self, values: Float[Array, "points last columns"]) -> ByProfile:
        """The discounted value of tomorrow, after each profile today."""
        values = jnp.broadcast_to(values, (len(values), self.seating.n_profiles, values.shape[2]))
        if len(self.transition) == 1:
            ahead = jnp.tensordot(self.transition[0], values, axes=1)
        else:
            ahead = jnp.einsum("akm,mai->kai", self._by_profile(), values)
        return (self.discount * (ahead * self._staying() if self.final else ahead))[:, None]

    def _by_profile(self) -> Float[Array, "profiles points points"]:
        return self.transition[self.seating.outcome(self.seating.profiles) % len(self.transition)]

    def _staying(self) -> Bool[np.ndarray, "1 profiles deciders"]:
        return self.seating.profiles[None, :, : self.shape[2]] > 0

    def _level(self, relative: ByState) -> Array:
        return self.discount * relative.mean((0, 1), keepdims=True) * (not self.final)

    def inverse(self, gains: Gains) -> Inverse:
        """What would turn flows into values if only the point mattered. It only saves products, so
        it has no derivatives and needs none."""
        self, gains = jax.lax.stop_gradient((self, gains))
        (points, last, _), moves = self.shape, self.transition[0]
        if self.final or len(self.transition) > 1:
            ones = jnp.ones((points, 1, self.seating.n_profiles, 1), gains.dtype)
            mean = self.seating.mean(self.acting(gains))
            shares = jax.grad(lambda x: mean(x).sum())(ones)[:, 0, :, 0] / last
            shares = shares * self._staying().mean(2) if self.final else shares
            moves = shares.sum(1)[:, None] * moves
            if len(self.transition) > 1:
                moves = jnp.einsum("ka,akm->km", shares, self._by_profile())
        # Every leading block of this is invertible, as the discount is below 1.
        system = jnp.eye(points) - self.discount * (moves - (not self.final) / points)
        return linear.inverse_by_halves(system)

    def discounted(
        self, gains: Gains, inverse: Inverse, flows: ByState, memory: int = krylov.MEMORY
    ) -> ByState:
        """The relative values of these flows, if all play by the gains."""
        net = jax.linearize(self._net(gains), flows)[1]
        return krylov.solve(net, flows, functools.partial(_by_points, inverse), memory)

    def _net(self, gains: Gains) -> Callable[[ByState], ByState]:
        """The map from relative values to the flows that have them."""
        mean = self.seating.mean(self.acting(gains))
        return lambda values: values - mean(self.continuation(values)) + self._level(values)

    def _relative_values(self, gains: Gains, inverse: Inverse) -> ByState:
        return self.discounted(gains, inverse, self.profits(gains) + self._shocks(gains))

    def whole(self, relative: ByState) -> ByState:
        """Relative values with their constant put back."""
        return relative + self._level(relative) / (1 - self.discount)

    def values(self, gains: Gains) -> ByState:
        """Each player's expected discounted payoff, before it sees this period's shock."""
        return self.whole(self._relative_values(gains, self.inverse(gains)))

    # The condition.

    def _choice_values(self, acting: Acting, relative: ByState) -> ByAction:
        totals = jax.lax.collapse(self.flows + self.continuation(relative), 2, 4)
        found = self.seating.mean(acting)(totals[..., self.seating.deviations])
        return found.reshape(*self.shape, -1) + self._turnover()

    def reply(self, gains: Gains, inverse: Inverse) -> Gains:
        """The gains today, if all play by `gains` otherwise."""
        relative = self._relative_values(gains, inverse)
        return self._gains(self._choice_values(self.acting(gains), relative))

    def lifted(self, gains: Gains, inverse: Inverse) -> Lifted:
        """The gains with the values of playing by them. No derivatives."""
        self, gains = jax.lax.stop_gradient((self, gains))
        net, flows = self._net(gains), self.profits(gains) + self._shocks(gains)
        found = krylov.least_residual(lambda x: net(_by_points(inverse, x)), flows, 0.0)
        return _joined(gains, _by_points(inverse, found))

    def step(self, point: Lifted, inverse: Inverse) -> Lifted:
        """Bellman's step on the gains and the values together. It has the equilibria and the Newton
        steps of `reply`, and solves no system."""
        gains, relative = point[..., :-1], point[..., -1].reshape(self.shape)
        acting = self.acting(gains)
        each = self._choice_values(acting, relative)
        values = jnp.sum(products.with_zero(acting) * each, axis=3) + self._shocks(gains)
        change = _by_points(inverse, values - self._level(relative) - relative)
        return _joined(self._gains(each), relative + change)

    def attached(self, gains: Gains, inverse: Inverse) -> Gains:
        """An equilibrium, with the implicit function theorem's derivatives."""
        root = self.lifted(gains, inverse)
        return layer.implicit(lambda x: self.step(x, inverse), root, Krylov)[..., :-1]


def _joined(gains: Gains, relative: ByState) -> Lifted:
    return jnp.concatenate([gains, relative.reshape(*gains.shape[:2], 1)], axis=2)


def _by_points(inverse: Inverse, flows: ByState) -> ByState:
    """The flows, with their mean at each point turned into a value."""
    return flows + (inverse @ (mean := flows.mean(1)) - mean)[:, None]
