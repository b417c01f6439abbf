"""Efficient pseudo-likelihood (Dearing and Blevins, 2025)."""

from typing import ClassVar

import equinox as eqx
from jaxtyping import PRNGKeyArray

from diffgames.data import Markets
from diffgames.estimators import shapes
from diffgames.estimators.bounds import Bounds
from diffgames.estimators.likelihood import replies
from diffgames.estimators.pooled import iterated
from diffgames.estimators.pooled.cells import Cells
from diffgames.estimators.structural import StructuralEstimator
from diffgames.estimators.unknowns import Values
from diffgames.games import AbstractGame
from diffgames.games.pools import Gains
from diffgames.inputs import DataError, limits, quoted, require_count
from diffgames.numerics import MAX_STEPS, Optimum, without_derivatives
from diffgames.parameters import Parametric, parts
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
        self.degree, shock = degree, getattr(game, "shock", None)
        own = shock.param_names() if any(shock is x for x in parts(game, Parametric)) else ()  # type: ignore[union-attr]
        if free := [name for name in own if name not in self.fixed]:
            raise DataError(
                "EfficientPseudoLikelihood needs a known law of shocks. Hold "
                f"{quoted(free)} with fixed=, or use MaximumLikelihood."
            )

    def _in_common_shape(self, markets: Markets) -> shapes.Reshaped:
        return shapes.with_spare_rows(self, markets)

    def _two_step(self, markets: Markets) -> tuple[Optimum, Gains]:
        """That of a static game, and the gains at its replies."""
        unknowns, rows, mass = self._unknowns, markets.rows(), markets.mass
        beliefs, _ = replies.first_beliefs(markets, self._state(markets), mass, self.degree)
        start = unknowns.starts(markets, 1)[0]
        optimum, _ = replies.one_round(unknowns, rows, mass, start, beliefs, self.max_steps)
        return optimum, replies.gains_at(unknowns.game_at(optimum.params), rows, beliefs)

    def _estimate(self, markets: Markets, key: PRNGKeyArray | None) -> Fit:
        cells = Cells.of(self._unknowns, markets)
        if self.game.is_dynamic:
            first, (gains, _), _ = iterated.two_step(cells, self._options(self.degree))
        else:
            frozen, data = without_derivatives((self, markets))
            first, gains = frozen._two_step(data)
        found = iterated.efficient(cells, first, gains, self.max_steps)
        log_likelihood = -found.optimum.local.value
        method = "Efficient pseudo-likelihood"
        return self._assemble(markets, method, found, log_likelihood=log_likelihood)

    def _solves_the_game(self) -> bool:
        return False
