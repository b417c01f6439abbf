"""Moments of a game that is solved by kind, whose spread allows for its first stage."""

import abc
from collections.abc import Callable
from typing import Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from diffgames.equilibria.markov.problem import Markov
from diffgames.estimators.ccp.cells import Cells, ProblemAt
from diffgames.estimators.projection import Conditions, Projection, instrumented
from diffgames.games import AbstractGame
from diffgames.games.pools import Gains, chosen
from diffgames.numerics import sandwich
from diffgames.numerics.objectives import Moments, Params

Staged = Float[Array, " staged"]


class _InCells(Conditions):
    """Moments by way of what the game has solved."""

    cells: Cells

    @abc.abstractmethod
    def _solve(self, cells: Cells, params: Params) -> Array: ...

    @abc.abstractmethod
    def _by_row(self, solved: Array) -> Moments: ...

    def _sum(self, solved: Array) -> Float[Array, " moments"]:
        return self._by_row(solved).total

    def total(self, params: Params) -> Float[Array, " moments"]:
        return self._sum(_solved(self, self.cells.stage.values, params))

    def __call__(self, params: Params) -> Moments:
        stage, markets = self.cells.stage, self.cells.markets
        if not len(stage.values):
            return self._by_row(_solved(self, stage.values, params))

        def total(staged: Staged) -> tuple[Array, Array]:
            return self._sum(solved := _solved(self, staged, params)), solved

        # A row also moves the moments through the first stage (Newey, 1984).
        slopes, solved = jax.jacrev(total, has_aux=True)(stage.values)
        found, through = self._by_row(solved), stage.influence @ slopes.T
        covariance = found.covariance
        if covariance is not None:  # tomorrow's state is independent of today's shocks
            weighted = markets.scaled_weights[:, None] * through
            covariance += sandwich.covariance(weighted, markets.counts, None)
        return Moments(found.each + through, found.total, covariance)


@eqx.filter_jit  # so that the solver is traced once
def _solved(moments: _InCells, staged: Staged, params: Params) -> Array:
    return moments._solve(moments.cells.varied(staged, moments.cells.counts), params)


class Given(_InCells):
    """A user's own, as a function of the game."""

    each: Callable[[AbstractGame], Float[Array, "markets moments"]]

    def _solve(self, cells: Cells, params: Params) -> Float[Array, "markets moments"]:
        return self.each(cells.unknowns.game_at(params))

    def _by_row(self, solved: Array) -> Moments:
        return Moments(solved, self.cells.markets.mass @ solved)


class Projected(_InCells):
    """A projection's residuals and instruments, with the instruments summed in each cell."""

    projection: Projection
    observed: Float[Array, "groups acting columns"]
    sums: Float[Array, "kinds states players groups columns"]

    @classmethod
    def of(cls, cells: Cells, projection: Projection) -> Self:
        """Those of this projection."""
        markets, size = cells.markets, cells.markets.n_players
        alone = markets.available[:, :, None] * jnp.eye(size)[None]
        members = cells.whole.game.pooled(markets.rows(), alone).swapaxes(1, 2)
        each = members[..., None] * (markets.mass[:, None] * projection.instruments)[:, None, None]
        observed = jnp.einsum("nia,nigz->gaz", chosen(markets)[..., 1:], each)
        return cls(cells, projection, observed, cells.pools.totals(each))

    def _solve(self, cells: Cells, params: Params) -> Float[Array, "kinds states players acting"]:
        def acting(problem_at: ProblemAt, gains: Gains) -> Array:
            problem = cast(Markov, problem_at(params))
            root = problem.attached(gains, problem.inverse(gains))
            return jnp.exp(problem.log_probabilities(root)[..., 1:])

        return cells.map(acting, cells.played(params))

    def _sum(self, solved: Array) -> Float[Array, " moments"]:
        return (self.observed - jnp.einsum("ksia,ksigz->gaz", solved, self.sums)).ravel()

    def _by_row(self, solved: Array) -> Moments:
        game, markets = self.cells.whole.game, self.cells.markets
        expected = markets.available[:, :, None] * self.cells.pools.of_rows(solved)
        residuals = game.pooled(markets.rows(), chosen(markets)[..., 1:] - expected)
        residuals, covariance = residuals.reshape(markets.n_markets, -1), self.projection.covariance
        found = instrumented(residuals, self.projection.instruments, markets.mass)
        return found._replace(covariance=covariance and covariance(game, residuals))
