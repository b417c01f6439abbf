"""Maximum likelihood by the nested fixed point (Rust, 1987; Seim, 2006)."""

import functools

import equinox as eqx
import jax
from jaxtyping import Array, Float, PRNGKeyArray

from diffgames.data.markets import Market, Markets
from diffgames.data.subsets import Subset, Where, restricted
from diffgames.estimators import pairings, search, unique
from diffgames.estimators.likelihood import penalised as flexible_law
from diffgames.estimators.structural import Criterion, StructuralEstimator, Values
from diffgames.games.game import AbstractGame
from diffgames.inputs.errors import DataError, require_known
from diffgames.numerics import linear, objectives
from diffgames.numerics.optimiser import MAX_STEPS, minimise
from diffgames.results.fit import Fit
from diffgames.shocks.flexible import FlexibleShock


class MaximumLikelihood(StructuralEstimator):
    """Maximise the likelihood, solving the game in every market at every step.

    Args:
        covariance: "sandwich", which is robust, and clustered when the markets are; or "hessian".
        starts: How many starting points to try. By default 5 for a sequential game, else 1.
        start: Starting values for some parameters. The rest come from the data.
        fixed: Parameters to hold at these values.
        where: The markets that count: a kept 0/1 column, a mask, or a `function(markets)` that
            returns one. It must not depend on the actions. "unique" takes those with one
            equilibrium at and near the estimate, and so assumes no selection rule.
        fallback: Go on with `where="unique"`, and say so, if no selection rule was named and the
            search stalls on a jump between equilibria.

    >>> fit = dg.MaximumLikelihood(game, fixed={"size": 1.0}).fit(markets)
    >>> bool(fit.converged), float(fit.std_error("size"))
    (True, 0.0)
    """

    covariance: str = eqx.field(static=True)
    starts: int = eqx.field(static=True)
    where: Subset
    fallback: bool = eqx.field(static=True)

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
        fallback: bool = True,
    ) -> None:
        pairings.require("MaximumLikelihood", game)
        super().__init__(game, start, fixed, max_steps)
        require_known("covariance", [covariance], ["sandwich", "robust", "hessian"])
        self.covariance, self.starts = covariance, self._n_starts(starts)
        self.where, self.fallback = Subset(where), bool(fallback)
        if self._is_flexible():
            flexible_law.require_scale(self)

    def _check(self, markets: Markets) -> None:
        super()._check(markets)
        unique.require_possible(self, markets)

    def _is_flexible(self) -> bool:
        return isinstance(getattr(self.game, "shock", None), FlexibleShock)

    def _log_likelihoods(
        self, params: Float[Array, " params"], rows: Market
    ) -> Float[Array, " markets"]:
        return self._game_at(params)._log_likelihoods(rows)

    def _criterion(self, markets: Markets, fit: Fit) -> Criterion:
        if self._is_flexible():
            raise DataError(
                "A FlexibleShock's criterion is penalised. Use MaximumLikelihood alone."
            )
        markets = markets if fit.used is None else restricted(markets, fit.used)
        return lambda params: -markets.mass @ self._log_likelihoods(params, markets.rows())

    def _estimate(self, markets: Markets, key: PRNGKeyArray | None) -> Fit:
        if self._is_flexible():
            return flexible_law.estimate(self, markets)

        def solve(used: unique.Mask | None) -> unique.Solution:
            part = unique.restated(markets, used, self.where)
            objective = objectives.block_likelihood(self._log_likelihoods, part.rows(), part.mass)
            descend = functools.partial(
                minimise, search.with_ridge(objective, ridge), max_steps=self.max_steps
            )
            if self.starts == 1:
                optimum, agreement = descend(self._first_params(part)), None
            else:
                optima = jax.lax.map(descend, self._starts(part, self.starts))
                optimum, agreement = search.best_of(optima)
            return unique.Solution(
                optimum, objectives.likelihood_influence(optimum.local), agreement
            )

        ridge = self._ridge(markets)
        (optimum, influence, diagnostics), usage = unique.solve_where(self, markets, solve)
        classical = ("Hessian", linear.inverse(optimum.local.hessian))
        return self._assemble(
            markets,
            "Maximum likelihood",
            optimum,
            influence,
            diagnostics,
            search.DISAGREEMENT if diagnostics else (),
            usage,
            covariance=classical if self.covariance == "hessian" else None,
            log_likelihood=search.pull(optimum.params, ridge) - optimum.local.value,
        )
