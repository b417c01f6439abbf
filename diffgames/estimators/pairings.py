"""Which estimators take which game. A refusal says why, and names those that do."""

from typing import Any

from diffgames.games.bayesian.game import BayesianGame
from diffgames.games.complete.game import CompleteInformationGame
from diffgames.games.game import AbstractGame
from diffgames.games.incumbent.game import IncumbentGame
from diffgames.inputs.errors import DataError
from diffgames.payoffs.neural import NeuralPayoff
from diffgames.shocks.flexible import FlexibleShock

EXACT = ("MaximumLikelihood", "GMM", "SieveMinimumDistance")
SIMULATED = ("SimulatedMoments", "SimulatedLikelihood")


def _suited(game: AbstractGame) -> tuple[tuple[str, ...], str]:
    """The estimators for this game, and why no others."""
    if isinstance(getattr(game, "payoff", None), NeuralPayoff):
        plain = isinstance(game, BayesianGame) and game._acts_independently()
        if plain and not game.shock._names():  # type: ignore[attr-defined]
            return ("CrossFitted",), "A NeuralPayoff has too many parameters for Newton steps."
        return (), (
            "A NeuralPayoff needs a BayesianGame with a known shock law, no selection= and no "
            "market_effect. Use CrossFitted with such a game, or a LinearPayoff with this one."
        )
    if isinstance(getattr(game, "shock", None), FlexibleShock):
        return ("MaximumLikelihood",), "A FlexibleShock needs a penalised likelihood."
    if isinstance(game, IncumbentGame):
        return ("GMM",), (
            "An IncumbentGame has no likelihood: its quality is recovered from the number of "
            "entrants, which is the outcome."
        )
    if isinstance(game, CompleteInformationGame):
        return _for_complete_information(game)
    if not isinstance(game, BayesianGame):
        return EXACT, "It has exact probabilities, and players who do not just reply to beliefs."
    if game.market_effect is not None:
        return EXACT, "With a market effect, beliefs depend on what we do not see."
    if game.selection is not None and game.selection._names():
        return EXACT, "Its selection rule is estimated, which takes solving the game exactly."
    return (*EXACT, "PseudoLikelihood"), "It has exact probabilities and no network."


def _for_complete_information(game: CompleteInformationGame) -> tuple[tuple[str, ...], str]:
    if game.shock_per == "profile":
        return SIMULATED, (
            "With a shock per profile it has no exact probabilities; two players with two actions "
            "have them under shock_per='action'."
        )
    reason = (
        "With one shock per action the effect of rivals moves the support of the payoffs, so "
        "importance weights exist only under shock_per='profile'."
    )
    size = len(getattr(game.payoff, "players", "ab")), getattr(game.payoff, "n_actions", 2)
    if size == (2, 2):
        return EXACT, reason
    return (), (
        f"{reason} Only two players with two actions have exact probabilities. "
        "Use SimulatedMoments with shock_per='profile'."
    )


def require(estimator: str, game: Any, own_moments: bool = False) -> None:
    """Refuse a game that the named estimator cannot take."""
    if not isinstance(game, AbstractGame):
        raise DataError(
            f"{estimator} needs a game, such as dg.BayesianGame(payoff), not {type(game).__name__}."
        )
    suited, reason = _suited(game)
    # A user's own moments need no probabilities, only few parameters and no penalty.
    parts = getattr(game, "payoff", None), getattr(game, "shock", None)
    small = not any(isinstance(part, NeuralPayoff | FlexibleShock) for part in parts)
    if estimator not in suited and not (own_moments and small):
        remedy = f" Use {' or '.join(suited)}." if suited else ""
        raise DataError(f"{estimator} cannot take this {type(game).__name__}. {reason}{remedy}")
