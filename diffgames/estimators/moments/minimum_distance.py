"""Sieve minimum distance (Ai and Chen, 2003), as Yoon (2020, equation 10) applies it to games."""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from diffgames.arrays import xp
from diffgames.data import Market, Markets
from diffgames.data.subsets import Subset, restricted
from diffgames.estimators import conditions, search, shapes, unique
from diffgames.estimators.bounds import Bounds
from diffgames.estimators.conditions import Weight, overidentification, per_market
from diffgames.estimators.inversion import Testable
from diffgames.estimators.projection import Conditions, Projection, Stated, instrumented
from diffgames.estimators.shapes import Reshaped
from diffgames.estimators.structural import Criterion, StructuralEstimator
from diffgames.estimators.unique import Solution
from diffgames.estimators.unknowns import Values
from diffgames.games import AbstractGame, Note, hooks
from diffgames.inputs import DataError, limits, require_known
from diffgames.numerics import Status, blocks, driver, linear, objectives
from diffgames.numerics.objectives import Moments, Params
from diffgames.numerics.optimiser import MAX_STEPS, Optimum
from diffgames.results import Fit
from diffgames.sieves import Sieve
from diffgames.smoothing import polynomials

Basis = Float[Array, "markets basis"]

EFFICIENT_ROUNDS = 3
MOST_FUNCTIONS = 45
MOST_MOMENTS = 3000
MOST_MOVE = 5.0  # in standard errors, for the last reweighting to count as settled

REVERTED = Note(
    "Reweighting by the variance that the game implies did not settle, so this is the estimate "
    "with identity weights. The usual cause is a wrong model, such as a wrong order of moves, "
    "which calls common outcomes rare. See the overidentification test.",
    when="reverted",
    warns=True,
)


class _Best(NamedTuple):
    optimum: Optimum
    loss: Float[Array, ""]
    total: Float[Array, " moments"]
    first: Optimum  # before any reweighting
    rank: Float[Array, ""]  # of its weight


class _Searched(NamedTuple):
    optimum: Optimum
    rank: Float[Array, ""]  # of its weight
    ranks: Float[Array, " starts"]  # how well each start did
    reverted: Bool[Array, ""]
    ends: tuple[Float[Array, "starts params"], Float[Array, "starts moments"]]


