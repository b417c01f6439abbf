"""The search for a static game's maximum likelihood, with the game solved at every step."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from diffgames.arrays import in_numpy, xp
from diffgames.data import Market, Markets
from diffgames.estimators import search
from diffgames.estimators.likelihood import penalised
from diffgames.estimators.likelihood.indexed import Likelihood, Logs, likelihood
from diffgames.estimators.unique import Solution
from diffgames.estimators.unknowns import Unknowns
from diffgames.games import AbstractGame
from diffgames.numerics import (
    Local,
    Objective,
    Optimum,
    Status,
    driver,
    jackknife,
    minimise,
    objectives,
    without_derivatives,
)
from diffgames.numerics.objectives import Params

if TYPE_CHECKING:
    from diffgames.shocks.knots import Penalty

FIRST_ORDER_STEPS = 40
FADED = 1e-6  # the share of a parameter's information below which those steps are not trusted


class Nested(NamedTuple):
    """The likelihood of who acted or, if `counting`, of how many did."""

    unknowns: Unknowns
    counting: bool

    def log_likelihoods(self, params: Params, rows: Market) -> Float[Array, " markets"]:
        """Each market's, at these free parameters."""
        return self._logs(self.unknowns.game_at(params), rows, None)[0]

    @property
    def _logs(self) -> Logs:
        return _of_counts if self.counting else _of_profiles

    def likelihood(self, markets: Markets, scoring: bool = False) -> Likelihood:
        """Minus the log-likelihood. With `scoring`, the information stands for its Hessian."""
        if scoring:
            return Likelihood(driver.kernel(self._scoring, markets, hopeful=True))
        return likelihood(self.unknowns, self._logs, markets.block(), markets.mass)

    def _scoring(self, markets: Markets) -> Objective:
        def log_odds(params: Params, rows: Market) -> Float[Array, "players markets"]:
            return self.unknowns.game_at(params).block_log_odds(rows)

        signs = markets.available * (2.0 * markets.actions - 1)
        return objectives.binary_scoring(log_odds, markets.rows(), signs, markets.mass)

    def _first_order(self, markets: Markets) -> Objective:
        """The likelihood with no second derivatives."""
        if markets.peers is None:
            return objectives.first_order(self.log_likelihoods, markets.rows(), markets.mass)

        def loss(params: Params) -> tuple[Array, Market]:
            rows = self.unknowns.game_at(params).solved_in(markets).rows()
            return -markets.mass @ self.log_likelihoods(params, rows), rows

        # The gradient takes one linear solve, and scores would take several. So the curvature
        # begins from that with the peers held as they are.
        def objective(params: Params, guess: objectives.Secants) -> Local:
            (value, rows), gradient = jax.value_and_grad(loss, has_aux=True)(params)
            held = likelihood(self.unknowns, self._logs, rows, markets.mass).objective(params)
            return objectives.with_secants(Local(value, gradient, *held[2:4]), params, guess)

        return objective

    def left_out(
        self, ridge: search.Ridge, markets: Markets, params: Params, labels: jackknife.Labels
    ) -> jackknife.LeftOut:
        """What the jackknife steps by."""

        def derivatives(places: Array, mass: Array) -> tuple[Array, Array]:
            rows = jax.tree.map(lambda leaf: jnp.asarray(leaf)[places], markets.rows())
            local = likelihood(self.unknowns, self._logs, rows, mass).objective(params)
            return local.gradient, local.hessian

        return jackknife.of_sum(derivatives, markets.mass, ridge, labels)

    def _approach(self, markets: Markets, space: search.Space, start: Params) -> Optimum:
        """Where a search gets with no second derivatives, which cost as much as a dozen steps."""
        own, data, start = without_derivatives((self, markets, start))
        objective = driver.kernel(own._first_order, data)
        steps, guess = min(space.max_steps, FIRST_ORDER_STEPS), objectives.no_secants(start)
        found = minimise(objective, start, steps, False, guess, space.box)
        # Under separation it can leap to where all slopes round to 0, and no test could see that.
        faded = found.local.metric.diagonal() < FADED * found.local.guess.peaks
        lost = xp.any(faded & ~self.unknowns.deviations)
        status = xp.where(lost, xp.int32(Status.SEPARATION), found.status)
        return found._replace(params=xp.where(lost, start, found.params), status=status)

    def _descend(
        self, markets: Markets, space: search.Space, start: Params, objective: Objective | None
    ) -> Optimum:
        """The optimum from one start. A kernel states its own `objective`."""
        if space.at_once and in_numpy():
            return driver.run(self._descend, markets, space, start, None)
        game, objective = self.unknowns.game, objective or self.likelihood(markets).objective
        guesses = game.offers("guessed_log_likelihoods") and not self.counting
        guess = xp.zeros(markets.actions.shape) if guesses else None
        if not game.is_costly():
            return space.minimise(objective, start, True, guess)
        near = self._approach(markets, space, start)
        proven = near.status == Status.CONVERGED
        optimum = space.minimise(objective, near.params, True, guess, proven)
        return optimum._replace(steps=near.steps + optimum.steps)

    def solve(
        self, markets: Markets, n_starts: int, space: search.Space, penalty: Penalty | None
    ) -> Solution:
        """The best optimum from so many starts."""
        unknowns, game = self.unknowns, self.unknowns.game
        # Through a penalised spline, the Hessian is slow.
        scoring = penalty is not None and not self.counting
        scoring = scoring and driver.run(_has_log_odds, game, markets.rows())
        objective, influence = self.likelihood(markets, scoring)

        def descend(start: Params) -> tuple[Optimum, Array, dict[str, Array]]:
            if penalty is not None:
                return penalised.descend(penalty, unknowns, space, objective, start, not scoring)
            optimum = self._descend(markets, space, start, objective)
            return optimum, search.rank(optimum), {}

        unit = 1.0 if penalty is None else penalty.unit
        starts = unknowns.starts(markets, n_starts, unit)
        if n_starts == 1 and penalty is None:
            optimum, _, found = descend(starts[0])
        else:
            tried = driver.each(descend, starts)
            optimum, _, found = search.lowest(tried, tried[1])
            found |= search.agreement(tried[1], tried[0], space.ridge)
        return Solution(optimum, influence(optimum.local), found)


def _has_log_odds(game: AbstractGame, rows: Market) -> bool:
    return game.block_log_odds(rows) is not None


def _of_counts(game: AbstractGame, rows: Market, _: None) -> tuple[Float[Array, " markets"], None]:
    return game.count_log_likelihoods(rows), None


def _of_profiles(
    game: AbstractGame, rows: Market, guess: Array | None
) -> tuple[Float[Array, " markets"], Array | None]:
    if guess is None:
        return game.block_log_likelihoods(rows), None
    each, following = game.guessed_log_likelihoods(rows, guess.T)
    return each, following.T
