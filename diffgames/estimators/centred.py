"""Fitting in a payoff's centred terms, and reporting in the user's own."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from diffgames.arrays import put, xp
from diffgames.numerics import sandwich
from diffgames.parameters import replaced
from diffgames.payoffs.linear import Centred, LinearPayoff
from diffgames.results import Fit


def working(estimator: Any) -> tuple[Any, Callable[[Fit], Fit]]:
    """The estimator on centred terms, where its payoff has any, and what restates its fit."""
    inner = getattr(estimator, "estimator", estimator)  # one that wraps another
    game, unchanged = getattr(inner, "game", None), (estimator, lambda fit: fit)
    # A user's own moments, or a payoff or game of their own, may read coefficients by name.
    if not (game and game.offers("with_payoff")) or getattr(inner, "moments", None):
        return unchanged
    payoff = game.payoff
    if not (payoff.is_linear() and payoff.centring):
        return unchanged
    centred, matrix = Centred.of(payoff)
    changes = matrix != np.eye(len(matrix))
    moved = np.flatnonzero(changes.any(0) | changes.any(1))
    names, matrix = [payoff.names[k] for k in moved], matrix[np.ix_(moved, moved)]
    if set(names) & {*inner.fixed, *(name for name, *_ in getattr(inner, "bounds", ()))}:
        return unchanged

    start = inner.start
    if set(names) & set(start):
        values = np.linalg.inv(matrix) @ xp.array([start.get(name, 0.0) for name in names])
        start = start | dict(zip(names, values, strict=True))
    found = replaced(inner, game=game.with_payoff(centred), start=start)
    found = found if inner is estimator else replaced(estimator, estimator=found)
    return found, lambda fit: _restated(fit, payoff, names, matrix)


def _restated(
    fit: Fit, payoff: LinearPayoff, names: list[str], matrix: Float[np.ndarray, "moved moved"]
) -> Fit:
    """The fit with these parameters multiplied by `matrix`."""

    def values(array: Float[Array, "*batch params"], among: tuple[str, ...] = fit.names) -> Array:
        places = np.array([among.index(name) for name in names])
        return put(array, (..., places), array[..., places] @ matrix.T)

    def covariance(array: Float[Array, "params params"]) -> Array:
        if fit.degrees_of_freedom is None:
            return values(values(array).T).T
        # With clusters, some parameters may have no standard error while others do.
        return sandwich.transformed(values(xp.eye(len(array))).T, array)

    free = tuple(name for name in fit.names if name not in fit.fixed)
    rules: dict[str, Callable[[Array], Array]] = {
        "draws": values,
        "mode": values,
        "covariance": covariance,
    }
    rules["proposal"] = lambda array: values(array, free)
    details = fit.details
    for field in set(rules) & set(getattr(details, "_fields", ())):
        details = details._replace(**{field: rules[field](getattr(details, field))})
    estimates = values(fit.estimates)
    moved = dict(covariance=covariance(fit.covariance), influence=values(fit.influence))
    if fit.inverse_hessian is not None:
        moved["inverse_hessian"] = covariance(fit.inverse_hessian)
    game = fit.game.with_payoff(payoff).with_vector(estimates)
    return replaced(fit, estimates=estimates, **moved, game=game, details=details)