class SieveMinimumDistance(StructuralEstimator):
    """Project each profile's residual on a sieve, and make the projection small.

    Args:
        weighting: "efficient" weights by the inverse of the conditional variance. "identity" is
            the published estimator.
        sieve: The basis to project on, from `dg.sieves`. By default, a polynomial in all players'
            terms, with the basis of the order's odds.
        moments: Your own `function(game, markets)` of shape `[markets, residuals]`, each with mean
            0 given the market's terms.
        starts: How many starting points to try. By default 5 for a sequential game, else 1.

    >>> smd = dg.SieveMinimumDistance(game).fit(markets)
    >>> bool(abs(smd["rivals"] - fit["rivals"]) < fit.std_error("rivals"))
    True
    """

    weighting: str = eqx.field(static=True)
    sieve: Sieve | None
    moments: Callable[[AbstractGame, Markets], Array] | None = eqx.field(static=True)
    starts: int = eqx.field(static=True)

    def __init__(
        self,
        game: AbstractGame,
        weighting: str = "efficient",
        *,
        sieve: Sieve | None = None,
        moments: Callable[[AbstractGame, Markets], Array] | None = None,
        starts: int | None = None,
        start: Values = None,
        fixed: Values = None,
        max_steps: int = MAX_STEPS,
        bounds: Bounds = None,
    ) -> None:
        super().__init__(game, start, fixed, bounds, max_steps, own_moments=moments is not None)
        require_known("weighting", [weighting], ["efficient", "identity"])
        if not isinstance(sieve, Sieve | None):
            raise DataError("sieve must come from dg.sieves, such as Spline(markets, columns).")
        self.weighting, self.sieve, self.moments = weighting, sieve, moments
        self.starts = self._n_starts(starts)

    def _basis(self, markets: Markets) -> Basis:
        if self.sieve is not None:
            return jax.vmap(self.sieve)(markets.rows())
        state = self._state(markets)
        size = state.shape[1]
        terms = polynomials.richest_monomials(size, MOST_FUNCTIONS)
        if size <= 2:  # the tensor product, which is saturated on a grid of four levels
            powers = itertools.product(range(4), repeat=size)
            terms = tuple(sum(((v,) * d for v, d in enumerate(each)), ()) for each in powers)
        basis = polynomials.polynomial_basis(state, markets.mass, terms)
        more = self.game.share_basis(markets.rows())
        return basis if more is None else jnp.concatenate([basis, more], 1)

    def _residuals(self, params: Params, markets: Markets) -> Float[Array, "markets residuals"]:
        game = self._game_at(params)
        if self.moments is not None:
            return per_market("moments", self.moments(game, markets), markets)
        return _by_profile(game, markets.rows())

    def _efficient_weight(
        self, markets: Markets, basis: Basis, params: Params
    ) -> tuple[Weight, Array]:
        """The inverse covariance of the moments, and its rank."""
        residuals = self._residuals(params, markets)
        if self.moments is not None:
            found = instrumented(residuals, basis, markets.mass)
            return conditions.next_weight(markets, found)
        return linear.generalised_inverse(_implied_covariance(markets, basis, residuals))

    def testable(self, markets: Markets, used: Bool[Array, " markets"] | None) -> Testable:
        """See `inversion.Inverts`."""
        markets = markets if used is None else restricted(markets, used)
        basis = self._basis(markets)

        def moments(params: Params) -> Moments:
            found = instrumented(residuals := self._residuals(params, markets), basis, markets.mass)
            if self.moments is not None or markets.clusters is not None:
                return found
            return found._replace(covariance=_implied_covariance(markets, basis, residuals))

        return conditions.continuously_updated(markets, moments, self._unknowns.ridge(markets))

    def criterion(self, markets: Markets, fit: Fit, key: PRNGKeyArray | None = None) -> Criterion:
        """What `fit` minimised, as a function of the free parameters."""
        markets = markets if fit.used is None else restricted(markets, fit.used)
        return conditions.quadratic(
            self._moments(markets, self._basis(markets)), fit.details["weight"]
        )

    def _moments(self, markets: Markets, basis: Basis) -> Conditions:
        if self.moments is None:
            return Projection(self._unknowns, _by_profile, markets.rows(), basis, markets.mass)
        return Stated(driver.as_tree(self._projected, basis, markets))

    def _projected(self, basis: Basis, markets: Markets, params: Params) -> Moments:
        return instrumented(self._residuals(params, markets), basis, markets.mass)

    def _sizes(self, markets: Markets, start: Params) -> tuple[Basis, int]:
        """The basis, and the number of residuals."""
        residuals = jax.eval_shape(lambda: self._residuals(start, markets))
        return self._basis(markets), residuals.shape[1]

    def _search(
        self,
        markets: Markets,
        basis: Basis,
        starts: Float[Array, "starts params"],
        width: int,
        space: search.Space,
    ) -> _Searched:
        moments = self._moments(markets, basis)
        identity = conditions.unweighted(basis, markets.mass, width), xp.zeros(())
        efficient = self.weighting == "efficient"

        def advance(state: _Best, task: tuple[Params, Array]) -> tuple[_Best, PyTree]:
            # One loop tries each start and then reweights the best, so the search compiles once.
            (start, number), (weight, rank) = task, identity
            exploring = number < self.starts
            # Where equation 10 ran off, its end says nothing of the variance or of the estimate.
            afresh = (number == self.starts) & (state.optimum.status != Status.CONVERGED)
            start = xp.where(exploring, start, xp.where(afresh, starts[0], state.optimum.params))
            if efficient:
                better = functools.partial(
                    driver.run, self._efficient_weight, markets, basis, start
                )
                weight, rank = driver.branch(exploring, lambda: identity, better)
            found = conditions.optimum_under(weight, moments, start, space)
            total, loss = found.local.aux.moments.total, search.rank(found)
            new = _Best(found, loss, total, driver.choose(exploring, found, state.first), rank)
            # The weight follows the probabilities, so the move is measured in them.
            moved, keep = total - state.total, exploring & (number > 0) & (state.loss <= loss)
            report = loss, moved @ weight @ moved, (found.params, total)
            return driver.choose(keep, state, new), report

        rounds, zero = self.starts + efficient * EFFICIENT_ROUNDS, xp.zeros(())
        tasks = xp.pad(starts, ((0, rounds - self.starts), (0, 0))), xp.arange(rounds)
        blank = conditions.unsearched(identity[0], moments, starts[0], space)
        begin = _Best(blank, zero, xp.zeros(len(identity[0])), blank, zero)
        (last, _, _, first, rank), (ranks, moves, ends) = driver.scan(advance, begin, tasks)
        lost = xp.isin(last.status, np.array([Status.STALLED, Status.TOO_MANY_STEPS]))
        reverted = (lost | (moves[-1] > MOST_MOVE**2)) & (first.status == Status.CONVERGED)
        reverted &= efficient
        ranks, ends = jax.tree.map(lambda leaf: leaf[: self.starts], (ranks, ends))
        return _Searched(driver.choose(reverted, first, last), rank, ranks, reverted, ends)

    def _solve(self, markets: Markets, used: unique.Mask | None) -> Solution:
        markets = markets if used is None else restricted(markets, used)
        space = self._unknowns.space(markets, self.max_steps, self.starts)
        starts, ridge = self._unknowns.starts(markets, self.starts), space.ridge
        basis, n_residuals = driver.run(self._sizes, markets, starts[0])
        size = n_residuals * basis.shape[1]
        limits.require_within(
            "moments", size, MOST_MOMENTS, "Use a smaller sieve, or MaximumLikelihood."
        )
        conditions.require_enough_moments(size, starts.shape[1])
        searched = self._search(markets, basis, starts, n_residuals, space)
        optimum, rank, ranks, reverted, _ = searched
        found, _ = overidentification(markets, optimum, False)
        if self.weighting == "efficient" and markets.clusters is None:
            implied_rank = rank if self.moments is None else None
            efficient, _ = overidentification(markets, optimum, True, implied_rank)
            found = driver.choose(reverted, found, efficient)
        found |= search.agreement(ranks) | {"reverted": reverted}
        if self.starts > 1:
            found |= self._rivalry(markets, searched, ridge)
        if self.moments is not None:
            moments = driver.as_tree(self._projected, basis)
            found |= driver.run(conditions.strength, markets, moments, optimum, ridge)
        influence = objectives.moment_influence(optimum.local, ridge is not None)
        return Solution(optimum, influence, found)

    def _rivalry(
        self, markets: Markets, searched: _Searched, ridge: search.Ridge
    ) -> dict[str, Array]:
        """Equation 10 is on no test's scale, so the starts' ends are compared under one that is."""
        optimum = searched.optimum
        found, jacobian, weight = optimum.local.aux
        observed, _ = conditions.next_weight(markets, found)
        weight = xp.where(searched.reverted | (self.weighting == "identity"), observed, weight)
        ends, totals = searched.ends
        losses = xp.sum(totals @ weight * totals, axis=1) - found.total @ weight @ found.total
        curvature = jacobian.T @ weight @ jacobian + (0.0 if ridge is None else ridge)
        # Equation 10's own best end is this estimate's start, however far reweighting took it.
        close = (losses < 2 * search.NOT_REJECTED) & (searched.ranks > searched.ranks.min() + 1e-4)
        return search.rivalry(ends - optimum.params[None], close, curvature, ridge)

    @driver.portable
    def _estimate(self, markets: Markets, key: PRNGKeyArray | None) -> Fit:
        solve = functools.partial(self._solve, markets)
        solution, usage = unique.solve_where(self._unknowns, Subset(None), markets, solve)
        _, tests = overidentification(markets, solution.optimum, False)
        notes, fields = (
            (*tests, REVERTED, conditions.WEAK, *search.DISAGREEMENT),
            conditions.fields(solution.optimum),
        )
        method = f"Sieve minimum distance, {self.weighting} weights"
        return self._assemble(markets, method, solution, notes, usage, **fields)

    def _in_common_shape(self, markets: Markets) -> Reshaped:
        if self.moments is not None:
            return Reshaped(self, markets)
        return shapes.without_repeats(self, markets) or shapes.with_spare_rows(self, markets)

    def _solves_the_game(self) -> bool:
        return self.moments is None


def _implied_covariance(markets: Markets, basis: Basis, residuals: Array) -> Weight:
    """From the game's conditional variance, which rare profiles would estimate poorly."""
    floor = 1 / markets.counts.sum()
    happened = hooks.happened(markets.rows(), residuals.shape[1] + 1)[1:].T
    chances = (happened - residuals + floor) / (1 + (residuals.shape[1] + 1) * floor)
    mass = (markets.mass * markets.scaled_weights)[:, None]
    products = (chances[:, :, None] * basis[:, None]).reshape(len(basis), -1)
    own = (products.T @ (mass * basis)).reshape(-1, basis.shape[1], basis.shape[1])
    return jax.scipy.linalg.block_diag(*own) - products.T @ (mass * products)


def _by_profile(game: AbstractGame, rows: Market) -> Float[Array, "markets profiles"]:
    """Equation 9: each profile's indicator less its probability. The first is implied."""

    def of_block(rows: Market) -> Float[Array, "markets profiles"]:
        chances = game.block_probabilities(rows)
        return (hooks.happened(rows, len(chances)) - chances)[1:].T

    return blocks.map_blocks(of_block, rows)
