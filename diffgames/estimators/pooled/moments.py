"""Moments of a game that is solved by kind, whose spread allows for its first stage."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from diffgames.equilibria.markov.paths import attached
from diffgames.estimators.pooled.cells import Cells
from diffgames.estimators.projection import Projection, Summed, instrumented
from diffgames.games.pools import Gains
from diffgames.numerics import Local, Objective, objectives, sandwich
from diffgames.numerics.objectives import Moments, Params

if TYPE_CHECKING:
    from diffgames.games import AbstractGame

Staged = Float[Array, " staged"]


@dataclasses.dataclass(frozen=True)
class PooledMoments(Summed):
    """Moments by way of what the game has `solved`."""

    cells: Cells
    solved: Callable[[Staged, Params], Array]
    total: Callable[[Array], Float[Array, " moments"]]
    by_row: Callable[[Array], Moments]

    @classmethod
    def projected(cls, cells: Cells, projection: Projection) -> Self:
        """The same residuals and instruments, with the instruments summed in each cell."""
        markets, instruments = cells.markets, projection.instruments
        weighted = markets.mass[:, None] * instruments
        observed = markets.actions.T @ weighted
        sums = cells.pools.totals(markets.available[:, :, None] * weighted[:, None])

        def acting(staged: Staged, params: Params) -> Float[Array, "kinds states players"]:
            def of_kind(problem_at: Any, gains: Gains) -> Array:
                problem = problem_at(params)
                root = attached(problem, gains, problem.inverse(gains))
                return jnp.exp(problem.log_probabilities(root)[:, :, 1])

            own = cells.varied(staged, cells.counts)
            return own.map(of_kind, own.played(params))

        def total(acting: Array) -> Float[Array, " moments"]:
            return (observed - jnp.einsum("ksi,ksiz->iz", acting, sums)).ravel()

        def by_row(acting: Array) -> Moments:
            residuals = markets.actions - markets.available * cells.pools.of_rows(acting)
            found = instrumented(residuals, instruments, markets.mass)
            return found._replace(covariance=projection.covariance(cells.whole.game, residuals))

        return cls(cells, jax.jit(acting), total, by_row)

    @classmethod
    def given(
        cls, cells: Cells, each: Callable[[AbstractGame], Float[Array, "markets moments"]]
    ) -> Self:
        """A user's own, as a function of the game."""

        def solved(staged: Staged, params: Params) -> Array:
            return each(cells.varied(staged, cells.counts).unknowns.game_at(params))

        mass = cells.markets.mass
        return cls(cells, jax.jit(solved), lambda x: mass @ x, lambda x: Moments(x, mass @ x))

    def __call__(self, params: Params) -> Moments:
        stage, markets = self.cells.stage, self.cells.markets
        if not len(stage.values):
            return self.by_row(self.solved(stage.values, params))

        def total(staged: Staged) -> tuple[Array, Array]:
            return self.total(solved := self.solved(staged, params)), solved

        # A row also moves the moments through the first stage (Newey, 1984).
        slopes, solved = jax.jacrev(total, has_aux=True)(stage.values)
        found, through = self.by_row(solved), stage.influence @ slopes.T
        covariance = found.covariance
        if covariance is not None:  # tomorrow's state is independent of today's shocks
            weighted = markets.scaled_weights[:, None] * through
            covariance += sandwich.covariance(weighted, markets.counts, None)
        return Moments(found.each + through, found.total, covariance)

    def is_large(self) -> bool:
        return True

    def criterion(self, weight: Float[Array, "moments moments"]) -> Objective:
        def summed(params: Params) -> Moments:
            total = self.total(self.solved(self.cells.stage.values, params))
            return Moments(jnp.zeros((0, len(weight))), total)

        def objective(params: Params) -> Local:
            local = objectives.moment_criterion(summed, lambda _: weight)(params)
            return local._replace(aux=(params, *local.aux[1:]))

        return objective
