"""Parameters of a dynamic game that no data could tell apart."""

from __future__ import annotations

from typing import TYPE_CHECKING, cast

import numpy as np
from jaxtyping import Bool

from diffgames.data import INTERCEPT
from diffgames.inputs import DataError, quoted

if TYPE_CHECKING:
    from diffgames.games.dynamic.game import DynamicGame
    from diffgames.payoffs import LinearPayoff

Who = Bool[np.ndarray, " players"]


def owners(game: DynamicGame, stem: str) -> dict[str, Who]:
    """The parameters of `entry`, `scrap` or a term, each with the players who have it. A payoff of
    the user's own does not say which go with a term."""
    players = game.states.players
    if stem in ("entry", "scrap"):
        names = game.names_of(stem)
        who = np.eye(len(players), dtype=bool) | (len(names) == 1)
        return dict(zip(names, who, strict=False))
    if not game.payoff.is_linear() or stem not in game.states.terms:
        return {}
    payoff = cast("LinearPayoff", game.payoff)
    places = np.array(payoff.term_places, int)[:, :, payoff.terms.index(stem)]
    return {payoff.names[k]: (places == k).any(1) for k in np.unique(places) if k >= 0}


def moving_alone(game: DynamicGame, stem: str, who: Who, free: tuple[str, ...]) -> list[str]:
    """The free parameters that move this for those players and for no others, if some do."""
    touching = {name: own for name, own in owners(game, stem).items() if (own & who).any()}
    apart = all(name in free and not (own & ~who).any() for name, own in touching.items())
    covered = np.any([who & False, *touching.values()], axis=0)
    return list(touching) if apart and np.array_equal(covered, who) else []


def require(game: DynamicGame, free: tuple[str, ...]) -> None:
    """Refuse a parameter that moves no probability, alone or with others.

    Paying c for each unit gained and getting it back for each unit lost is the same as a rent of
    c (1 - discount) on each unit held.
    """
    states = game.states
    if (
        "discount" in free
        and not states.last_actions
        and all(x.shape[0] == 1 for x in states.chains)
    ):
        raise DataError(
            "The discount is not identified, since no action changes tomorrow's state. Leave it "
            "out of estimate=, or give States a transition for each profile."
        )
    moves = np.array(game.moves or np.ones((states.n_actions,) * 2), bool)
    paid = {"entry": np.triu(moves, 1).any(), "scrap": np.tril(moves, -1).any()}
    words = {"entry": "rise", "scrap": "fall"}
    for stem in (stem for stem in paid if not paid[stem]):
        if idle := [name for name in owners(game, stem) if name in free]:
            raise DataError(
                f"{quoted(idle)} is not identified: positions never {words[stem]}, so it is never "
                f"paid. Hold it with fixed={dict.fromkeys(idle, 0.0)}."
            )
    stems = [stem for stem in paid if paid[stem]]
    size = len(states.players)
    for who in (np.ones(size, bool), *np.eye(size, dtype=bool)) if stems else ():
        each = [moving_alone(game, stem, who, free) for stem in (*stems, INTERCEPT)]
        if not all(each):
            continue
        held = dict.fromkeys(each[len(stems) - 1], 0.0)
        cause = "a cost of entry that is returned on leaving"
        if len(stems) == 1:
            never = words["scrap" if stems == ["entry"] else "entry"]
            cause = f"positions never {never}, so a sum that is paid once"
        raise DataError(
            f"{quoted(name for own in each for name in own)} are not identified together: {cause} "
            f"is the same as a rent that is paid for ever. Hold one, as with fixed={held}. That "
            "changes no probability, but profits and values depend on it."
        )
