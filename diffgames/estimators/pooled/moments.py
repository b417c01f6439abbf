"""Moments of a game that is solved by kind, whose spread allows for its first stage."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from diffgames.equilibria.markov.paths import attached
from diffgames.estimators.pooled.cells import Cells
from diffgames.games import pools as pooling
from diffgames.games.pools import Gains
from diffgames.numerics import Local, Objective, Optimum, objectives
from diffgames.numerics.objectives import MomentFit, Moments, Params

Total = Callable[[Cells, Params], Float[Array, " moments"]]


def instrumented_total(cells: Cells, instruments: Float[Array, "markets columns"]) -> Total:
    """The sum of residuals times instruments, from the sums of the instruments in each cell."""
    markets = cells.markets
    weighted = markets.mass[:, None] * instruments
    observed = pooling.chosen(markets)[:, :, 1].T @ weighted
    sums = cells.pools.totals(markets.available[:, :, None] * weighted[:, None])

    def total(cells: Cells, params: Params) -> Float[Array, " moments"]:
        def expected(problem_at: Any, gains: Gains, sums: Array) -> Array:
            problem = problem_at(params)
            logs = problem.log_probabilities(attached(problem, gains, problem.inverse(gains)))
            return jnp.einsum("si,siz->iz", jnp.exp(logs[:, :, 1]), sums)

        return (observed - cells.map(expected, cells.played(params), sums).sum(0)).ravel()

    return total


@dataclasses.dataclass(frozen=True)
class PooledMoments:
    """A `Projection` whose search needs only the `total`. Each row's moments come from `by_row`."""

    cells: Cells
    total: Total
    by_row: Callable[[Params], Moments]

    def __call__(self, params: Params) -> Moments:
        found, cells = self.by_row(params), self.cells
        if not len(cells.stage.values):
            return found
        # Newey (1984): a row also moves the moments through the first stage.
        slopes = jax.jacrev(lambda x: self.total(cells.varied(x, cells.counts), params))
        return Moments(
            found.each + cells.stage.influence @ slopes(cells.stage.values).T, found.total
        )

    def is_large(self) -> bool:
        """See `Projection`."""
        return True

    def criterion(self, weight: Float[Array, "moments moments"]) -> Objective:
        """See `Projection`."""

        def summed(params: Params) -> Moments:
            return Moments(jnp.zeros((0, len(weight))), self.total(self.cells, params))

        def objective(params: Params) -> Local:
            local = objectives.moment_criterion(summed, lambda _: weight)(params)
            return local._replace(aux=(params, *local.aux[1:]))

        return objective

    def completed(self, optimum: Optimum) -> Optimum:
        """See `Projection`."""
        params, *rest = optimum.local.aux
        return optimum._replace(local=optimum.local._replace(aux=MomentFit(self(params), *rest)))
