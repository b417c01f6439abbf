"""Which estimators take a game, by what it offers. A refusal says why, and names those that do."""

from diffgames.games.game import AbstractGame, require_game
from diffgames.inputs import DataError
from diffgames.parameters import parts, with_parts
from diffgames.payoffs import AbstractPayoff

# Each estimator needs any one of these.
NEEDS: dict[str, tuple[str, ...]] = {
    "MaximumLikelihood": ("play",),
    "GMM": ("play", "moment_conditions"),
    "SieveMinimumDistance": ("play",),
    "PseudoLikelihood": ("best_reply", "pool_problem"),
    "EfficientPseudoLikelihood": ("best_reply", "pool_problem"),
    "SimulatedMoments": ("law_of_gains",),
    "SimulatedLikelihood": ("law_of_gains",),
    "CrossFitted": (),
}
LACKING = {
    "best_reply": "It needs players who reply to beliefs: a method best_reply(market, beliefs).",
    "law_of_gains": "It needs normal forms that can be drawn, with shocks that all players see.",
}


def suited(game: AbstractGame) -> tuple[list[str], str]:
    """The estimators for this game, and the reason if one of its parts rules out others."""
    if any(part.has_networks for part in with_parts(game)):
        plain = game.offers("belief_problem") and game.acts_independently()
        if plain and game.param_names() == parts(game, AbstractPayoff)[0].param_names():
            return ["CrossFitted"], "Networks have too many parameters for Newton steps."
        return [], (
            "Networks need simultaneous moves, a known distribution of private shocks, no "
            "selection= and no market_effect. Use CrossFitted with such a game, or a LinearPayoff "
            "with this one."
        )
    for part in (each for each in with_parts(game) if each.is_penalised):
        return ["MaximumLikelihood"], f"A {type(part).__name__} needs a penalised likelihood."
    if game.offers("hidden_types"):
        return [
            "MaximumLikelihood"
        ], "Hidden types join a market's periods, and its beliefs with them."
    names = [name for name, needs in NEEDS.items() if any(map(game.offers, needs))]
    if game.offers("solved_in"):
        names.remove("SieveMinimumDistance")
        return names, "It solves each row on its own, and this game's rows are players."
    if game.is_dynamic:
        names.remove("SieveMinimumDistance")
        return names, "It solves each market on its own, and this game's rows are periods."
    return names, ""


def require(asking: object, game: AbstractGame, own_moments: bool = False) -> None:
    """Refuse a game that this estimator cannot take."""
    estimator = next(kind.__name__ for kind in type(asking).__mro__ if kind.__name__ in NEEDS)
    require_game(game, estimator)
    names, reason = suited(game)
    # A user's own moments need no probabilities, only few parameters and no penalty.
    if estimator in names or (own_moments and not reason):
        return
    needs, withheld = NEEDS[estimator], game.withheld()
    reason = reason or " ".join(
        why for p, why in withheld.items() if why and (p in needs or not names)
    )
    lacking = LACKING.get(needs[0], "") if needs else "It needs a payoff with networks."
    remedy = f" Use {' or '.join(names)}." if names else ""
    kind = type(game).__name__
    raise DataError(f"{estimator} cannot take this {kind}. {reason or lacking}{remedy}")
