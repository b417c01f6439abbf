"""A sum over something hidden: a market effect or type, an order of moves, or an equilibrium."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float, PyTree

GROUP = 8  # components that are held at once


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


def log_mean_in_groups(
    function: Callable[[PyTree], tuple[Array, Array]], components: PyTree
) -> Float[Array, " markets"]:
    """`Mixed.log_mean` in memory that does not grow with the number of components.

    Args:
        function: From some of them, their log weights up to a constant, and their log-likelihoods.
    """

    def mixed(weights: Array, logs: Array) -> tuple[Array, Array]:
        total = logsumexp(weights, axis=0)
        shares = jnp.exp(weights - total[None])
        # The log of a smaller share would have no finite second derivative.
        lost = shares < float(jnp.finfo(shares.dtype).tiny) ** 0.4
        return total, Mixed(jnp.where(lost, 0.0, shares), logs).log_mean()

    size = len(jax.tree.leaves(components)[0])
    if size <= GROUP:
        return mixed(*function(components))[1]

    @jax.checkpoint
    def add(sums: tuple[Array, Array], places: Array) -> tuple[tuple[Array, Array], None]:
        group = jax.tree.map(lambda leaf: leaf[jnp.minimum(places, size - 1)], components)
        weights, logs = function(group)
        more = mixed(jnp.where((places < size)[:, None], weights, -1e30), logs)
        return mixed(*jax.tree.map(lambda *both: jnp.stack(both), sums, more)), None

    groups = -(-size // GROUP)
    places = np.arange(groups * -(-size // groups)).reshape(groups, -1)
    weights, logs = jax.eval_shape(function, components)
    none = jnp.full(weights.shape[1:], -1e30), jnp.zeros(logs.shape[1:])
    return jax.lax.scan(add, none, places)[0][1]
