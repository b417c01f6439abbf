"""What the data say about play in every state, before any parameter is known."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from diffgames.data import Markets
from diffgames.estimators.pooled.cells import Cells
from diffgames.games.pools import Gains
from diffgames.numerics import blocks
from diffgames.smoothing import polynomials
from diffgames.smoothing.series_logit import series_logit

Variables = Callable[[Markets], Float[Array, "markets variables"]]

# The observations that a state needs for its own frequency to count as much as the logit's value.
# Noisy beliefs bias the effect of rivals towards 0, and the logit's share fades in large samples.
PRIOR = 100.0
MOST_COLUMNS, ROWS_PER_COLUMN = 40, 100


def first_gains(
    cells: Cells, variables: Variables, degree: int | None
) -> tuple[Gains, Bool[Array, ""]]:
    """The gains behind each state's frequencies, shrunk towards a logit, and whether it converged.

    The logit is on a polynomial in the terms and last actions, so it reaches unseen states too.
    """
    game, markets, counts = cells.whole.game, cells.markets, cells.counts
    rows = cells.pools.map(game.state_rows)
    rows = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), rows)
    own = ("actions", "covariates", "available", "columns", "previous")
    state = variables(markets._replace(**{name: getattr(rows, name) for name in own}))

    def choose(n: int) -> polynomials.Monomials:
        if degree is not None:
            return polynomials.monomials(state.shape[1], degree)
        most = min(MOST_COLUMNS, n / ROWS_PER_COLUMN)
        return polynomials.richest_monomials(state.shape[1], most, 2)

    terms, earned = polynomials.for_rows(choose, markets.weights > 0)
    by_cell = counts.reshape(len(state), *counts.shape[2:])
    basis = polynomials.polynomial_basis(state, by_cell.sum((1, 2)), terms) * earned[None]
    twice, actions = jnp.concatenate([basis, basis]), np.repeat([0, 1], len(basis))

    def one_player(mass: Float[Array, "2 cells"]) -> tuple[Array, Array]:
        fitted, solved = series_logit(twice, actions, mass.ravel(), 2, 1 + state.shape[1], earned)  # type: ignore[arg-type]
        return fitted[: len(basis), 1], solved

    fitted, solved = blocks.map_tasks(one_player, by_cell.transpose(1, 2, 0))
    acting = (counts[..., 1] + PRIOR * fitted.T.reshape(counts.shape[:3])) / (counts.sum(3) + PRIOR)
    tiny = float(jnp.finfo(acting.dtype).eps) ** 0.5
    acting = jnp.clip(acting, tiny, 1 - tiny)[..., None]
    gains = cells.pools.map(lambda market, x: game.pool_problem(market).gains_of(x), acting)
    return gains, solved.all()
