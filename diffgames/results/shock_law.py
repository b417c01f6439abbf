"""`ShockLaw`: a fitted distribution function, from any estimator that fits one."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from diffgames.inputs import is_concrete
from diffgames.results import text


class ShockLaw(eqx.Module):
    """A distribution function on the range where it is identified. Outside it, results are NaN.

    Plot `probabilities` against `costs`. `low` and `high` are a pointwise band, and
    `std_errors` those behind it, if there is one.

    >>> law = dg.ShockLaw(jnp.array([-1.0, 1.0]), jnp.array([0.1, 0.9]))
    >>> float(law.cdf(0.0)), float(law.quantile(0.5)), float(law.quantile(0.95))
    (0.5, 0.0, nan)
    """

    costs: Float[Array, " costs"]
    probabilities: Float[Array, " costs"]
    low: Float[Array, " costs"] | None = None
    high: Float[Array, " costs"] | None = None
    std_errors: Float[Array, " costs"] | None = None

    def cdf(self, cost: ArrayLike) -> Float[Array, "..."]:
        """The probability that the shock is below `cost`."""
        return jnp.interp(jnp.asarray(cost), self.costs, self.probabilities, jnp.nan, jnp.nan)

    def quantile(self, level: ArrayLike) -> Float[Array, "..."]:
        """The cost below which the shock falls with this probability."""
        return jnp.interp(jnp.asarray(level), self.probabilities, self.costs, jnp.nan, jnp.nan)

    def _repr_html_(self) -> str | None:
        if not is_concrete(self) or self.costs.ndim != 1:
            return None
        rows = [[f"{k / 10}", text.number(float(self.quantile(k / 10)))] for k in range(1, 10)]
        return text.as_html(["Deciles of the shock", text.Grid(["probability", "shock"], rows)])
