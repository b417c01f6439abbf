"""A sample as counts by kind, state, player and action, and the likelihood of those counts."""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from diffgames.arrays import xp
from diffgames.data import Market, Markets
from diffgames.estimators.unique import Solution
from diffgames.estimators.unknowns import Unknowns
from diffgames.games import AbstractGame
from diffgames.games import pools as pooling
from diffgames.games.pools import Counts, Gains, Pools, Problem, Stage
from diffgames.numerics import (
    Local,
    Optimum,
    Status,
    driver,
    fail_if,
    first_failure,
    without_derivatives,
)
from diffgames.numerics.objectives import Params

ProblemAt = Callable[[Params], Problem]
Slopes = Float[Array, "params *kinds states players acting"]


class Expansion(NamedTuple):
    """Gains, and their derivatives in the free parameters.

    Newton's steps keep those of whatever else `Problem.lifted` holds, as their next guess.
    """

    gains: Gains
    slopes: Slopes
    others: Slopes | None = None

    def swapped(self) -> "Expansion":
        """With the kinds first in the slopes, as `Cells.map` has them, or back again."""
        return Expansion(self.gains, *jax.tree.map(lambda x: x.swapaxes(0, 1), self[1:]))

    def moved(self, step: Params) -> "Expansion":
        """The same line, a step further."""
        return self._replace(gains=self.gains + xp.tensordot(step, self.slopes, 1))


class Cells(NamedTuple):
    """The counts, and the first `stage` of those parameters that come from the data alone."""

    whole: Unknowns
    markets: Markets
    pools: Pools
    stage: Stage
    counts: Counts

    @classmethod
    def of(cls, unknowns: Unknowns, markets: Markets) -> Self:
        """The cells of these markets."""
        return cls(unknowns, markets, *driver.run(_counted, unknowns.game, markets))

    @property
    def unknowns(self) -> Unknowns:
        """What is left to search for, given the first stage."""
        if not len(self.stage.values):
            return self.whole
        game = driver.run(self.whole.game.given, self.stage.values)
        start = {name: x for name, x in self.whole.start.items() if name in game.param_names()}
        return self.whole._replace(game=game, start=start)

    @property
    def occupied(self) -> Bool[Array, "kinds 1 1 1"]:
        """The kinds that have any count."""
        return self.counts.sum((1, 2, 3), keepdims=True) > 0

    def varied(self, staged: Float[Array, " staged"], counts: Counts) -> Self:
        """With other values of all that an estimate depends on."""
        return self._replace(stage=self.stage._replace(values=staged), counts=counts)

    def map(self, function: Callable[..., PyTree], *per_kind: PyTree) -> PyTree:
        """`function(problem_at, *per_kind)` by kind, whose problem is `problem_at(params)`."""
        unknowns = self.unknowns

        def of_kind(market: Market, *own: PyTree) -> PyTree:
            def problem_at(params: Params) -> Problem:
                return unknowns.game_at(params).pool_problem(market)

            return function(problem_at, *own)

        return self.pools.map(of_kind, *per_kind)

    def bent(self, params: Params, gains: Gains) -> tuple[Float[Array, ""], Gains, Array]:
        """Minus the log-likelihood of these gains, and two derivatives in each player's own."""

        def of_kind(
            problem_at: ProblemAt, gains: Gains, counts: Array
        ) -> tuple[Array, Gains, Array]:
            logs = problem_at(params).log_likelihood
            loss = jax.value_and_grad(lambda gains: -logs(gains, counts))
            (value, slope), along = jax.linearize(loss, gains)
            units = jnp.eye(gains.shape[-1], dtype=gains.dtype)
            bends = [along(jnp.broadcast_to(unit, gains.shape))[1] for unit in units]
            return value, slope, jnp.stack(bends, axis=-1)

        values, slope, bends = self.map(of_kind, gains, self.counts)
        return values.sum(), slope, bends

    def local(self, params: Params, line: Expansion) -> Local:
        """Minus the log-likelihood, as if the gains were linear in the parameters."""
        value, slope, bends = self.bent(params, line.gains)
        weighted = jnp.sum(line.slopes[..., None, :] * bends[None], axis=-1)
        weighted, slopes = (x.reshape(len(params), slope.size) for x in (weighted, line.slopes))
        return Local(value, slopes @ slope.ravel(), hessian := weighted @ slopes.T, hessian)

    def anchored(self, params: Params, gains: Gains | None) -> Self:
        """With a game that follows the equilibria nearest these gains from these parameters."""
        game = self.whole.game_at(xp.concatenate([params, self.stage.values]))
        game = driver.run(without_derivatives(game).anchored, self.pools, gains)
        # Only the anchor is new: the values stay the user's, as a start may read them.
        game = game.with_vector(xp.asarray(self.whole.game.param_vector()))
        return self._replace(whole=self.whole._replace(game=game))

    def played(self, params: Params) -> Gains:
        """The equilibria of a dynamic game, with no derivatives."""
        game = self.unknowns.game_at(params)
        return self.pools.map(lambda market: game.pool_equilibrium(market).gains)

    def influence(
        self, by_staged: Float[Array, "params staged"], by_count: Float[Array, "params *counts"]
    ) -> Float[Array, "markets params"]:
        """An estimate's derivative in each row's mass, from those in what `varied` takes."""
        own = self.pools.of_rows(jnp.moveaxis(by_count, 0, -1))
        direct = jnp.sum(pooling.chosen(self.markets)[..., None] * own, axis=(1, 2))
        return direct + self.stage.influence @ by_staged.T

    def joined(self, solution: Solution, gains: Gains, exact: bool = True) -> Solution:
        """A solution in what was searched for, joined by the first stage. Its game plays the
        equilibrium at these gains, or unless they are `exact`, the one nearest them."""
        optimum, stage = solution.optimum, self.stage
        if not self.whole.game.is_dynamic:
            return solution
        described = stage.covered & xp.all(self.pools.placed | (self.markets.mass == 0))
        unmarked = xp.zeros(len(stage.values), bool)
        joined: Optimum = optimum._replace(
            params=xp.concatenate([optimum.params, stage.values]),
            status=first_failure(fail_if(~described, Status.OFF_STATES), optimum.status),
            suspects=xp.concatenate([optimum.suspects & described, unmarked]),
        )
        influence = xp.concatenate([solution.influence, stage.influence], axis=1)
        if not exact:
            gains = driver.run(self.anchored(optimum.params, gains).played, optimum.params)
        game = self.anchored(optimum.params, gains).whole.game
        return solution._replace(optimum=joined, influence=influence, game=game)


def _counted(game: AbstractGame, markets: Markets) -> tuple[Pools, Stage, Counts]:
    pools = game.pools_in(markets)
    counts = pools.totals(markets.mass[:, None, None] * pooling.chosen(markets))
    return pools, game.first_stage(markets), counts
