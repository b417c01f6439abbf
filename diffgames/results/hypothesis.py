"""The one result of every hypothesis test."""

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from diffgames.inputs import is_concrete
from diffgames.results import text


class TestResult(eqx.Module):
    """A statistic and its p-value. Both are NaN if the fit behind them failed.

    `degrees_of_freedom` is None unless the distribution is chi-squared. `parts` holds the tests
    that a joint one combines, such as one per player, and `diagnostics` any other numbers.

    >>> test = dg.overidentification_test(dg.GMM(game).fit(markets))
    >>> bool(0 < test.p_value < 1)
    True
    """

    __test__ = False  # pytest would collect the class by its name

    name: str = eqx.field(static=True)
    statistic: Float[Array, "*batch"]
    p_value: Float[Array, "*batch"]
    degrees_of_freedom: Float[Array, "*batch"] | None = None
    parts: dict[str, "TestResult"] = eqx.field(default_factory=dict)
    diagnostics: dict[str, Array] = eqx.field(default_factory=dict)

    def __repr__(self) -> str:
        if not is_concrete(self) or np.ndim(self.statistic):
            return f"TestResult({self.name}; statistics of shape {np.shape(self.statistic)})"
        line = f"{self.name}: statistic {text.number(float(self.statistic), 3)}"
        if self.degrees_of_freedom is not None:
            line += f" on {float(self.degrees_of_freedom):.0f} degrees of freedom"
        line += f", p-value {text.number(float(self.p_value))}"
        return "\n  ".join([line, *(repr(part) for part in self.parts.values())])

    def _repr_html_(self) -> str:
        return text.as_html([repr(self)])
