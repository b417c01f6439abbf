"""What a fit reports about its game."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Array, Bool

from diffgames.arrays import xp
from diffgames.data import Markets
from diffgames.numerics import Status, driver, without_derivatives
from diffgames.parameters import replaced

if TYPE_CHECKING:
    from diffgames.games import AbstractGame
    from diffgames.results import Fit

Mask = Bool[Array, " markets"]


def attach(fit: Fit, whole: Markets, counted: Markets, several: Mask | None = None) -> Fit:
    """The fit with its game's diagnostics. `counted` is the `whole` without those set aside.

    Pass `several` if it is at hand, as it is costly.
    """
    game, frozen, whole, counted = without_derivatives((fit.game, fit, whole, counted))
    # A fit that failed holds NaN, which would look like a fallback that was left out.
    hopeful = fit.status == Status.CONVERGED
    found = driver.run(game.diagnose_markets, counted, hopeful=hopeful)
    found |= driver.run(game.review_fit, counted, frozen, hopeful=hopeful)
    if game.offers("has_several"):
        several = driver.run(game.has_several, whole) if several is None else several
        found["multiple_equilibria"] = _count(whole, several)
        found["used_with_several"] = _count(counted, several)
    if whole.peers is not None:
        found["peer_markets"] = _count(whole, xp.ones(whole.n_markets, bool))
    fit = replaced(fit, diagnostics=found | fit.diagnostics)
    return _separated(fit, game, counted) if game.offers("separation") else fit


def _count(markets: Markets, marks: Mask) -> Array:
    """The markets whose rows have the mark."""
    if markets.peers is None:
        return markets.occurrences @ marks
    return xp.round(driver.run(markets.peers.shares, markets.occurrences) @ marks)


def _separated(fit: Fit, game: AbstractGame, markets: Markets) -> Fit:
    """The fit, which has failed if the game finds that the data allow no finite estimate."""
    free = tuple(name for name in fit.names if name not in fit.fixed)
    causes = driver.run(game.separation, markets, free, fit.status != Status.CONVERGED)
    plainer = np.array([Status.BAD_DATA, Status.OFF_STATES, Status.NO_VARIATION])
    marked, found = xp.zeros_like(fit.suspects), {}
    for cause, infinite in causes.items():  # the message is about the first alone
        found[cause] = infinite.any() & ~marked.any() & ~xp.isin(fit.status, plainer)
        marked = xp.where(found[cause], infinite, marked)
    spoiled = marked.any() & np.outer(*[np.isin(fit.names, free)] * 2)
    return replaced(
        fit,
        status=xp.where(marked.any(), xp.int32(Status.SEPARATION), fit.status),
        suspects=xp.where(marked.any(), marked, fit.suspects),
        covariance=xp.where(spoiled, xp.nan, fit.covariance),
        diagnostics=fit.diagnostics | found,
    )
