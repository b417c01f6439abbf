"""Finer nodes, draws and grids for a fit whose own check finds a default too coarse.

Sizes are static, so each is a program of its own, and only Python can go from one to the next.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

from jaxtyping import ArrayLike, Bool

from diffgames.data import Markets
from diffgames.games import Note, drawn
from diffgames.numerics import Status
from diffgames.parameters import Parametric, replaced
from diffgames.results import Fit

if TYPE_CHECKING:
    from diffgames.estimators.estimator import AbstractEstimator

MORE_DRAWS, MOST_DRAWS = 4, 4096

# For each diagnostic that says a size is too coarse, the fields that make it finer.
Sizes = dict[str, dict[str, object]]


class Step(NamedTuple):
    """An estimator that is finer in these `sizes`."""

    estimator: AbstractEstimator
    sizes: dict[str, object]


def refined(
    fit_of: Callable[[AbstractEstimator], Fit], estimator: AbstractEstimator, markets: Markets
) -> tuple[AbstractEstimator, Fit]:
    """The first estimator whose checks pass, or else the finest, and its fit."""
    fit, sizes = fit_of(estimator), dict[str, object]()
    while int(fit.status) != Status.CONVERGED:
        steps = _steps(estimator, markets).items()
        if (step := next((x for check, x in steps if _fails(fit, check)), None)) is None:
            break
        estimator, sizes = step.estimator, sizes | step.sizes
        fit = fit_of(estimator)
    if sizes:
        shown = ", ".join(f"{name}={size}" for name, size in sizes.items())
        note = Note(f"The default was too coarse here, so the fit was refined to {shown}.")
        fit = replaced(fit, notes=(*fit.notes, note))
    return estimator, fit


def is_unfinished(estimator: AbstractEstimator, markets: Markets, fit: Fit) -> Bool[ArrayLike, ""]:
    """Whether this fit, made under a trace, would have been refined outside one."""
    failures = (_fails(fit, check) for check in _steps(estimator, markets))
    return functools.reduce(operator.or_, failures, False)


def _fails(fit: Fit, check: str) -> Bool[ArrayLike, ""]:
    # The statuses from this one on are an optimum's. Elsewhere a check says nothing.
    at_optimum = fit.status >= Status.SEVERAL_EQUILIBRIA
    return at_optimum & (fit.diagnostics.get(check, 0) > 0)


def _steps(estimator: AbstractEstimator, markets: Markets) -> dict[str, Step]:
    """By diagnostic, the next step of each size that is a default and below its limit."""
    own = estimator._finer(markets) if hasattr(estimator, "_finer") else {}
    steps = {check: Step(replaced(estimator, **x), x) for check, x in own.items()}
    if (inner := getattr(estimator, "estimator", None)) is not None:
        for check, (finer, sizes) in _steps(inner, markets).items():
            steps[check] = Step(replaced(estimator, estimator=finer), sizes)
    elif (game := getattr(estimator, "game", None)) is not None:
        for check, (finer, sizes) in _of_game(game).items():
            steps[check] = Step(replaced(estimator, game=finer), sizes)
    return steps


def _of_game(game: Any) -> dict[str, tuple[Any, dict[str, object]]]:
    """The same for a game, and for those of its fields that are parts or games."""
    found: Sizes = game.finer_sizes()
    if not getattr(game, "draws_given", True) and (draws := more_draws(game.draws)):
        found["coarse_simulation"] = {"draws": draws}
    steps = {check: (replaced(game, **sizes), sizes) for check, sizes in found.items()}
    for field, part in vars(game).items():
        for check, (finer, sizes) in _of_game(part).items() if isinstance(part, Parametric) else ():
            # Rules that share a check, as a market effect's and normal types' do, grow together.
            steps[check] = replaced(steps.get(check, [game])[0], **{field: finer}), sizes
    return steps


def more_draws(draws: int | None, most: int = MOST_DRAWS) -> int | None:
    """The next number of draws for a default, if that is within the limit."""
    more = MORE_DRAWS * (draws or drawn.DRAWS)
    return more if more <= min(most, MOST_DRAWS) else None
