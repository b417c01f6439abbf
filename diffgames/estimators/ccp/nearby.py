"""The estimate from a resample of a dynamic panel, starting at the whole sample's.

It needs no first beliefs and no standard errors, which are most of what a fit compiles.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from diffgames.data import Markets
from diffgames.estimators.ccp import rounds
from diffgames.estimators.ccp.cells import Cells
from diffgames.estimators.unknowns import Unknowns
from diffgames.numerics import Status, blank_result

if TYPE_CHECKING:
    from diffgames.results import Fit


class Nearby(eqx.Module):
    """EPL's rounds from the estimate and the equilibria of the `unknowns`' game."""

    unknowns: Unknowns
    max_steps: int = eqx.field(static=True)

    @classmethod
    def of(cls, unknowns: Unknowns, fit: Fit, max_steps: int) -> Self | None:
        """None where the start could matter, as near a branching, or terms must be centred."""
        game = unknowns.game
        plain = game.is_dynamic and game.has_linear_replies() and not game.payoff.centring
        if not (plain and unknowns.names) or fit.diagnostics.get("branching_in_reach", False):
            return None
        return cls(unknowns._replace(game=fit.game, start={}), max_steps)

    def __call__(self, markets: Markets) -> tuple[Float[Array, " all"], Bool[Array, ""]]:
        """All the estimates, and whether they stand. If not, a whole fit must decide."""
        game, cells = self.unknowns.game, Cells.of(self.unknowns, markets)
        params = jnp.asarray(game.param_vector())[cells.unknowns.places]
        gains = cells.pools.map(game.anchored_gains)
        line = rounds.unmoving(cells, gains, params)._replace(others=None)
        start = blank_result(lambda: rounds.along_line(cells, params, line, 1, jnp.bool_(False))[0])
        end = rounds.settle(cells, True, start._replace(params=params), gains, self.max_steps)
        estimates = self.unknowns.vector_at(
            jnp.concatenate([end.optimum.params, cells.stage.values])
        )

        found = game.diagnose_markets(markets)
        faults = [found[x.when] > 0 for x in game.summary_notes() if x.fails and x.when in found]
        faults += game.separation(markets, self.unknowns.names, jnp.bool_(False)).values()
        sound = (end.optimum.status == Status.CONVERGED) & end.is_still & cells.stage.covered
        return estimates, sound & ~jnp.array([jnp.any(each) for each in faults]).any()
