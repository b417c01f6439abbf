"""A dynamic game's likelihood as a criterion to invert: at each point, the best equilibrium's.

The equilibria are those that continue the optima which EPL reaches from scattered starts.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from diffgames.data import Markets, subsets
from diffgames.estimators.ccp import beliefs, equations, iterated, rounds
from diffgames.estimators.ccp.cells import Cells
from diffgames.estimators.inversion import Testable
from diffgames.estimators.unknowns import Unknowns
from diffgames.games.pools import Gains
from diffgames.numerics import Local, Status, compiled, driver, sandwich
from diffgames.numerics.objectives import Params
from diffgames.results import Fit

if TYPE_CHECKING:
    from diffgames.estimators.structural import StructuralEstimator
    from diffgames.games.dynamic.game import DynamicGame

STRETCHES = (1.0, 0.7, 1.4) * 5  # of the two-step estimate, whose effects of rivals are too weak
SCATTER = 3.0  # of the first gains, in units of 1 over the root of a state's observations
HOPELESS = 10.0  # a loss of log-likelihood past which a branch is dropped


class Branches(eqx.Module):
    """The first `number` of some `points`, each with the gains of its equilibrium."""

    whole: Unknowns
    points: Float[np.ndarray, "slots params"]
    gains: Float[np.ndarray, "slots *gains"]
    number: Int[np.ndarray, ""]
    robust: bool = eqx.field(static=True)

    def testable(self, markets: Markets, used: Bool[Array, " markets"] | None) -> Testable:
        """See `inversion.Inverts`. A first stage is held, and its error enters the spread."""
        cells = _cells(self.whole, markets, used)

        def objective(params: Params) -> Local:
            def better(k: Array, best: tuple[Array, Gains]) -> tuple[Array, Gains]:
                anchor = jnp.asarray(self.points)[k], jnp.asarray(self.gains)[k]
                gains = cells.anchored(*anchor).played(params)
                value = cells.bent(params, gains)[0]
                return jnp.fmin(value, best[0]), jnp.where(value < best[0], gains, best[1])

            none = jnp.full((), jnp.inf), jnp.full(self.gains.shape[1:], jnp.nan)
            gains = jax.lax.fori_loop(0, self.number, better, none)[1]
            # The gains are an equilibrium already, so these steps only refine their slopes.
            line = jax.lax.fori_loop(
                0,
                2,
                lambda _, line: rounds.newton_step(cells, params, line),
                rounds.unmoving(cells, gains, params),
            )
            return cells.local(params, line)._replace(aux=(params, gains))

        def reports(local: Local) -> dict[str, Array]:
            if not self.robust:
                return {}
            own = cells.markets
            scores = equations.linearised(cells, equations.likelihood, *local.aux)[2]
            weighted = own.scaled_weights[:, None] * scores
            return {"spread": sandwich.covariance(weighted, own.counts, own.clusters)}

        return Testable(objective, reports)


def searched(unknowns: Unknowns, game: DynamicGame) -> Unknowns:
    """The unknowns without their first stage, which is as in this game."""
    vector = jnp.asarray(game.param_vector())
    given = game.given(vector[len(vector) - len(game.staged_names()) :])
    start = {name: x for name, x in unknowns.start.items() if name in given.param_names()}
    return unknowns._replace(game=given, start=start)


def explored(estimator: StructuralEstimator, fit: Fit, markets: Markets) -> Branches:
    """The distinct optima that the data do not plainly reject."""
    whole = Unknowns.of(estimator)._replace(game=fit.game)
    found = _optima(whole, markets, fit.used, estimator.max_steps)
    points, gains, values = jax.device_get(found)
    kept: list[int] = []
    for k in np.argsort(values):
        new = not any(np.allclose(gains[k], gains[j], atol=1e-3) for j in kept)
        kept += [k] * bool(new and values[k] < values.min() + HOPELESS)
    slots = np.resize(kept or [0], len(values))
    robust = getattr(estimator, "covariance", None) != "hessian"
    return Branches(whole, points[slots], gains[slots], np.asarray(len(kept) or 1), robust)


def _cells(whole: Unknowns, markets: Markets, used: Bool[Array, " markets"] | None) -> Cells:
    return Cells.of(whole, markets if used is None else subsets.restricted(markets, used))


@compiled
def _optima(
    whole: Unknowns, markets: Markets, used: Bool[Array, " markets"] | None, max_steps: int
) -> tuple[Array, Array, Array]:
    """EPL from the two-step estimate, the fit's, and others. One that fails stays at its start."""

    def settled(start: tuple[Params, Gains]) -> tuple[Params, Gains, Array]:
        end = rounds.settle(cells, True, first._replace(params=start[0]), start[1], max_steps)
        good = end.is_still & (end.optimum.status == Status.CONVERGED)
        found = end.optimum.params, end.line.gains, end.optimum.local.value
        return driver.choose(good, found, (*start, jnp.asarray(jnp.inf)))

    def variables(rows: Markets, own: bool) -> Array:
        return jnp.hstack([rows.state(), whole.game.last_variables(rows, own)])

    cells = _cells(whole, markets, used)
    first, line, seen = iterated.two_step(cells, iterated.Options(variables, None, max_steps))
    fitted = jnp.asarray(whole.game.param_vector())[cells.unknowns.places]
    noise = np.random.default_rng(0).normal(size=(len(STRETCHES), *seen.shape))
    sizes = SCATTER / jnp.sqrt(cells.counts.sum(3, keepdims=True) + beliefs.PRIOR)
    points = jnp.vstack([first.params, fitted, jnp.outer(np.array(STRETCHES), first.params)])
    gains = jnp.vstack(
        [line.gains[None], cells.played(fitted)[None], seen[None] + sizes[None] * noise]
    )
    return jax.lax.map(settled, (points, gains))
