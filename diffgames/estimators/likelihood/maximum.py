"""Maximum likelihood by the nested fixed point (Rust, 1987; Seim, 2006)."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from diffgames.data import Market, Markets
from diffgames.data.subsets import Subset, Where, restricted
from diffgames.estimators import search, shapes, unique
from diffgames.estimators.bounds import Bounds
from diffgames.estimators.inversion import Testable
from diffgames.estimators.likelihood import penalised, spare
from diffgames.estimators.likelihood.indexed import Likelihood, likelihood
from diffgames.estimators.pooled import solved
from diffgames.estimators.pooled.cells import Cells
from diffgames.estimators.shapes import Reshaped
from diffgames.estimators.structural import Criterion, StructuralEstimator
from diffgames.estimators.unknowns import Values
from diffgames.games import AbstractGame, Note
from diffgames.inputs import DataError, require_known
from diffgames.numerics import (
    MAX_STEPS,
    Local,
    Optimum,
    Status,
    blocks,
    jackknife,
    linear,
    minimise,
    objectives,
    sandwich,
    without_derivatives,
)
from diffgames.numerics.objectives import Params
from diffgames.parameters import replaced
from diffgames.results import Fit

FIRST_ORDER_STEPS = 40
FADED = 1e-6  # the share of a parameter's information below which those steps are not trusted

SEVERAL_COUNTS = Note(
    "In {several_counts} markets rivals do not lower every profit, so equilibria may differ in the "
    "number who act, and this likelihood would rest on a selection rule. Keep the effects "
    'negative with bounds={name: (None, 0.0)}, or name a rule and use outcome="profile".',
    when="several_counts",
    fails=Status.SEVERAL_EQUILIBRIA,
)


class MaximumLikelihood(StructuralEstimator):
    """Maximise the likelihood, solving the game in every market at every step.

    Args:
        covariance: "sandwich", which is robust, and clustered when the markets are; or "hessian".
        starts: How many starting points to try. By default 5 for a sequential game, else 1.
        start: Starting values for some parameters. The rest come from the data.
        fixed: Parameters to hold at these values.
        bounds: `{name: (low, high)}`, with None for no bound. An estimate at one has no error.
        where: The markets that count: a kept 0/1 column, a mask, or a `function(markets)` that
            returns one. It must not depend on the actions. With no selection rule, the default is
            "unique": those with one equilibrium at and near the estimate.
        outcome: "profile" uses who acted. "count" uses only how many did (Berry, 1992), and so
            needs no selection rule where all equilibria have the same number.

    >>> fit = dg.MaximumLikelihood(game, fixed={"size": 1.0}).fit(markets)
    >>> bool(fit.converged), float(fit.std_error("size"))
    (True, 0.0)
    """

    covariance: str = eqx.field(static=True)
    starts: int = eqx.field(static=True)
    where: Subset
    outcome: str = eqx.field(static=True)

    def __init__(
        self,
        game: AbstractGame,
        *,
        covariance: str = "sandwich",
        starts: int | None = None,
        start: Values = None,
        fixed: Values = None,
        max_steps: int = MAX_STEPS,
        where: Where = None,
        bounds: Bounds = None,
        outcome: str = "profile",
    ) -> None:
        super().__init__(game, start, fixed, bounds, max_steps)
        require_known("covariance", [covariance], ["sandwich", "robust", "hessian"])
        self.covariance, self.starts = covariance, self._n_starts(starts)
        self.where = Subset(where)
        require_known("outcome", [outcome], ["profile", "count"])
        # A game of like firms has no other outcome than their number.
        self.outcome = "profile" if game.offers("outcome_names") else outcome
        if game.is_dynamic and outcome == "count":
            raise DataError(
                "A dynamic game's state says who acted, so there is no likelihood of the count "
                "alone. Leave out outcome=."
            )
        if covariance == "hessian":
            self._require_no_stage('covariance="hessian"')
        part, payoff = penalised.part_of(game)
        if part is not None:
            part.check_scale(payoff, self.fixed)

    def criterion(self, markets: Markets, fit: Fit, key: PRNGKeyArray | None = None) -> Criterion:
        """What `fit` minimised, as a function of the free parameters."""
        if "penalty" in fit.diagnostics:
            raise DataError("This criterion is penalised. Use MaximumLikelihood alone.")
        markets = markets if fit.used is None else restricted(markets, fit.used)
        own = self._following(markets)
        return lambda params: -markets.mass @ own._log_likelihoods(params, markets.rows())

    def testable(self, markets: Markets, used: unique.Mask | None) -> Testable:
        """See `inversion.Inverts`."""
        if penalised.part_of(self.game)[0] is not None:
            raise DataError("A penalised likelihood has no likelihood ratio. Use dg.bootstrap.")
        markets = markets if used is None else restricted(markets, used)
        (objective, influence), _ = self._following(markets)._likelihood(markets, False)

        def reports(local: Local) -> dict[str, Array]:
            if self.covariance == "hessian":
                return {}
            scores = influence(local._replace(hessian=jnp.eye(len(local.gradient))))
            weighted = markets.scaled_weights[:, None] * scores
            return {"spread": sandwich.covariance(weighted, markets.counts, markets.clusters)}

        return Testable(search.with_ridge(objective, self._unknowns.ridge(markets)), reports)

    def _check(self, markets: Markets) -> None:
        super()._check(markets)
        unique.require_possible(self._unknowns, self.where, markets)

    def _in_common_shape(self, markets: Markets) -> Reshaped:
        rows = shapes.with_spare_rows(self, markets)
        if self.bounds:
            return rows
        return rows.then(spare.with_spare_terms(rows.estimator, rows.markets))

    def _log_likelihoods(self, params: Params, rows: Market) -> Float[Array, " markets"]:
        return self._logs(self._game_at(params), rows)

    def _logs(self, game: Any, rows: Market) -> Float[Array, " markets"]:
        counting = self.outcome == "count"
        return (game.count_log_likelihoods if counting else game.block_log_likelihoods)(rows)

    def _likelihood(self, markets: Markets, scoring: bool) -> tuple[Likelihood, bool]:
        """Minus the log-likelihood, and whether its Hessian is exact, which `scoring` waives."""

        def log_odds(params: Params, rows: Market) -> Float[Array, "players markets"]:
            return self._game_at(params).block_log_odds(rows)

        def logs(game: Any, rows: Market, guess: Array | None) -> tuple[Array, Array | None]:
            if guess is None:
                return self._logs(game, rows), None
            each, following = game.guessed_log_likelihoods(rows, guess.T)
            return each, following.T

        rows, mass = markets.rows(), markets.mass
        if scoring and self.game.block_log_odds(rows) is not None:
            signs = markets.available * (2.0 * markets.actions - 1)
            return Likelihood(objectives.binary_scoring(log_odds, rows, signs, mass)), False
        return likelihood(self._unknowns, logs, rows, mass), True

    def _left_out(
        self, ridge: search.Ridge, markets: Markets, params: Params, labels: jackknife.Labels
    ) -> jackknife.LeftOut:
        def logs(game: Any, rows: Market, _: None) -> tuple[Array, None]:
            return self._logs(game, rows), None

        def derivatives(places: Array, mass: Array) -> tuple[Array, Array]:
            rows = jax.tree.map(lambda leaf: jnp.asarray(leaf)[places], markets.rows())
            local = likelihood(self._unknowns, logs, rows, mass).objective(params)
            return local.gradient, local.hessian

        return jackknife.of_sum(derivatives, markets.mass, ridge, labels)

    def _approach(self, markets: Markets, start: Params) -> Optimum:
        """Where a search gets with no second derivatives, which cost as much as a dozen steps."""
        own, data, start = without_derivatives((self, markets, start))
        objective = objectives.first_order(own._log_likelihoods, data.rows(), data.mass)
        steps, guess = min(self.max_steps, FIRST_ORDER_STEPS), objectives.no_secants(start)
        found = minimise(objective, start, steps, False, guess, self._unknowns.box)
        # Under separation it can leap to where all slopes round to 0, and no test could see that.
        faded = found.local.metric.diagonal() < FADED * found.local.guess.peaks
        lost = jnp.any(faded & ~self._unknowns.deviations)
        status = jnp.where(lost, jnp.int32(Status.SEPARATION), found.status)
        return found._replace(params=jnp.where(lost, start, found.params), status=status)

    def _solve(self, markets: Markets, ridge: search.Ridge, penalty: Any) -> unique.Solution:
        whole = self.outcome == "profile"
        # Through a penalised spline, the Hessian is slow.
        (objective, influence), exact = self._likelihood(markets, whole and penalty is not None)
        objective, options = search.with_ridge(objective, ridge), (self.max_steps, exact)
        objective = search.with_ridge(objective, spare.ridge(self._unknowns))
        guess = (
            jnp.zeros(markets.actions.shape)
            if whole and self.game.offers("guessed_log_likelihoods")
            else None
        )

        box = self._unknowns.box

        def descend(start: Params) -> tuple[Optimum, Array, dict[str, Array]]:
            if penalty is not None:
                return penalised.descend(penalty, self._unknowns, objective, start, *options)
            if self.game.is_costly():
                near = self._approach(markets, start)
                optimum = minimise(
                    objective, near.params, *options, guess, box, near.status == Status.CONVERGED
                )
                optimum = optimum._replace(steps=near.steps + optimum.steps)
            else:
                optimum = minimise(objective, start, *options, guess, box)
            return optimum, search.rank(optimum), {}

        starts = self._unknowns.starts(markets, self.starts, penalty.unit if penalty else 1.0)
        if self.starts == 1 and penalty is None:
            optimum, _, found = descend(starts[0])
        else:
            tried = blocks.map_tasks(descend, starts)
            optimum, _, found = search.lowest(tried, tried[1])
            found |= search.agreement(tried[1], tried[0], ridge)
        return unique.Solution(optimum, influence(optimum.local), found)

    def _estimate(self, markets: Markets, key: PRNGKeyArray | None) -> Fit:
        part, payoff = penalised.part_of(self.game)
        if part is None:
            return self._maximise(markets, None)
        picked = unique.restated(markets, None, self.where)
        penalty = part.penalty_for(payoff, picked, self.start, self.fixed)
        return replaced(self, start=penalty.start, fixed=penalty.fixed)._maximise(markets, penalty)

    def _maximise(self, markets: Markets, penalty: Any) -> Fit:
        def solve(used: unique.Mask | None) -> unique.Solution:
            return self._solve(unique.restated(markets, used, self.where), ridge, penalty)

        unknowns, ridge = self._unknowns, self._unknowns.ridge(markets)
        if self.game.is_dynamic:
            cells = Cells.of(unknowns, unique.restated(markets, None, self.where))
            solution = solved.maximum(cells, self._options(), self.starts)
            usage = unique.picking(self.where, markets)
        else:
            solution, usage = unique.solve_where(unknowns, self.where, markets, solve)
        optimum = solution.optimum
        notes: tuple[Note, ...] = search.DISAGREEMENT if solution.diagnostics else ()
        fields: Any = {"log_likelihood": search.pull(optimum.params, ridge) - optimum.local.value}
        if self.covariance == "hessian":
            fields["covariance"] = ("Hessian", linear.inverse(optimum.local.hessian))
        if penalty is None and not self.game.is_dynamic:
            fields["leave_out"] = functools.partial(self._left_out, ridge)
        method = "Maximum likelihood"
        if self.outcome == "count":
            method, notes = f"{method} of the count", (*notes, SEVERAL_COUNTS)
        fit = self._assemble(markets, method, solution, notes, usage, **fields)
        return fit if penalty is None else penalised.reported(fit, penalty, unknowns, optimum)
