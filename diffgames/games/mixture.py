"""A sum over something hidden: a market effect or type, an order of moves, or an equilibrium."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float, PyTree

from diffgames.numerics import blank_result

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
    function: Callable[[PyTree], tuple[Array, Array]], components: PyTree, at_once: int = GROUP
) -> Float[Array, "*markets"]:
    """`Mixed.log_mean` in memory that does not grow with the number of components.

    Args:
        function: From some of them, their log weights up to a constant, and their log-likelihoods.
    """
    size = len(jax.tree.leaves(components)[0])
    if size <= at_once:
        weights, logs = function(components)
        shares = jax.nn.softmax(weights, axis=0)
        # The log of a smaller share would have no finite second derivative.
        lost = shares < float(jnp.finfo(shares.dtype).tiny) ** 0.4
        return Mixed(jnp.where(lost, 0.0, shares), logs).log_mean()

    groups = -(-size // at_once)
    places = np.arange(groups * -(-size // groups)).reshape(groups, -1)

    def of_group(places: Array) -> tuple[Array, Array]:
        group = jax.tree.map(lambda x: jnp.asarray(x)[jnp.minimum(places, size - 1)], components)
        weights, logs = function(group)
        weights = jnp.where(places < size, weights.T, -1e30).T
        return weights, weights + logs

    def over_groups(
        combine: Callable[..., Array], each: Callable[..., PyTree], first: float
    ) -> PyTree:
        def step(sums: PyTree, places: Array) -> tuple[PyTree, None]:
            return jax.tree.map(combine, sums, each(places)), None

        blank = blank_result(each, places[0], fill=first)
        return jax.lax.scan(step, blank, jnp.asarray(places))[0]

    def greatest(places: Array) -> PyTree:
        return jax.tree.map(lambda x: x.max(0), jax.lax.stop_gradient(of_group(places)))

    # Once the greatest terms are known the sums are plain, and reverse mode keeps nothing of them.
    @jax.checkpoint
    def scaled(places: Array) -> PyTree:
        return jax.tree.map(lambda x, top: jnp.exp(x - top[None]).sum(0), of_group(places), most)

    most = over_groups(jnp.maximum, greatest, -np.inf)
    total, joint = over_groups(jnp.add, scaled, 0.0)
    return jnp.log(joint / total) + most[1] - most[0]
