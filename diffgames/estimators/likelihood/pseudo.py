"""Two-step and nested pseudo-likelihood (Bajari, Hong, Krainer and Nekipelov, 2010;
Aguirregabiria and Mira, 2007)."""

from typing import ClassVar

import equinox as eqx
from jaxtyping import PRNGKeyArray

from diffgames.arrays import xp
from diffgames.data import Markets
from diffgames.estimators import shapes
from diffgames.estimators.bounds import Bounds
from diffgames.estimators.ccp import iterated
from diffgames.estimators.ccp.cells import Cells
from diffgames.estimators.structural import StructuralEstimator
from diffgames.estimators.unknowns import Values
from diffgames.games import AbstractGame
from diffgames.inputs import limits, require_count
from diffgames.numerics import driver
from diffgames.numerics.optimiser import MAX_STEPS
from diffgames.results import Fit


class PseudoLikelihood(StructuralEstimator):
    """Fit best replies to estimated beliefs, without solving the game or selecting an equilibrium.

    The first beliefs are each player's logit on a polynomial in all players' terms. Each further
    step replaces them by the fitted replies. Standard errors account for the estimated beliefs. In
    a dynamic game, each state's own frequencies take over from the logit as its observations grow.

    Args:
        steps: 1 is the two-step estimator. None iterates until the beliefs stop moving (NPL).
        degree: The degree of the first stage's polynomial. By default it follows the data's shape.

    >>> two_step = dg.PseudoLikelihood(game, steps=1).fit(markets)
    >>> bool(abs(two_step["rivals"] - fit["rivals"]) < fit.std_error("rivals"))
    True
    """

    steps: int | None = eqx.field(static=True)
    degree: int | None = eqx.field(static=True)
    _reads_equilibrium: ClassVar[bool] = True

    def __init__(
        self,
        game: AbstractGame,
        steps: int | None = None,
        *,
        degree: int | None = None,
        start: Values = None,
        fixed: Values = None,
        max_steps: int = MAX_STEPS,
        bounds: Bounds = None,
    ) -> None:
        super().__init__(game, start, fixed, bounds, max_steps)
        require_count("steps", 1 if steps is None else steps, most=limits.COPIES)
        require_count("degree", 1 if degree is None else degree, most=limits.DEGREE)
        self.steps, self.degree = steps, degree

    def _in_common_shape(self, markets: Markets) -> shapes.Reshaped:
        return shapes.with_spare_rows(self, markets)

    @driver.portable
    def _estimate(self, markets: Markets, key: PRNGKeyArray | None) -> Fit:
        cells, options = Cells.of(self._unknowns, markets), self._options(self.degree)
        if self.steps is None:
            method, notes, found = "NPL", [iterated.DRIFTED], iterated.nested(cells, options)
        else:
            method = "Two-step" if self.steps == 1 else f"{self.steps}-step"
            notes = [iterated.POOR_BELIEFS, iterated.UNCHECKED_BELIEFS]
            found = iterated.in_steps(cells, options, self.steps)
        found = found._replace(diagnostics=found.diagnostics | {"pseudo": xp.asarray(True)})
        method, value = f"{method} pseudo-likelihood", found.optimum.local.value
        return self._assemble(markets, method, found, notes, log_likelihood=-value)

    def _reaches_equilibrium(self) -> bool:
        return self.steps is None

    def _solves_the_game(self) -> bool:
        return False
