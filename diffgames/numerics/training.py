"""Stochastic gradient descent with early stopping, for models too large for Newton steps."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from diffgames.numerics import driver

BATCH = 256
STEPS_PER_CHECK = 40
PATIENCE = 5  # checks without a better validation loss


class Trained(NamedTuple):
    """The model with the lowest validation loss, and whether that had stopped falling."""

    model: PyTree
    loss: Float[Array, ""]
    steps: Int[Array, ""]
    stopped: Bool[Array, ""]


def train(
    losses: Callable[[PyTree, PyTree], Float[Array, " rows"]],
    model: PyTree,
    rows: PyTree,
    training: Float[Array, " rows"],
    validation: Float[Array, " rows"],
    key: PRNGKeyArray,
    learning_rate: float,
    max_steps: int,
) -> Trained:
    """Adam on batches drawn by the `training` mass, judged by the `validation` mass.

    The average of the weights between two checks is what is judged, as it has less noise.
    """
    import optax

    optimiser = optax.chain(optax.zero_nans(), optax.adam(learning_rate))
    cumulative = jnp.cumsum(training)

    def step(state: tuple[Any, Any], picks: Int[Array, " batch"]) -> tuple[tuple[Any, Any], Any]:
        model, memory = state
        batch = jax.tree.map(lambda leaf: leaf[picks], rows)
        updates, memory = optimiser.update(
            jax.grad(lambda m: losses(m, batch).mean())(model), memory
        )
        model = optax.apply_updates(model, updates)
        return (model, memory), model

    def check(state: tuple[Any, Trained, Array]) -> tuple[Any, Trained, Array]:
        learner, best, waited = state
        draws = jax.random.uniform(jax.random.fold_in(key, best.steps), (STEPS_PER_CHECK, BATCH))
        batches = jnp.searchsorted(cumulative, draws * cumulative[-1])
        learner, path = jax.lax.scan(step, learner, batches)
        average = jax.tree.map(lambda leaf: leaf.mean(0), path)
        loss = jnp.sum(jnp.where(validation > 0, validation * losses(average, rows), 0.0))
        better = loss < best.loss
        kept = driver.choose(better, (average, loss), best[:2])
        waited = jnp.where(better, 0, waited + 1)
        found = Trained(kept[0], kept[1], best.steps + STEPS_PER_CHECK, waited >= PATIENCE)
        return learner, found, waited

    blank = Trained(model, jnp.inf * jnp.ones(()), jnp.int32(0), jnp.bool_(False))
    first = ((model, optimiser.init(model)), blank, jnp.int32(0))
    return jax.lax.while_loop(lambda s: ~s[1].stopped & (s[1].steps < max_steps), check, first)[1]
