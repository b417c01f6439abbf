"""Stochastic gradient descent with early stopping, for models too large for Newton steps."""

import functools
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


class Task(NamedTuple):
    """Adam on batches drawn by the `training` mass, judged by the `validation` mass.

    Where Python drives, `losses(model, rows)` must be a pytree.
    """

    losses: Callable[[PyTree, PyTree], Float[Array, " rows"]]
    rows: PyTree
    training: Float[Array, " rows"]
    validation: Float[Array, " rows"]
    key: PRNGKeyArray
    learning_rate: float


class _State(NamedTuple):
    model: PyTree
    memory: PyTree  # the optimiser's
    best: Trained
    waited: Int[Array, ""]


def train(task: Task, model: PyTree, max_steps: int) -> Trained:
    """Train from this model until its validation loss stops falling."""

    def unfinished(state: _State) -> Bool[Array, ""]:
        return ~state.best.stopped & (state.best.steps < max_steps)

    first = driver.run(_begun, task.learning_rate, model)
    return driver.loop(unfinished, functools.partial(driver.run, _checked, task), first).best


def _optimiser(learning_rate: float) -> Any:
    import optax

    return optax.chain(optax.zero_nans(), optax.adam(learning_rate))


def _begun(learning_rate: float, model: PyTree) -> _State:
    blank = Trained(model, jnp.inf * jnp.ones(()), jnp.int32(0), jnp.bool_(False))
    return _State(model, _optimiser(learning_rate).init(model), blank, jnp.int32(0))


def _checked(task: Task, state: _State) -> _State:
    """The steps up to the next check, which judges their average, as that has less noise."""

    def step(learner: PyTree, picks: Int[Array, " batch"]) -> tuple[PyTree, PyTree]:
        batch = jax.tree.map(lambda leaf: leaf[picks], task.rows)
        slope = jax.grad(lambda model: task.losses(model, batch).mean())(learner[0])
        updates, memory = _optimiser(task.learning_rate).update(slope, learner[1])
        model = jax.tree.map(jnp.add, learner[0], updates)
        return (model, memory), model

    best, cumulative = state.best, jnp.cumsum(task.training)
    draws = jax.random.uniform(jax.random.fold_in(task.key, best.steps), (STEPS_PER_CHECK, BATCH))
    batches = jnp.searchsorted(cumulative, draws * cumulative[-1])
    (model, memory), path = jax.lax.scan(step, (state.model, state.memory), batches)
    average = jax.tree.map(lambda leaf: leaf.mean(0), path)
    each = task.validation * task.losses(average, task.rows)
    better = (loss := jnp.sum(jnp.where(task.validation > 0, each, 0.0))) < best.loss
    kept = driver.choose(better, (average, loss), best[:2])
    waited = jnp.where(better, 0, state.waited + 1)
    found = Trained(kept[0], kept[1], best.steps + STEPS_PER_CHECK, waited >= PATIENCE)
    return _State(model, memory, found, waited)
