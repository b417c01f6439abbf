"""What a fit reports about its game, gathered from whichever protocols the game has."""

import dataclasses
from typing import Any

from jaxtyping import Array, Bool

from diffgames.data import Markets
from diffgames.games import protocols
from diffgames.games.notes import Note
from diffgames.numerics import without_derivatives

Mask = Bool[Array, " markets"]


def notes(game: Any) -> tuple[Note, ...]:
    """The game's lines of the summary."""
    return game.summary_notes() if protocols.has(game, protocols.Diagnoses) else ()


def attach(fit: Any, whole: Markets, counted: Markets, several: Mask | None = None) -> Any:
    """The fit with its game's diagnostics. `counted` is the `whole` without those set aside.

    Pass `several` if it is at hand, as it is costly.
    """
    game, frozen, whole, counted = without_derivatives((fit.game, fit, whole, counted))
    found = game.diagnose_markets(counted) if protocols.has(game, protocols.Diagnoses) else {}
    if protocols.has(game, protocols.Uniqueness):
        several = game.has_several(whole) if several is None else several
        found["multiple_equilibria"] = whole.occurrences @ several
        found["used_with_several"] = counted.occurrences @ several
    if protocols.has(game, protocols.Reviews):
        found |= game.review_fit(counted, frozen)
    return dataclasses.replace(fit, diagnostics=found | fit.diagnostics)
