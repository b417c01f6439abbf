"""Medians and quantile intervals from the chains of a `QuasiBayes` fit."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from diffgames.estimators.quasi_bayes import Chains
from diffgames.inference.functions import require_usable
from diffgames.inputs import DataError
from diffgames.numerics.statistics import critical_value, normal_critical_value
from diffgames.results import Estimates, Fit, text


class Posterior(Estimates):
    """The medians of a `QuasiBayes` fit, with its errors and with quantile intervals."""

    draws: Float[Array, "draws params"]
    fixed: tuple[str, ...] = eqx.field(static=True)

    def conf_int(self, name: str | None = None, level: float = 0.95) -> tuple[Array, Array]:
        """The quantiles that leave equal shares of the draws on each side, widened by t / z."""
        wider = critical_value(level, self.degrees_of_freedom) / normal_critical_value(level)
        ends = jnp.quantile(self.draws, jnp.array([1 - level, 1 + level]) / 2, axis=0)
        low, high = ends + (wider - 1) * (ends - self.estimates[None])
        return self._pick(low, name), self._pick(high, name)

    def _parts(self) -> text.Parts:
        return ["Medians, with quantile intervals", "", *super()._parts()]


def posterior(fit: Fit) -> Posterior:
    """The medians and quantile intervals of a `QuasiBayes` fit (Bajari, Hong and Ryan, Table 8).

    The draws are first stretched about their median to the fit's own standard errors, so the
    intervals allow for weights, clusters and first stages as those do.

    >>> bayes = dg.QuasiBayes(dg.MaximumLikelihood(game), draws=200).fit(markets, jax.random.key(0))
    >>> low, high = dg.posterior(bayes).conf_int("rivals")
    >>> bool(low < dg.posterior(bayes)["rivals"] < high)
    True
    """
    require_usable(fit)
    if not isinstance(getattr(fit, "details", None), Chains):
        raise DataError("This fit has no chains. Fit with QuasiBayes(estimator) first.")
    draws = fit.details.draws.reshape(-1, len(fit.names))
    median, spread = jnp.median(draws, axis=0), jnp.std(draws - draws[:1], axis=0, ddof=1)
    stretch = fit.std_errors / jnp.where(spread > 0, spread, 1.0)
    stretched = median[None] + (draws - median[None]) * stretch[None]
    found = fit.names, median, fit.covariance, stretched, fit.fixed
    return Posterior(*found, degrees_of_freedom=fit.degrees_of_freedom)
