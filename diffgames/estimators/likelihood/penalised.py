"""A likelihood with a penalty on roughness, whose weight the data choose."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float, PyTree

from diffgames.arrays import put, xp
from diffgames.estimators import search
from diffgames.estimators.unknowns import Unknowns
from diffgames.games import Note
from diffgames.inputs import DataError
from diffgames.numerics import (
    Objective,
    Optimum,
    Status,
    boxes,
    driver,
    linear,
    without_derivatives,
)
from diffgames.parameters import parts, replaced, with_parts
from diffgames.payoffs import AbstractPayoff
from diffgames.results import Fit

if TYPE_CHECKING:
    from diffgames.games import AbstractGame
    from diffgames.shocks.knots import Penalty

NOTE = Note(
    "Shock distribution: a spline with {law_degrees} effective parameters, "
    "at a penalty of {penalty}"
)


class Band(NamedTuple):
    """The covariance behind the fitted distribution's band. Unlike the sandwich, it allows for
    what the penalty smooths away (Wahba, 1983)."""

    covariance: Float[Array, "params params"]


def part_of(game: AbstractGame) -> tuple[Any, Any]:
    """The game's penalised part and the payoff that sets its scale, or else None for both."""
    laws = [part for part in with_parts(game) if part.is_penalised]
    payoffs = parts(game, AbstractPayoff)
    if laws and (len(laws), len(payoffs)) != (1, 1):
        raise DataError(
            f"A {type(laws[0]).__name__} takes its scale from a payoff. Give the game one such "
            "field and one payoff, such as dg.LinearPayoff(markets)."
        )
    return (laws[0], payoffs[0]) if laws else (None, None)


def _roughness(penalty: Penalty, unknowns: Unknowns) -> Float[np.ndarray, "params params"]:
    smoothed = penalty.names[: penalty.steps.shape[1]]
    steps = penalty.steps @ np.array([[a == b for b in unknowns.names] for a in smoothed])
    return steps.T @ steps


def descend(
    penalty: Penalty,
    unknowns: Unknowns,
    space: search.Space,
    objective: Objective,
    start: Array,
    exact: bool,
) -> tuple[Optimum, Float[Array, ""], dict[str, Array]]:
    """`minimise` at each weight in turn. Returns the optimum whose marginal likelihood is highest,
    minus the log of that, and its weight."""
    roughness, weights = _roughness(penalty, unknowns), xp.array(penalty.weights)
    rank = np.linalg.matrix_rank(roughness)

    def at(start: Array, weight: Array) -> tuple[Array, PyTree]:
        smoothed = search.with_ridge(objective, weight * roughness)
        optimum = space.minimise(smoothed, start, exact)
        converged = optimum.status == Status.CONVERGED
        # Laplace's approximation, with the penalty as a normal prior.
        local = without_derivatives(optimum.local)
        badness = local.value + (linear.log_determinant(local.hessian) - rank * xp.log(weight)) / 2
        if optimum.held is not None:
            badness -= optimum.held.sum() * np.log(boxes.STIFF) / 2
        found = optimum, xp.where(converged, badness, xp.inf), {"penalty": weight}
        return xp.where(converged, optimum.params, start), found

    tried = driver.scan(at, start, weights)[1]
    return search.lowest(tried, tried[1])


def reported(fit: Fit, penalty: Penalty, unknowns: Unknowns, optimum: Optimum) -> Fit:
    """The fit without the penalty in its log-likelihood, and with the band of its distribution."""
    matrix = fit.diagnostics["penalty"] * _roughness(penalty, unknowns)
    inverse = linear.inverse(optimum.local.hessian)
    shrinkage, free = inverse @ matrix, np.ix_(unknowns.places, unknowns.places)
    smoothed = 0.0 if fit.errors == "Hessian" else shrinkage @ inverse
    return replaced(
        fit,
        title=f"Penalised m{fit.title[1:]}",
        log_likelihood=xp.asarray(fit.log_likelihood) + search.pull(optimum.params, matrix),
        diagnostics=fit.diagnostics | {"law_degrees": penalty.steps.shape[1] - shrinkage.trace()},
        notes=(NOTE, *fit.notes),
        hidden=penalty.names,
        inverse_hessian=None,
        details=Band(put(fit.covariance, free, fit.covariance[free] + smoothed)),
    )
