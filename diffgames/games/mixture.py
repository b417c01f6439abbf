"""A sum over something hidden: a market effect, an order of moves, or the equilibrium played."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float


class Mixed(NamedTuple):
    """Values under each hidden component, and the components' probabilities.

    Further axes of the weights, such as markets, are the last axes of the values too.
    """

    weights: Float[Array, "components *markets"]
    values: Float[Array, "components ..."]

    def map(self, function: Callable[[Array], Array]) -> "Mixed":
        """The same components, with a function of each one's value."""
        return self._replace(values=jax.vmap(function)(self.values))

    def within(self, inner: Callable[[Array], "Mixed"]) -> "Mixed":
        """In one market, the mixture whose components each mix again, as `inner(value)` says."""
        weights, values = jax.vmap(inner)(self.values)
        return Mixed((self.weights[:, None] * weights).ravel(), jax.lax.collapse(values, 0, 2))

    def mean(self) -> Array:
        """The expected value."""
        between = tuple(range(1, 1 + self.values.ndim - self.weights.ndim))
        return jnp.sum(jnp.expand_dims(self.weights, between) * self.values, axis=0)

    def log_mean(self) -> Float[Array, "*markets"]:
        """Where the values are log-likelihoods, that of the whole."""
        if len(self.weights) == 1:  # whose weight is 1, or NaN in a market that was not solved
            return self.weights[0] * self.values[0]
        held = self.weights != 0
        joint = self.values + jnp.log(jnp.where(held, self.weights, 1))
        return logsumexp(jnp.where(held, joint, -jnp.inf), axis=0)
