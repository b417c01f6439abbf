"""Which estimators take a game, by its protocols. A refusal says why, and names those that do."""

from typing import Any

from diffgames.games import protocols
from diffgames.games.game import require_game
from diffgames.games.protocols import (
    Draws,
    Networks,
    OwnMoments,
    Plays,
    Pooled,
    Replies,
    has,
    having,
)
from diffgames.inputs import DataError

# Each estimator needs any one of these.
NEEDS: dict[str, tuple[type, ...]] = {
    "MaximumLikelihood": (Plays,),
    "GMM": (Plays, OwnMoments),
    "SieveMinimumDistance": (Plays,),
    "PseudoLikelihood": (Replies, Pooled),
    "EfficientPseudoLikelihood": (Replies, Pooled),
    "SimulatedMoments": (Draws,),
    "SimulatedLikelihood": (Draws,),
    "CrossFitted": (Networks,),
}
LACKING: dict[type, str] = {
    Replies: "It needs players who reply to beliefs: a method best_reply(market, beliefs).",
    Draws: "It needs a game whose normal forms can be drawn, with shocks that all players see.",
    Networks: "It needs a payoff with networks.",
}


def suited(game: Any) -> tuple[list[str], str]:
    """The estimators for this game, and the reason if one of its parts rules out others."""
    if having(game, Networks):
        plain = has(game, protocols.BeliefProblems) and protocols.is_independent(game)
        if plain and game.param_names() == game.payoff.param_names():
            return ["CrossFitted"], "Networks have too many parameters for Newton steps."
        return [], (
            "Networks need simultaneous moves, a known law of private shocks, no selection= and no "
            "market_effect. Use CrossFitted with such a game, or a LinearPayoff with this one."
        )
    for part in having(game, protocols.Penalised):
        return ["MaximumLikelihood"], f"A {type(part).__name__} needs a penalised likelihood."
    names = [name for name, needs in NEEDS.items() if any(has(game, p) for p in needs)]
    if has(game, Pooled):
        names.remove("SieveMinimumDistance")
        return names, "It solves each market on its own, and this game's rows are periods."
    return names, ""


def require(asking: Any, game: Any, own_moments: bool = False) -> None:
    """Refuse a game that this estimator cannot take."""
    estimator = next(kind.__name__ for kind in type(asking).__mro__ if kind.__name__ in NEEDS)
    require_game(game, estimator)
    names, reason = suited(game)
    # A user's own moments need no probabilities, only few parameters and no penalty.
    if estimator in names or (own_moments and not reason):
        return
    needs, withheld = NEEDS[estimator], protocols.withheld(game)
    reason = reason or " ".join(
        why for p, why in withheld.items() if why and (p in needs or not names)
    )
    remedy = f" Use {' or '.join(names)}." if names else ""
    kind = type(game).__name__
    raise DataError(f"{estimator} cannot take this {kind}. {reason or LACKING[needs[0]]}{remedy}")
