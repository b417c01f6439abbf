"""Maximum likelihood by the nested fixed point (Rust, 1987; Seim, 2006)."""

import equinox as eqx
from jaxtyping import Array, Float, PRNGKeyArray

from diffgames.data.errors import require_known
from diffgames.data.markets import Market, Markets
from diffgames.estimators.structural import Criterion, StructuralEstimator, Values
from diffgames.games.game import AbstractGame
from diffgames.numerics import blocks, linear, objectives
from diffgames.numerics.optimiser import MAX_STEPS, minimise
from diffgames.results.fit import Fit


class MaximumLikelihood(StructuralEstimator):
    """Maximise the likelihood, solving the game in every market at every step.

    Args:
        covariance: "sandwich", which is robust, and clustered when the markets are; or "hessian".
        start: Starting values for some parameters. The rest come from the data.
        fixed: Parameters to hold at these values.

    >>> fit = dg.MaximumLikelihood(game, fixed={"size": 1.0}).fit(markets)
    >>> bool(fit.converged), float(fit.std_error("size"))
    (True, 0.0)
    """

    covariance: str = eqx.field(static=True)

    def __init__(
        self,
        game: AbstractGame,
        *,
        covariance: str = "sandwich",
        start: Values = None,
        fixed: Values = None,
        max_steps: int = MAX_STEPS,
    ) -> None:
        super().__init__(game, start, fixed, max_steps)
        require_known("covariance", [covariance], ["sandwich", "robust", "hessian"])
        game._require_likelihood()
        self.covariance = covariance

    def _log_likelihood(self, params: Float[Array, " params"], market: Market) -> Float[Array, ""]:
        return self._game_at(params)._log_likelihood(market)

    def _criterion(self, markets: Markets, fit: Fit) -> Criterion:
        def criterion(params: Float[Array, " params"]) -> Float[Array, ""]:
            each = blocks.map_rows(lambda row: self._log_likelihood(params, row), markets.rows())
            return -markets.mass @ each

        return criterion

    def _estimate(self, markets: Markets, key: PRNGKeyArray | None) -> Fit:
        objective = objectives.likelihood(self._log_likelihood, markets.rows(), markets.mass)
        optimum = minimise(objective, self._first_params(markets), self.max_steps)
        classical = ("Hessian", linear.inverse(optimum.local.hessian))
        return self._assemble(
            markets,
            "Maximum likelihood",
            optimum,
            objectives.likelihood_influence(optimum.local),
            covariance=classical if self.covariance == "hessian" else None,
            log_likelihood=-optimum.local.value,
        )
