"""Maximum likelihood by the nested fixed point (Rust, 1987; Seim, 2006)."""

import functools

import equinox as eqx
import jax
from jaxtyping import Array, Float, PRNGKeyArray

from diffgames.data.errors import DataError, require_known
from diffgames.data.markets import Market, Markets
from diffgames.estimators import flexible_law, pairings, search
from diffgames.estimators.structural import Criterion, StructuralEstimator, Values
from diffgames.games.flexible_shock import FlexibleShock
from diffgames.games.game import AbstractGame
from diffgames.numerics import linear, objectives
from diffgames.numerics.optimiser import MAX_STEPS, minimise
from diffgames.results.fit import Fit


class MaximumLikelihood(StructuralEstimator):
    """Maximise the likelihood, solving the game in every market at every step.

    Args:
        covariance: "sandwich", which is robust, and clustered when the markets are; or "hessian".
        starts: How many starting points to try. By default 5 for a sequential game, else 1.
        start: Starting values for some parameters. The rest come from the data.
        fixed: Parameters to hold at these values.

    >>> fit = dg.MaximumLikelihood(game, fixed={"size": 1.0}).fit(markets)
    >>> bool(fit.converged), float(fit.std_error("size"))
    (True, 0.0)
    """

    covariance: str = eqx.field(static=True)
    starts: int = eqx.field(static=True)

    def __init__(
        self,
        game: AbstractGame,
        *,
        covariance: str = "sandwich",
        starts: int | None = None,
        start: Values = None,
        fixed: Values = None,
        max_steps: int = MAX_STEPS,
    ) -> None:
        pairings.require("MaximumLikelihood", game)
        super().__init__(game, start, fixed, max_steps)
        require_known("covariance", [covariance], ["sandwich", "robust", "hessian"])
        self.covariance, self.starts = covariance, self._n_starts(starts)
        if self._is_flexible():
            flexible_law.require_scale(self)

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
        return lambda params: -markets.mass @ self._log_likelihoods(params, markets.rows())

    def _estimate(self, markets: Markets, key: PRNGKeyArray | None) -> Fit:
        if self._is_flexible():
            return flexible_law.estimate(self, markets)
        objective = objectives.block_likelihood(self._log_likelihoods, markets.rows(), markets.mass)
        ridge = self._ridge(markets)
        solve = functools.partial(
            minimise, search.with_ridge(objective, ridge), max_steps=self.max_steps
        )
        if self.starts == 1:
            optimum, diagnostics = solve(self._first_params(markets)), None
        else:
            optima = jax.lax.map(solve, self._starts(markets, self.starts))
            optimum, diagnostics = search.best_of(optima)
        classical = ("Hessian", linear.inverse(optimum.local.hessian))
        return self._assemble(
            markets,
            "Maximum likelihood",
            optimum,
            objectives.likelihood_influence(optimum.local),
            diagnostics,
            search.DISAGREEMENT if diagnostics else (),
            covariance=classical if self.covariance == "hessian" else None,
            log_likelihood=search.pull(optimum.params, ridge) - optimum.local.value,
        )
