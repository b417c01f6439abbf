"""Fitting in a payoff's centred terms, and reporting in the user's own."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffgames.parameters import replaced
from diffgames.payoffs.linear import LinearPayoff
from diffgames.results.fit import Fit


def estimate(estimator: Any, *arguments: Any) -> Fit:
    """`estimator._estimate(*arguments)`, in centred terms where the payoff has any."""
    inner = getattr(estimator, "estimator", estimator)  # QuasiBayes wraps another
    payoff = getattr(getattr(inner, "game", None), "payoff", None)
    # A user's own moments, or a payoff of their own, may read coefficients by name.
    if type(payoff) is not LinearPayoff or not payoff.centring or getattr(inner, "moments", None):
        return estimator._estimate(*arguments)
    centred, matrix = payoff._centred()
    changes = matrix != np.eye(len(matrix))
    moved = np.flatnonzero(changes.any(0) | changes.any(1))
    names, matrix = [payoff.names[k] for k in moved], matrix[np.ix_(moved, moved)]
    if set(names) & set(inner.fixed):
        return estimator._estimate(*arguments)

    start = inner.start
    if set(names) & set(start):
        values = np.linalg.inv(matrix) @ jnp.array([start.get(name, 0.0) for name in names])
        start = start | dict(zip(names, values, strict=True))
    working = replaced(inner, game=replaced(inner.game, payoff=centred), start=start)
    working = working if inner is estimator else replaced(estimator, estimator=working)
    return _restated(working._estimate(*arguments), payoff, names, matrix)


def _restated(
    fit: Fit, payoff: LinearPayoff, names: list[str], matrix: Float[np.ndarray, "moved moved"]
) -> Fit:
    """The fit with these parameters multiplied by `matrix`."""

    def values(array: Float[Array, "*batch params"], among: tuple[str, ...] = fit.names) -> Array:
        places = np.array([among.index(name) for name in names])
        return array.at[..., places].set(array[..., places] @ matrix.T)

    def covariance(array: Float[Array, "params params"]) -> Array:
        return values(values(array).T).T

    free = tuple(name for name in fit.names if name not in fit.fixed)
    rules = {
        "draws": values,
        "mode": values,
        "covariance": covariance,
        "proposal": lambda array: values(array, free),
    }
    details = fit.details
    for field in set(rules) & set(getattr(details, "_fields", ())):
        details = details._replace(**{field: rules[field](getattr(details, field))})
    estimates = values(fit.estimates)
    return dataclasses.replace(
        fit,
        estimates=estimates,
        covariance=covariance(fit.covariance),
        influence=values(fit.influence),
        game=replaced(fit.game, payoff=payoff)._with_vector(estimates),
        details=details,
    )
