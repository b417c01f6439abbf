"""One market's best replies and equilibria, drawn on a panel."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from diffgames.data import Market
from diffgames.games.incumbent.entry import Entry
from diffgames.numerics import compiled
from diffgames.report.figures import GREY, line, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from diffgames.games import AbstractGame
    from diffgames.games.incumbent.game import IncumbentGame

MOST_PANELS = 36
GRID = np.linspace(0, 1, 201)


def of_pair(panel: Axes, game: AbstractGame, market: Market) -> None:
    """Each of two players' reply to the other."""
    replies, roots, found, stable = map(np.asarray, _pair(game, market))
    first, second = map(plain, market.players)
    panel.plot(replies[:, 0], GRID, label=f"{first}'s best reply", **line(0))
    panel.plot(GRID, replies[:, 1], label=f"{second}'s best reply", **line(1))
    _mark(panel, roots[found], stable[found])
    panel.set(xlabel=f"Probability that {first} acts", ylabel=f"Probability that {second} acts")


def of_entrants(panel: Axes, game: IncumbentGame, market: Market) -> None:
    """One entrant's reply to a common belief about the others."""
    replies, roots, found, stable = map(np.asarray, _entrants(game, market))
    panel.plot(GRID, replies, label="An entrant's best reply", **line(0))
    panel.plot([0, 1], [0, 1], color=GREY, linewidth=0.8)
    _mark(panel, np.c_[roots, roots][found], stable[found])
    panel.set(xlabel="Probability that each rival enters", ylabel="Probability of entering")


@compiled
def _pair(game: AbstractGame, market: Market) -> tuple[Array, ...]:
    problem = game.belief_problem(market)
    roots, found, _ = problem.search()
    replies = jax.vmap(lambda belief: problem.best_reply(jnp.full(2, belief)))(GRID)
    return replies, roots, found, jax.vmap(problem.is_stable)(roots)


@compiled
def _entrants(game: IncumbentGame, market: Market) -> tuple[Array, ...]:
    listed, _ = (entry := Entry(game, market)).candidates()
    replies = jax.vmap(entry.problem().reply)(jnp.asarray(GRID))
    return replies, listed.acting[:, 0], listed.found, jnp.asarray(listed.stable)


def _mark(panel: Axes, points: np.ndarray, stable: np.ndarray) -> None:
    for mask, label, fill in ((stable, "Stable", "black"), (~stable, "Unstable", "white")):
        if mask.any():
            style: Any = dict(markerfacecolor=fill, label=f"{label} equilibrium", clip_on=False)
            panel.plot(*points[mask].T, "ko", **style)
