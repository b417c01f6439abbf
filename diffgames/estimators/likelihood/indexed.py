"""A likelihood as an objective, by way of the game's indices where it has any."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from diffgames.data import Market
from diffgames.estimators.indices import Indices, Rows
from diffgames.estimators.unknowns import Unknowns
from diffgames.numerics import Local, Objective, blocks, driver, linear, objectives
from diffgames.numerics.objectives import Params
from diffgames.parameters import replaced

if TYPE_CHECKING:
    from diffgames.games import AbstractGame

# From a game, rows and a value for each row: their log-likelihoods, and the next such values.
Logs = Callable[["AbstractGame", Market, PyTree], tuple[Float[Array, " markets"], PyTree]]


class Likelihood(NamedTuple):
    """Minus a log-likelihood, and how one unit of mass on each market moves its optimum."""

    objective: Objective
    influence: Callable[[Local], Float[Array, "markets params"]] = objectives.likelihood_influence


def likelihood(
    unknowns: Unknowns,
    logs: Logs,
    rows: Market,
    mass: Float[Array, " markets"],
) -> Likelihood:
    """The weighted sum of `logs`. Their values for each row are the guess."""
    indices = Indices.of(unknowns, rows)
    if blocks.need_compiling(len(mass), indices.levels(rows).number > 0):
        data = unknowns, logs, rows, mass
        whole = driver.kernel(_whole, "objective", *data, hopeful=True)
        return Likelihood(whole, driver.kernel(_whole, "influence", *data))
    prepared = indices.prepared(rows)
    # Games read these with markets last. Stored otherwise, they slow every loop that they enter.
    actions, available = rows.actions.T, rows.available.T

    def objective(params: Params, guess: PyTree = None) -> Local:
        def on_block(block: tuple[Rows, PyTree], mass: Array) -> tuple[PyTree, PyTree]:
            found = indices.expand(_total, params, block[0], logs, mass, block[1])
            metric = indices.outer(found.slopes, block[0], mass)
            return (*found[:3], metric), (found.slopes.T, found.aux)

        laid = replaced(rows, actions=actions.T, available=available.T)
        data = prepared._replace(markets=laid), guess
        totals, (slopes, following) = blocks.sum_blocks(on_block, data, mass, indices.block)
        return Local(*totals)._replace(aux=slopes, guess=None if guess is None else following)

    def influence(local: Local) -> PyTree:
        return indices.times(local.aux.T, prepared, linear.inverse(local.free.hessian))

    return Likelihood(objective, influence)


def _whole(part: str, *data: PyTree) -> Callable[..., PyTree]:
    return getattr(likelihood(*data), part)


def _total(
    game: AbstractGame, rows: Market, logs: Logs, mass: Float[Array, " markets"], given: PyTree
) -> tuple[Float[Array, ""], tuple[Float[Array, " markets"], PyTree]]:
    each, following = logs(game, rows, given)
    return -jnp.sum(mass * each), (each, following)
