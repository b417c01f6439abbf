"""Defaults that change results and that some releases lack, so that studies never mix the two."""

from typing import Any

from diffgames.games.bayesian.game import BayesianGame
from diffgames.parameters import replaced

# An estimator's options, with the values that give those releases' results.
EARLIER: dict[str, Any] = {
    "refine": False,
    "recentre": False,
    "revert": False,
    "boundary": "known",
    "updating": False,
}
RESTORING = {
    "quadrature": 'quadrature="hermite" to each game with a market effect (--quadrature hermite)',
    **{name: f"{name}={value!r} to the estimator (--earlier)" for name, value in EARLIER.items()},
}
_OF_TESTS = "first_stages=False to specification_test, and bandwidth=(3.8, 0.9) if it is asymptotic"


def hint(result: str) -> str:
    """What to try when this result of an old checkpoint differs for no known reason."""
    if not result.startswith(("estimates", "std_errors", "status")):
        return f"; to resume it, try passing {_OF_TESTS}"
    return f"; to resume it, try passing {RESTORING['quadrature']}"


def as_earlier(estimator: Any) -> Any:
    """The estimator with the values in `EARLIER`."""
    return replaced(estimator, **{k: x for k, x in EARLIER.items() if hasattr(estimator, k)})


def defaults_in_force(part: Any, suffix: str = "", sampled: bool = False) -> list[str]:
    """Which of `RESTORING` an estimator or a design uses. `suffix` is that of its results."""
    game: Any = getattr(part, "game", None)
    estimates = hasattr(part, "fit")
    if game is None and estimates and (inner := getattr(part, "estimator", None)):
        return defaults_in_force(inner, suffix, sampled or hasattr(part, "chains"))
    names = game.param_names() if hasattr(game, "param_names") else ()
    matters = {
        "refine": getattr(part, "method", None) == "orthogonal",
        "revert": getattr(part, "weighting", None) == "efficient",
        "boundary": any(name.startswith("order[") for name in names),
        "updating": sampled,
    }
    found = [k for k, x in EARLIER.items() if getattr(part, k, x) != x and matters.get(k, True)]
    adapts = getattr(game, "quadrature", None) == "adaptive" and "market_effect" in names
    # Under complete information, draws and simulated estimators use no quadrature.
    exact = estimates and getattr(game, "shock_per", None) == "action"
    if adapts and (isinstance(game, BayesianGame) or exact):
        found.append("quadrature")
    return [name + suffix for name in found]
