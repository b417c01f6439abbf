"""Maximum likelihood by the nested fixed point (Rust, 1987; Seim, 2006)."""

from __future__ import annotations

from typing import TYPE_CHECKING

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from diffgames.data import Markets
from diffgames.data.subsets import Subset, Where, restricted
from diffgames.estimators import search, shapes, unique
from diffgames.estimators.bounds import Bounds
from diffgames.estimators.ccp import solved
from diffgames.estimators.ccp.cells import Cells
from diffgames.estimators.ccp.nearby import Nearby
from diffgames.estimators.inversion import Testable
from diffgames.estimators.likelihood import latent, penalised, restarts, spare
from diffgames.estimators.likelihood.indexed import Likelihood
from diffgames.estimators.likelihood.nested import Nested
from diffgames.estimators.shapes import Reshaped
from diffgames.estimators.structural import Criterion, StructuralEstimator
from diffgames.estimators.unknowns import Unknowns, Values
from diffgames.games import AbstractGame, Note
from diffgames.inputs import DataError, require_known
from diffgames.numerics import (
    MAX_STEPS,
    Local,
    Status,
    driver,
    linear,
    sandwich,
)
from diffgames.parameters import replaced
from diffgames.results import Fit

if TYPE_CHECKING:
    from diffgames.shocks.knots import Penalty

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
        starts: How many starting points to try. By default 5 for a sequential game, 4 for each
            number of hidden types, 2 for normal types, and else 1.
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
        self.game = self.game.with_outcome_seen(self.outcome == "count")
        if game.is_dynamic and outcome == "count":
            raise DataError(
                "A dynamic game's state says who acted, so there is no likelihood of the count "
                "alone. Leave out outcome=."
            )
        if game.offers("solved_in") and outcome == "count":
            raise DataError(
                "Players without names each have a row, so their likelihood is of who acted. Leave "
                "out outcome=."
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
        if self._has_types:
            self._require_no_stage("A quasi-posterior")
            own = latent.Latent.of(self._unknowns._replace(game=fit.game), markets)
            return lambda params: -markets.mass @ own.each(params, own.played(params, None))
        nested = self._nested._replace(unknowns=Unknowns.of(self._following(markets)))
        return lambda params: -markets.mass @ nested.log_likelihoods(params, markets.block())

    def testable(self, markets: Markets, used: unique.Mask | None) -> Testable:
        """See `inversion.Inverts`."""
        if penalised.part_of(self.game)[0] is not None:
            raise DataError("A penalised likelihood has no likelihood ratio. Use dg.bootstrap.")
        markets = markets if used is None else restricted(markets, used)
        if self._has_types:
            own = latent.Latent.of(self._unknowns, markets)
            objective, influence = Likelihood(own.exact)
        else:
            nested = self._nested._replace(unknowns=Unknowns.of(self._following(markets)))
            objective, influence = nested.likelihood(markets)

        def reports(local: Local) -> dict[str, Array]:
            if self.covariance == "hessian":
                return {}
            scores = influence(local._replace(hessian=jnp.eye(len(local.gradient))))
            weighted = markets.scaled_weights[:, None] * scores
            return {"spread": sandwich.covariance(weighted, markets.counts, markets.clusters)}

        return Testable(search.with_ridge(objective, self._unknowns.ridge(markets)), reports)

    def nearby(self, fit: Fit) -> Nearby | None:
        alone = self.starts == 1 and self.where.is_all() and not self._has_types
        return Nearby.of(self._unknowns, fit, self.max_steps) if alone else None

    def _check(self, markets: Markets) -> None:
        super()._check(markets)
        unique.require_possible(self._unknowns, self.where, markets)

    def _in_common_shape(self, markets: Markets) -> Reshaped:
        found = shapes.with_room(self, markets)
        if not self.bounds:
            found = spare.with_spare_terms(*found[:2])
        return found.then(shapes.with_spare_rows(*found[:2]))

    @property
    def _has_types(self) -> bool:
        return self.game.offers("hidden_types")

    @property
    def _nested(self) -> Nested:
        return Nested(self._unknowns, self.outcome == "count")

    @driver.portable
    def _estimate(self, markets: Markets, key: PRNGKeyArray | None) -> Fit:
        part, payoff = penalised.part_of(self.game)
        if part is None:
            return self._maximised(markets, None)
        picked = unique.restated(markets, None, self.where)
        penalty = driver.run(part.penalty_for, payoff, picked, self.start, self.fixed)
        return replaced(self, start=penalty.start, fixed=penalty.fixed)._maximised(markets, penalty)

    def _maximised(self, markets: Markets, penalty: Penalty | None) -> Fit:
        return self._concluded(markets, self._searched(markets, penalty), penalty)

    def _searched(self, markets: Markets, penalty: Penalty | None = None) -> unique.Found:
        def solve(used: unique.Mask | None) -> unique.Solution:
            counted = unique.restated(markets, used, self.where)
            return self._nested.solve(counted, self.starts, space, penalty)

        def with_types(used: unique.Mask | None) -> unique.Solution:
            counted = unique.restated(markets, used, self.where)
            options = replaced(self, game=self.game.hidden_types().base)._options()
            return restarts.maximum(unknowns, counted, options, self.starts)

        unknowns = self._unknowns
        if self._has_types:
            return unique.solve_where(unknowns, self.where, markets, with_types)
        if self.game.is_dynamic:
            cells = Cells.of(unknowns, unique.restated(markets, None, self.where))
            solution = solved.maximum(cells, self._options(), self.starts)
            return unique.Found(solution, unique.picking(self.where, markets))
        space = unknowns.space(markets, self.max_steps, self.starts)
        return unique.solve_where(unknowns, self.where, markets, solve)

    def _concluded(
        self, markets: Markets, found: unique.Found, penalty: Penalty | None = None
    ) -> Fit:
        (solution, usage), unknowns = found, self._unknowns
        optimum, ridge = solution.optimum, unknowns.ridge(markets)
        notes: tuple[Note, ...] = search.DISAGREEMENT if solution.diagnostics else ()
        fields: dict[str, PyTree] = {
            "log_likelihood": search.pull(optimum.params, ridge) - optimum.local.value
        }
        if self.covariance == "hessian":
            fields["covariance"] = ("Hessian", linear.inverse(optimum.local.hessian))
        if penalty is None and not (self.game.is_dynamic or self._has_types or markets.peers):
            fields["leave_out"] = driver.as_tree(self._nested.left_out, ridge)
        method = "Maximum likelihood"
        if self.outcome == "count":
            method, notes = f"{method} of the count", (*notes, SEVERAL_COUNTS)
        fit = self._assemble(markets, method, solution, notes, usage, **fields)
        return fit if penalty is None else penalised.reported(fit, penalty, unknowns, optimum)
