"""Where the states of a dynamic game's equilibrium lead, from products with its transition."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from diffgames.equilibria.markov.problem import Gains, Markov

ByState = Float[Array, "points last"]

MEMORY = 100  # directions; with no discount, slow states need more than values do
APART = 1e-3  # the least gap between two classes' means of the states' numbers


def _chain(problem: Markov, discount: float) -> Markov:
    """The same moves, where whoever takes a place goes on from the one who left it."""
    weight = jnp.full_like(problem.discount, discount)
    return dataclasses.replace(problem, discount=weight, final=False)


def _transposed(linear: Callable[[Array], Array], law: ByState) -> ByState:
    return jax.vjp(linear, law[..., None])[1](law[..., None])[0][..., 0]


def advanced(problem: Markov, gains: Gains, law: ByState) -> ByState:
    """The distribution of the state one period later."""
    mean = problem.seating.mean(problem.acting(gains))
    return _transposed(lambda values: mean(_chain(problem, 1.0).continuation(values)), law)


def _in_the_end(problem: Markov, gains: Gains, times: int = 4) -> Callable[[Array], Array]:
    """The map from a function of the state to its mean long after each state.

    That is a very patient player's mean flow. The bias from its discount falls as a power of the
    `times` that it is taken, while more patience would cost its derivatives their digits.
    """
    chain = _chain(problem, 1 - float(jnp.finfo(gains.dtype).eps) ** 0.38)
    inverse = chain.inverse(gains)

    def once(flows: Array, _: None) -> tuple[Array, None]:
        values = chain.whole(chain.discounted(gains, inverse, flows, MEMORY))
        return (1 - chain.discount) * values, None

    return lambda flows: jax.lax.scan(once, flows, length=times)[0]


def settled(problem: Markov, gains: Gains, law: ByState) -> ByState:
    """The distribution of the state long after it was `law`. Any `law` gives the same stationary
    one, unless some states never lead to others."""
    return _transposed(_in_the_end(problem, gains), law)


def classes(problem: Markov, gains: Gains) -> tuple[Int[Array, " states"], Float[Array, " states"]]:
    """The closed class of each state, or -1 if it is left for good, and its long-run probability in
    a market that starts there.

    The states of a class are those from which a function of the state has one long-run mean.
    """
    shape, size = problem.shape[:2], len(gains)
    law = settled(problem, gains, jnp.full(shape, 1 / size, gains.dtype)).ravel()
    marks = np.arange(size) + np.random.default_rng(0).random(size)
    ahead = _in_the_end(*jax.lax.stop_gradient((problem, gains)), times=8)
    means = ahead(jnp.asarray(marks, gains.dtype).reshape(*shape, 1)).ravel()
    kept = law > float(jnp.finfo(law.dtype).eps) ** 0.6
    order = jnp.argsort(jnp.where(kept, means, jnp.inf))
    new = jnp.diff(means[order], prepend=means[order[:1]]) > APART
    labels = order.at[order].set(jnp.cumsum(new))
    shares = jax.ops.segment_sum(law * kept, labels, size)[labels]
    kept &= shares > 0.5 / size  # a closed class keeps at least what its own states began with
    within = jnp.where(kept, law / jnp.where(kept, shares, 1.0), 0.0)
    return jnp.where(kept, labels, -1), within + 0 * (law + means)
