"""What the data say about play in every state, before any parameter is known."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from diffgames.data import Markets
from diffgames.estimators.ccp.cells import Cells
from diffgames.games.pools import Gains
from diffgames.numerics import blocks
from diffgames.smoothing import polynomials
from diffgames.smoothing.series_logit import series_logit

# Of these rows, and as their first player sees them if the flag is true.
Variables = Callable[[Markets, bool], Float[Array, "markets variables"]]

# The observations that a state needs for its own frequency to count as much as the logit's value.
# Noisy beliefs bias the effect of rivals towards 0, and the logit's share fades in large samples.
PRIOR = 100.0
MOST_COLUMNS, ROWS_PER_COLUMN = 40, 100


def first_gains(
    cells: Cells, variables: Variables, degree: int | None
) -> tuple[Gains, Bool[Array, ""]]:
    """The gains behind each player's logit on a polynomial in the state, and whether all converged.

    A dynamic game's states recur, so there a state's own frequencies take over as they grow.
    """
    game, counts = cells.whole.game, cells.counts
    by_cell = counts.reshape(-1, *counts.shape[2:])
    rows, mass = _states(cells), cells.markets.mass
    state, allowed = variables(rows, True), game.allowed_actions(rows.rows())
    mass, usual = (by_cell.sum((1, 2)), _recurring) if game.is_dynamic else (mass, _seen_once)

    def choose(n: int) -> polynomials.Monomials:
        size = state.shape[1]
        return usual(size, n) if degree is None else polynomials.monomials(size, degree)

    def one_player(own: tuple[Float[Array, "cells actions"], Array | None]) -> tuple[Array, Array]:
        return series_logit(basis, own[0], 1 + state.shape[1], earned, own[1])

    terms, earned = polynomials.for_rows(choose, cells.markets.weights > 0)
    basis = polynomials.polynomial_basis(state, mass, terms) * earned[None]
    by_player = jax.tree.map(lambda x: x.swapaxes(0, 1)[: counts.shape[2]], (by_cell, allowed))
    fitted, solved = blocks.map_tasks(one_player, by_player)
    chances = fitted.swapaxes(0, 1).reshape(counts.shape)
    if game.is_dynamic:
        chances = (counts + PRIOR * chances) / (counts.sum(3, keepdims=True) + PRIOR)
        chances = jnp.clip(chances, tiny := float(jnp.finfo(counts.dtype).eps) ** 0.5, 1 - tiny)
    gains = cells.pools.map(
        lambda market, x: game.pool_problem(market).gains_of(x), chances[..., 1:]
    )
    return gains, solved.all()


def _states(cells: Cells) -> Markets:
    """A row in each state of each type of market, unseen states too."""
    rows = cells.pools.map(cells.whole.game.state_rows)
    rows = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), rows)
    own = ("actions", "covariates", "available", "columns", "previous")
    return cells.markets._replace(**{name: getattr(rows, name) for name in own})


def _seen_once(size: int, n: int) -> polynomials.Monomials:
    """The basis for so many variables and rows. Cubic terms need many markets for each."""
    most = min(max(min(70, n / 5), n / 200), 250)
    cubic = len(polynomials.monomials(min(size, 12), 3)) <= max(10, n / 200)
    return polynomials.richest_monomials(size, most, 3 if cubic else 2)


def _recurring(size: int, n: int) -> polynomials.Monomials:
    return polynomials.richest_monomials(size, min(MOST_COLUMNS, n / ROWS_PER_COLUMN), 2)
