"""`Fit`: what every estimator returns."""

from __future__ import annotations

import os
from types import ModuleType
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from diffgames.games import Note
from diffgames.inputs import is_concrete
from diffgames.numerics import Status
from diffgames.numerics.statistics import reaches_zero
from diffgames.results import criteria, predictions, storage, summary
from diffgames.results.estimates import Estimates, standard_errors

if TYPE_CHECKING:
    import pandas as pd

    from diffgames.data import Markets


class Fit(Estimates):
    """An estimate with its standard errors, and whether it can be trusted. It is a pytree.

    Attributes:
        influence: What one occurrence of each market adds to the estimate. This and `used` are
            None in a fit that was saved without its data.
        status: A `Status` code. A fit that failed keeps its last point, with standard errors of
            NaN.
        suspects: The parameters that a failure is about; in a converged fit, those at a boundary.
        objective: The value of the criterion that was minimised.
        diagnostics: Named numbers, which the summary puts in words.
        game: The game at the estimate, if the estimator takes one.
        details: What only this estimator returns, such as a fitted shock distribution.
        used: Which markets counted, from an estimator that takes `where="unique"`.
        inverse_hessian: At a maximum of the likelihood, the covariance that would hold with no
            clusters and no weights. The likelihood ratio test corrects for those with it.

    >>> fit = dg.MaximumLikelihood(game).fit(markets)
    >>> low, high = fit.conf_int("rivals")
    >>> bool(fit.converged), bool(low < fit["rivals"] < high)
    (True, True)
    """

    influence: Float[Array, "*batch markets params"]
    status: Int[Array, "*batch"]
    suspects: Bool[Array, "*batch params"]
    objective: Float[Array, "*batch"]
    log_likelihood: Float[Array, "*batch"] | None
    diagnostics: dict[str, Array]
    game: Any
    details: Any
    title: str = eqx.field(static=True)
    errors: str = eqx.field(static=True)
    players: tuple[str, ...] = eqx.field(static=True)
    n_markets: int = eqx.field(static=True)
    fixed: tuple[str, ...] = eqx.field(static=True)
    hidden: tuple[str, ...] = eqx.field(static=True)
    notes: tuple[Note, ...] = eqx.field(static=True)
    recipe: str | None = eqx.field(static=True, default=None)
    used: Bool[Array, "*batch markets"] | None = None
    inverse_hessian: Float[Array, "*batch params params"] | None = None

    @property
    def converged(self) -> Bool[Array, "*batch"]:
        """Whether every equilibrium was solved and the estimator's stopping rule was verified."""
        if is_concrete(self.status):
            return jnp.asarray(np.asarray(self.status) == Status.CONVERGED)
        return self.status == Status.CONVERGED

    @property
    def std_errors(self) -> Float[Array, "*batch params"]:
        """The standard errors, in the order of `names`. An estimate at its bound has NaN, as has
        a share that the data leave undetermined."""
        errors = standard_errors(self.covariance)
        for cause in ("at_bound", "no_error"):
            if cause in self.diagnostics:
                errors = jnp.where(self.diagnostics[cause], jnp.nan, errors)
        return errors

    @property
    def aic(self) -> Float[Array, "*batch"] | None:
        """Akaike's information criterion, where there is a likelihood. Lower is better."""
        return criteria.criterion(self, bayesian=False)

    @property
    def bic(self) -> Float[Array, "*batch"] | None:
        """Schwarz's Bayesian criterion, for a sample of the markets that counted."""
        return criteria.criterion(self, bayesian=True)

    def predict(self, markets: Markets, of: str = "players") -> pd.DataFrame:
        """A data frame of the fitted game's probabilities, with the table's own index.

        Args:
            markets: `Markets`, or a table or file to build them from with this fit's formulas.
            of: "players" gives each one's probability of acting, "profiles" that of each whole
                profile, "counts" that of each number acting, and "types" a mixture's posterior.

        >>> list(fit.predict(markets).columns)
        ['A', 'B']
        """
        self._require_one("predict")
        return predictions.predict(self, markets, of)

    @property
    def message(self) -> str:
        """The cause of `status` and its remedy, in words."""
        self._require_one("message")
        return summary.message(self)

    def summary(self) -> str:
        """The table of estimates, with what the reader should know about it."""
        self._require_one("summary")
        return summary.as_text(self)

    def save(self, path: str | os.PathLike[str], *, with_data: bool = False) -> None:
        """Write the fit to a file that `diffgames.load` opens. It holds no pickle and no code.

        Args:
            with_data: Also keep what has a row for each market, which gives away the actions.
        """
        self._require_one("save")
        storage.save(self, path, with_data)

    def _within_limits(self, name: str | None, low: Array, high: Array) -> tuple[Array, Array]:
        xp: ModuleType = np if self._is_one() else jnp
        if "deviations" in self.diagnostics:
            near = self._pick(self.diagnostics["deviations"], name) & reaches_zero(low, high)
            low = xp.where(near, 0.0, low)[()]
        if "bounds" in self.diagnostics:
            ends = [self._pick(self.diagnostics["bounds"][..., k, :], name) for k in (0, 1)]
            low, high = xp.clip(low, *ends), xp.clip(high, *ends)
        return low, high

    def __repr__(self) -> str:
        if self._is_one():
            return self.summary()
        return f"Fit({self.title}; estimates of shape {getattr(self.estimates, 'shape', None)})"

    def _repr_html_(self) -> str | None:
        return summary.as_html(self) if self._is_one() else None
