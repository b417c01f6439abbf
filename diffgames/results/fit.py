"""`Fit`: what every estimator returns."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from diffgames.data.errors import DataError, is_concrete, require_known
from diffgames.games.game import Note
from diffgames.games.parameters import by_name
from diffgames.numerics.statistics import normal_critical_value
from diffgames.numerics.status import Status
from diffgames.results import summary


def standard_errors(covariance: Float[Array, "*batch size size"]) -> Float[Array, "*batch size"]:
    """The roots of the diagonal. An error of 0, as of a fixed parameter, has a derivative of 0."""
    if is_concrete(covariance):  # NumPy compiles nothing
        return jnp.asarray(np.sqrt(np.maximum(np.diagonal(np.asarray(covariance), 0, -2, -1), 0)))
    variances = jnp.diagonal(covariance, axis1=-2, axis2=-1)
    return jnp.where(variances <= 0, 0.0, jnp.sqrt(jnp.where(variances <= 0, 1.0, variances)))


class Estimates(eqx.Module):
    """Named numbers with a covariance. Under `vmap`, every array has leading batch axes."""

    names: tuple[str, ...] = eqx.field(static=True)
    estimates: Float[Array, "*batch params"]
    covariance: Float[Array, "*batch params params"]

    @property
    def params(self) -> dict[str, Any]:
        """Each estimate, by name."""
        return by_name(self.names, self.estimates)

    @property
    def std_errors(self) -> Float[Array, "*batch params"]:
        """The standard errors, in the order of `names`."""
        return standard_errors(self.covariance)

    def __getitem__(self, name: str) -> Float[Array, "*batch"]:
        return self._pick(self.estimates, name)

    def __contains__(self, name: str) -> bool:
        return name in self.names

    def std_error(self, name: str) -> Float[Array, "*batch"]:
        """One standard error."""
        return self._pick(self.std_errors, name)

    def conf_int(
        self, name: str, level: float = 0.95
    ) -> tuple[Float[Array, "*batch"], Float[Array, "*batch"]]:
        """The lower and upper end of a normal confidence interval."""
        reach = normal_critical_value(level) * self.std_error(name)
        return self[name] - reach, self[name] + reach

    def to_frame(self, level: float = 0.95) -> Any:
        """A pandas table with a row per name."""
        import pandas as pd
        from scipy.special import ndtr

        self._require_one("to_frame")
        estimates, errors = np.asarray(self.estimates), np.asarray(self.std_errors)
        z = estimates / np.where(errors > 0, errors, np.nan)
        lower, upper = (
            np.array([self.conf_int(name, level) for name in self.names]).reshape(-1, 2).T
        )
        columns = dict(estimate=estimates, std_error=errors, z=z, p_value=2 * ndtr(-np.abs(z)))
        index = pd.Index(self.names, name="name")
        return pd.DataFrame(columns | dict(lower=lower, upper=upper), index=index)

    def _pick(self, values: Float[Array, "*batch params"], name: str) -> Any:
        """One name's value; a float where it can be read, which prints and compares as one."""
        require_known("parameter", [name], self.names)
        if self._is_one():
            return np.asarray(values)[self.names.index(name)]
        return values[..., self.names.index(name)]

    def _is_one(self) -> bool:
        """Whether this is a single result whose numbers can be read."""
        return (
            is_concrete(self.estimates, self.covariance) and getattr(self.estimates, "ndim", 0) == 1
        )

    def _require_one(self, what: str) -> None:
        if not self._is_one():
            raise DataError(
                f"{what} needs a single result, outside jit and vmap. Take one from a batch "
                "with jax.tree.map(lambda leaf: leaf[0], fits)."
            )


class Fit(Estimates):
    """An estimate with its errors, and whether it can be trusted. It is a pytree.

    Attributes:
        influence: What one occurrence of each market adds to the estimate.
        status: A `Status` code. A fit that failed keeps its last point, with errors of NaN.
        suspects: The parameters that a failure is about.
        objective: The value of the criterion that was minimised.
        diagnostics: Named numbers, which the summary puts in words.
        game: The game at the estimate, if the estimator takes one.
        details: What only this estimator returns, such as a fitted shock law.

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

    @property
    def converged(self) -> Bool[Array, "*batch"]:
        """Whether every equilibrium was solved and the estimator's stopping rule was verified."""
        if is_concrete(self.status):
            return jnp.asarray(np.asarray(self.status) == Status.CONVERGED)
        return self.status == Status.CONVERGED

    @property
    def message(self) -> str:
        """The cause of `status` and its remedy, in words."""
        self._require_one("message")
        return summary.message(self)

    def summary(self) -> str:
        """The table of estimates, with what the reader should know about it."""
        self._require_one("summary")
        return summary.as_text(self)

    def __repr__(self) -> str:
        if self._is_one():
            return self.summary()
        return f"Fit({self.title}; estimates of shape {getattr(self.estimates, 'shape', None)})"

    def _repr_html_(self) -> str | None:
        return summary.as_html(self) if self._is_one() else None
