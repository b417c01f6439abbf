"""Distributions of the private shock."""

import abc
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special
from jaxtyping import Array, Float, Int

from diffgames.equilibria import search
from diffgames.equilibria.profiles import Gains, Values, as_values
from diffgames.inputs import DataError
from diffgames.parameters import Parametric

FARTHEST = 40.0  # a gain beyond which no probability is told from 0 or 1


class AbstractShock(Parametric):
    """The distribution of a private cost of acting: a player acts when its payoff exceeds it.

    A subclass defines `cdf`, and its float fields are parameters. For three or more actions it
    defines `log_choice_probabilities` too.

    >>> class Cauchy(dg.AbstractShock):
    ...     def cdf(self, cost):
    ...         return 0.5 + jnp.arctan(cost) / jnp.pi
    >>> dg.BayesianGame(payoff, shock=Cauchy()).choice_probabilities(markets).shape
    (400, 2, 2)
    """

    @abc.abstractmethod
    def cdf(self, cost: Float[Array, " players"]) -> Float[Array, " players"]:
        """The probability that each player's shock is below `cost`."""

    def log_choice_probabilities(self, values: Values) -> Values:
        """The log probability of each action, given each action's expected payoff."""
        acts = self.cdf(values[:, 1] - values[:, 0])
        # A bounded distribution gives exact zeros, whose logs would put NaN in every derivative.
        floor = jnp.finfo(acts.dtype).tiny ** 0.25
        return jnp.log(jnp.maximum(jnp.stack([1 - acts, acts], axis=1), floor))

    def choice_probabilities(self, values: Values) -> Values:
        """The probability of each action, given each action's expected payoff."""
        if values.shape[1] > 2:
            return jnp.exp(self.log_choice_probabilities(values))
        acts = self.cdf(values[:, 1] - values[:, 0])
        return jnp.stack([1 - acts, acts], axis=1)

    def surplus(self, values: Values) -> Float[Array, " players"]:
        """What each player expects before it sees its shock, up to a constant."""
        # The surplus rises with an action's value at the rate of that action's probability.
        nodes, weights = np.polynomial.legendre.leggauss(32)
        shares = (nodes + 1) / 2
        path = jax.vmap(lambda share: self.choice_probabilities(share * values))(shares)
        return jnp.einsum("q,qna,na->n", weights / 2, path, values)

    def surplus_offset(self, n_players: int) -> Float[Array, " players"]:
        """That constant, with two actions: the surplus at a gain of 0 is the area under `cdf`."""
        if self.is_plain:
            return jnp.zeros(n_players)
        nodes, weights = np.polynomial.legendre.leggauss(128)
        below = jax.vmap(self.cdf)(jnp.outer((nodes + 1) / (nodes - 1), jnp.ones(n_players)))
        return below.T @ (2 * weights / (1 - nodes) ** 2) - self.surplus(jnp.zeros((n_players, 2)))

    def log_binary(self, gain: Float[Array, " players"], acts: Int[Array, " players"]) -> Array:
        """The log probability of what each player did, of two actions, given its gain."""
        logs = self.log_choice_probabilities(as_values(gain[:, None]))
        return jnp.where(acts == 1, logs[:, 1], logs[:, 0])

    def gains_for(self, acting: Gains) -> Gains:
        """The payoff indices behind these choice probabilities (Hotz and Miller, 1993)."""

        def miss(gains: Gains) -> Gains:
            return self.cdf(gains[:, 0])[:, None] - acting

        ends = jnp.full_like(acting, -FARTHEST), jnp.full_like(acting, FARTHEST)
        gains = jax.lax.stop_gradient(search.crossing(miss, *ends, True, 20))
        for _ in range(2):  # Newton's steps give the last digits, and the derivatives
            gap, slope = jax.jvp(miss, (gains,), (jnp.ones_like(gains),))
            gains = gains - gap / jnp.maximum(slope, jnp.finfo(gap.dtype).eps ** 0.5)
        return gains

    def check_actions(self, n_actions: int) -> None:
        """Refuse a number of actions that the distribution does not cover."""
        own = type(self).log_choice_probabilities is not AbstractShock.log_choice_probabilities
        if n_actions > 2 and (not own or isinstance(self, Normal)):
            raise DataError(
                f"{type(self).__name__} shocks need two actions, but the data have {n_actions} "
                f"(0 to {n_actions - 1}). Use Logistic shocks, or recode the action as 0 and 1: "
                "I(stores > 0) on the left of a formula does that."
            )

    def is_elementwise(self) -> bool:
        """Whether it is known to treat all players alike, and so takes arrays of any shape."""
        return type(self) in (Logistic, Normal)

    def is_known(self) -> bool:
        """Whether it is built in and has no parameters."""
        return self.is_plain and not self.param_names()

    def density_bound(self) -> float:
        """A bound on the density, from which uniqueness can be proved."""
        return math.inf

    def peaked_log_density(self, cost: Float[Array, " players"]) -> Float[Array, " players"] | None:
        """Given only where the reply to a reply has a slope with one peak."""
        return None


