"""Efficient pseudo-likelihood (Dearing and Blevins, 2025)."""

from typing import ClassVar

import equinox as eqx
from jaxtyping import PRNGKeyArray

from diffgames.data import Markets
from diffgames.estimators import shapes
from diffgames.estimators.bounds import Bounds
from diffgames.estimators.ccp import iterated
from diffgames.estimators.ccp.cells import Cells
from diffgames.estimators.ccp.nearby import Nearby
from diffgames.estimators.structural import StructuralEstimator
from diffgames.estimators.unknowns import Values
from diffgames.games import AbstractGame
from diffgames.inputs import limits, require_count
from diffgames.numerics import MAX_STEPS, driver
from diffgames.results import Fit


class EfficientPseudoLikelihood(StructuralEstimator):
    """Alternate one Newton step towards an equilibrium with a maximum of its likelihood (EPL).

    It starts from the two-step estimate and follows the equilibrium in the data, even an unstable
    one. It ends at the maximum likelihood estimate for that equilibrium, and never solves the game.

    Args:
        degree: The degree of the polynomial behind the first beliefs, as in `PseudoLikelihood`.

    >>> efficient = dg.EfficientPseudoLikelihood(game).fit(markets)
    >>> bool(abs(efficient["rivals"] - fit["rivals"]) < 1e-6)
    True
    """

    degree: int | None = eqx.field(static=True)
    _reads_equilibrium: ClassVar[bool] = True

    def __init__(
        self,
        game: AbstractGame,
        *,
        degree: int | None = None,
        start: Values = None,
        fixed: Values = None,
        max_steps: int = MAX_STEPS,
        bounds: Bounds = None,
    ) -> None:
        super().__init__(game, start, fixed, bounds, max_steps)
        require_count("degree", 1 if degree is None else degree, most=limits.DEGREE)
        self.degree = degree

    def _in_common_shape(self, markets: Markets) -> shapes.Reshaped:
        return shapes.with_spare_rows(self, markets)

    @driver.portable
    def _estimate(self, markets: Markets, key: PRNGKeyArray | None) -> Fit:
        found = iterated.efficient(Cells.of(self._unknowns, markets), self._options(self.degree))
        log_likelihood = -found.optimum.local.value
        method = "Efficient pseudo-likelihood"
        return self._assemble(markets, method, found, log_likelihood=log_likelihood)

    def nearby(self, fit: Fit) -> Nearby | None:
        return Nearby.of(self._unknowns, fit, self.max_steps)

    def _solves_the_game(self) -> bool:
        return False
