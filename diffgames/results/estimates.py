"""Named numbers with a covariance: the base of fits and of what is computed from them."""

from __future__ import annotations

from types import ModuleType
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from diffgames.inputs import DataError, is_concrete, quoted, require_known
from diffgames.numerics import statistics
from diffgames.parameters import by_name
from diffgames.results import summary, text

if TYPE_CHECKING:
    import pandas as pd


def standard_errors(covariance: Float[Array, "*batch size size"]) -> Float[Array, "*batch size"]:
    """The roots of the diagonal. An error of 0, as of a fixed parameter, has a derivative of 0."""
    if is_concrete(covariance):  # NumPy compiles nothing
        return jnp.asarray(np.sqrt(np.maximum(np.diagonal(np.asarray(covariance), 0, -2, -1), 0)))
    variances = jnp.diagonal(covariance, axis1=-2, axis2=-1)
    return jnp.where(variances <= 0, 0.0, jnp.sqrt(jnp.where(variances <= 0, 1.0, variances)))


class Estimates(eqx.Module):
    """Named numbers with a covariance. Under `vmap`, every array has leading batch axes.

    With G clusters, `degrees_of_freedom` is G - 1 and intervals and p-values use Student's t.
    Without clusters it is None, and they use the normal distribution.

    >>> ratio = dg.delta_method(fit, lambda params: params["rivals"] / params["size"])
    >>> bool(ratio.conf_int()[0] < ratio.estimate < ratio.conf_int()[1])
    True
    """

    names: tuple[str, ...] = eqx.field(static=True)
    estimates: Float[Array, "*batch params"]
    covariance: Float[Array, "*batch params params"]
    degrees_of_freedom: Int[Array, "*batch"] | None = eqx.field(default=None, kw_only=True)

    @property
    def params(self) -> dict[str, Any]:
        """Each estimate, by name."""
        return by_name(self.names, self.estimates)

    @property
    def std_errors(self) -> Float[Array, "*batch params"]:
        """The standard errors, in the order of `names`."""
        return standard_errors(self.covariance)

    @property
    def estimate(self) -> Float[Array, "*batch"]:
        """The estimate, where there is only one."""
        return self._pick(self.estimates, None)

    def __getitem__(self, name: str) -> Float[Array, "*batch"]:
        return self._pick(self.estimates, name)

    def __contains__(self, name: str) -> bool:
        return name in self.names

    def std_error(self, name: str | None = None) -> Float[Array, "*batch"]:
        """One standard error."""
        return self._pick(self.std_errors, name)

    def conf_int(
        self, name: str | None = None, level: float = 0.95
    ) -> tuple[Float[Array, "*batch"], Float[Array, "*batch"]]:
        """The lower and upper end of a Wald confidence interval, within any limits."""
        reach = statistics.critical_value(level, self.degrees_of_freedom) * self.std_error(name)
        centre = self._pick(self.estimates, name)
        return self._within_limits(name, centre - reach, centre + reach)

    def p_value(self, name: str | None = None) -> Float[Array, "*batch"]:
        """The two-sided p-value, against 0 unless the summary says otherwise. With no standard
        error it is NaN."""
        error, centre = self.std_error(name), self._pick(self._gaps(), name)
        xp: ModuleType = np if self._is_one() else jnp
        ratio = centre / xp.where(error > 0, error, np.nan)
        return 2 * statistics.lower_tail(-abs(ratio), self.degrees_of_freedom)

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """A pandas table with a row per name."""
        import pandas as pd

        self._require_one("to_frame")
        estimates, errors = np.asarray(self.estimates), np.asarray(self.std_errors)
        z = self._gaps() / np.where(errors > 0, errors, np.nan)
        lower, upper = (
            np.array([self.conf_int(name, level) for name in self.names]).reshape(-1, 2).T
        )
        p_values = 2 * statistics.lower_tail(-np.abs(z), self.degrees_of_freedom)
        columns = dict(estimate=estimates, std_error=errors, z=z, p_value=p_values)
        index = pd.Index(self.names, name="name")
        return pd.DataFrame(columns | dict(lower=lower, upper=upper), index=index)

    def __repr__(self) -> str:
        if not self._is_one():
            return f"{type(self).__name__}({quoted(self.names)})"
        return text.as_text(self._parts())

    def _repr_html_(self) -> str | None:
        return text.as_html(self._parts()) if self._is_one() else None

    def _parts(self) -> text.Parts:
        return [text.Grid(summary.header(self), summary.rows(self))]

    def _within_limits(self, name: str | None, low: Array, high: Array) -> tuple[Array, Array]:
        """An interval, less the values that this name cannot take."""
        return low, high

    def _null(self, name: str) -> float:
        """The value against which a name is tested."""
        return 0.0

    def _gaps(self) -> Float[Array, "*batch params"]:
        xp: ModuleType = np if self._is_one() else jnp
        return xp.asarray(self.estimates) - np.array([self._null(name) for name in self.names])

    def _pick(self, values: Float[Array, "*batch params"], name: str | None) -> Any:
        """One name's value; a float where it can be read, which prints and compares as one."""
        if name is None and len(self.names) != 1:
            raise DataError(f"There are several estimates. Name one of {quoted(self.names)}.")
        name = self.names[0] if name is None else name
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