class Logistic(AbstractShock, plain=True):
    """Standard logistic shocks: a logit, with any number of actions.

    >>> float(dg.Logistic().cdf(0.0))
    0.5
    """

    def cdf(self, cost: Float[Array, " players"]) -> Float[Array, " players"]:
        return jax.nn.sigmoid(cost)

    def log_choice_probabilities(self, values: Values) -> Values:
        if values.shape[1] == 2:
            return jax.nn.log_sigmoid(values - values[:, ::-1])
        return jax.nn.log_softmax(values, axis=1)

    def surplus(self, values: Values) -> Float[Array, " players"]:
        return special.logsumexp(values, axis=1)

    def log_binary(self, gain: Float[Array, " players"], acts: Int[Array, " players"]) -> Array:
        return _log_logistic_cdf((2.0 * acts - 1) * gain)

    def gains_for(self, acting: Gains) -> Gains:
        return jnp.log(_inside(acting) / _inside(1 - acting.sum(1, keepdims=True)))

    def density_bound(self) -> float:
        return 0.25

    def peaked_log_density(self, cost: Float[Array, " players"]) -> Float[Array, " players"]:
        return jax.nn.log_sigmoid(cost) + jax.nn.log_sigmoid(-cost)


class Normal(AbstractShock, plain=True):
    """Standard normal shocks: a probit, with two actions.

    >>> round(float(dg.Normal().cdf(1.96)), 3)
    0.975
    """

    def cdf(self, cost: Float[Array, " players"]) -> Float[Array, " players"]:
        return special.erfc(-cost / math.sqrt(2)) / 2

    def log_choice_probabilities(self, values: Values) -> Values:
        return _log_normal_cdf(values - values[:, ::-1])

    def surplus(self, values: Values) -> Float[Array, " players"]:
        gain = values[:, 1] - values[:, 0]
        return values[:, 0] + gain * self.cdf(gain) + jnp.exp(self.peaked_log_density(gain))

    def log_binary(self, gain: Float[Array, " players"], acts: Int[Array, " players"]) -> Array:
        return _log_normal_cdf((2.0 * acts - 1) * gain)

    def gains_for(self, acting: Gains) -> Gains:
        return math.sqrt(2) * special.erfinv(2 * _inside(acting) - 1)

    def density_bound(self) -> float:
        return 1 / math.sqrt(2 * math.pi)

    def peaked_log_density(self, cost: Float[Array, " players"]) -> Float[Array, " players"]:
        return -(cost**2 + math.log(2 * math.pi)) / 2


def _inside(chances: Array) -> Array:
    """Probabilities that do not round to 0 or 1, so that their gains are finite."""
    return jnp.clip(chances, eps := jnp.finfo(chances.dtype).eps, 1 - eps)


@jax.custom_jvp
def _log_normal_cdf(x: Array) -> Array:
    """`log_ndtr` from one `erfc`, where JAX's takes four special functions."""
    edge = -35.0 if jnp.finfo(x.dtype).bits == 64 else -12.0
    far = jnp.minimum(x, edge) ** -2
    mills = jnp.sqrt(far / (2 * math.pi)) * (1 - far * (1 - 3 * far * (1 - 5 * far)))
    inner = jnp.where(x < edge, mills, special.erfc(-x / math.sqrt(2)) / 2)
    return jnp.log(inner) - jnp.where(x < edge, x**2 / 2, 0.0)


@_log_normal_cdf.defjvp
def _log_normal_cdf_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # In logs, as the density and the cdf both underflow in the tail.
    (x,), value = primals, _log_normal_cdf(primals[0])
    return value, tangents[0] * jnp.exp(-(x**2 + math.log(2 * math.pi)) / 2 - value)


@jax.custom_jvp
def _log_logistic_cdf(x: Array) -> Array:
    """`log_sigmoid`, with a derivative that is one operation."""
    return jnp.where(x < 0, x, 0.0) - jnp.log(1 + jnp.exp(jnp.where(x < 0, x, -x)))


_log_logistic_cdf.defjvps(lambda tangent, _, x: tangent * jax.nn.sigmoid(-x))
