"""What the moment estimators share: instruments, weights and the overidentification test."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from diffgames.arrays import in_numpy, xp
from diffgames.data import Markets
from diffgames.estimators import search
from diffgames.estimators.inversion import Testable
from diffgames.estimators.projection import Conditions
from diffgames.estimators.structural import Criterion
from diffgames.games import Note
from diffgames.inputs import DataError
from diffgames.numerics import (
    Local,
    Objective,
    Optimum,
    boxes,
    driver,
    explicit,
    jackknife,
    linear,
    objectives,
    sandwich,
    without_derivatives,
)
from diffgames.numerics.objectives import Moments, Params
from diffgames.numerics.statistics import chi_squared_p_value
from diffgames.numerics.status import Status, fail_if, first_failure

Weight = Float[Array, "moments moments"]

ROUNDS = {"one-step": 1, "two-step": 2, "iterated": 60, "continuous": 2}
UNITS_PER_MOMENT = 5  # with fewer, a weight from the moments' own spread follows their noise
LEAST_F = 7.0  # below it, Wald intervals cover under .9 in the incumbent's game

UNTESTED = Note(
    "There is no overidentification test, as it needs more clusters than the {moments} moments. "
    "Use fewer moments.",
    when="j_untested",
)
WEAK = Note(
    "The parameters are weakly identified, and have no standard errors: the moments' slope is "
    f"mostly noise, with a first-stage F of {{first_stage_f}} where {LEAST_F:g} is needed. "
    "dg.profile_intervals gives the values that the data allow. Or use more markets, use fewer "
    "and stronger moments, or fix a parameter.",
    when="weak_moments",
    fails=Status.WEAKLY_IDENTIFIED,
)


def require_enough_moments(n_moments: int, n_params: int) -> None:
    """Refuse fewer moments than parameters."""
    if n_moments < n_params:
        raise DataError(
            f"There are {n_moments} moments for {n_params} parameters, and there must be at "
            "least as many moments. Add moments or instruments, or fix some parameters."
        )


def unweighted(
    instruments: Float[Array, "markets columns"], mass: Float[Array, " markets"], n_residuals: int
) -> Weight:
    """The weight that sums the squared projections of the residuals on the instruments."""
    gram = instruments.T @ (mass[:, None] * instruments)
    return xp.kron(xp.eye(n_residuals), linear.generalised_inverse(gram)[0])


def quadratic(moments: Callable[[Params], Moments], weight: Weight) -> Criterion:
    """Half the criterion under a fixed weight."""

    def criterion(params: Params) -> Float[Array, ""]:
        total = moments(params).total
        return total @ weight @ total / 2

    return criterion


def per_market(what: str, values: Array, markets: Markets) -> Float[Array, "markets columns"]:
    """What a user's function returned, with one row per market."""
    values = jnp.asarray(values, float)
    if values.shape[:1] != (markets.n_markets,):
        raise DataError(
            f"The {what} must have one row per market, shape [{markets.n_markets}, {what}], not "
            f"{list(values.shape)}. Return them before averaging."
        )
    return values.reshape(markets.n_markets, -1)


def spread(markets: Markets, found: Moments) -> Weight:
    """The covariance of the moments' total."""
    weighted = markets.scaled_weights[:, None] * found.each
    return sandwich.covariance(weighted, markets.counts, markets.clusters)


def _efficient(markets: Markets, found: Moments) -> tuple[Weight, Array]:
    """The inverse of the model's covariance, or else of the observed one, and its rank."""
    covariance = spread(markets, found) if found.covariance is None else found.covariance
    return linear.generalised_inverse(covariance)


def next_weight(markets: Markets, found: Moments) -> tuple[Weight, Array]:
    """The efficient weight and its rank. It ignores clusters that are too few to estimate it."""
    if markets.clusters is None:
        return _efficient(markets, found)
    number = sandwich.count_clusters(markets.occurrences, markets.clusters)
    enough = (number > jackknife.MOST_CLUSTERS) & (number >= UNITS_PER_MOMENT * len(found.total))
    apart = found.covariance
    if apart is None:
        apart = spread(markets._replace(clusters=None), found)
    return linear.generalised_inverse(xp.where(enough, spread(markets, found), apart))


def continuously_updated(
    markets: Markets, moments: Callable[[Params], Moments], ridge: search.Ridge
) -> Testable:
    """Stock and Wright's (2000) criterion, whose null distribution needs no identification."""
    criterion = objectives.moment_criterion(moments, lambda found: _efficient(markets, found)[0])

    def objective(params: Params) -> Local:
        # Where probabilities round to 0 or 1, the weight can drop a moment that is far from 0.
        found, _, weight = (local := criterion(params)).aux
        observed = spread(markets, found)
        covariance = observed if found.covariance is None else found.covariance
        ignored = (found.total - covariance @ weight @ found.total) / linear.diagonal_scale(
            observed
        )
        return local._replace(value=jnp.where(jnp.abs(ignored).max() < 1, local.value, jnp.nan))

    return Testable(
        search.with_ridge(objective, ridge),
        lambda local: {"rank": _efficient(markets, local.aux.moments)[1]},
    )


def optimum_under(
    weight: Weight,
    moments: Conditions,
    start: Params,
    space: search.Space,
) -> Optimum:
    """Minimise the criterion under a fixed weight."""
    if space.at_once and in_numpy():
        return driver.run(optimum_under, weight, moments, start, space)
    criterion = driver.kernel(moments.criterion, weight, hopeful=moments.is_hopeful)
    optimum = space.minimise(criterion, start)
    return optimum._replace(local=moments.completed(optimum.local))


def unsearched(weight: Weight, moments: Conditions, start: Params, space: search.Space) -> Optimum:
    """What stands for `optimum_under` in a loop's first state."""
    blank = driver.blank(lambda: moments.completed(moments.criterion(weight)(start)))
    none = xp.zeros(len(start), bool)
    held = None if space.box is None else none
    local = blank and blank._replace(floor=space.floor).holding(held)
    return Optimum(start, local, xp.int32(0), xp.int32(0), none, held)


def weighted_optimum(
    markets: Markets,
    moments: Conditions,
    weight: Weight,
    start: Params,
    weighting: str,
    space: search.Space,
) -> Optimum:
    """Minimise the criterion from a first weight, and again as `weighting` updates it."""

    def solve(previous: Optimum, weight: Weight) -> _Round:
        optimum = optimum_under(weight, moments, previous.params, space)
        move, following = optimum.params - previous.params, optimum.local.aux.moments
        optimum = optimum._replace(steps=previous.steps + optimum.steps)
        return _Round(
            optimum, next_weight(markets, following)[0], move @ optimum.local.metric @ move
        )

    def advance(last: _Round, number: Array) -> tuple[_Round, None]:
        moving = (number < 2) | (last.distance > settled)
        going = (last.optimum.status == Status.CONVERGED) & moving
        return driver.branch(going, lambda: solve(last.optimum, last.weight), lambda: last), None

    settled = 1e-14 if xp.finfo(start.dtype).bits == 64 else 1e-5
    first = _Round(unsearched(weight, moments, start, space), weight, xp.zeros(()))
    (optimum, _, distance), _ = driver.scan(advance, first, xp.arange(ROUNDS[weighting]))
    if weighting == "iterated":
        unsettled = fail_if(distance > 1e4 * settled, Status.UNSETTLED)
        return optimum._replace(status=first_failure(optimum.status, unsettled))
    if weighting == "continuous":
        last = space.minimise(driver.kernel(_updating, markets, moments), optimum.params)
        return driver.choose(optimum.status != Status.CONVERGED, optimum, last)
    return optimum


class _Round(NamedTuple):
    optimum: Optimum
    weight: Weight  # for the next
    distance: Float[Array, ""]  # the square of its move, in standard errors


def _updating(markets: Markets, moments: Conditions) -> Objective:
    return objectives.moment_criterion(moments, lambda found: next_weight(markets, found)[0])


def strength(
    markets: Markets,
    moments: Callable[[Markets, Params], Moments],
    optimum: Optimum,
    ridge: search.Ridge,
) -> dict[str, Array]:
    """The diagnostics behind `WEAK`.

    F is the squared slope of the moments over its sampling variance, along the way in which the
    data tell least of a parameter. With linear instruments it is the first stage's F. That noise
    does no harm if the actions move the moments and not their slopes.
    """
    params, local, markets = without_derivatives((optimum.params, optimum.local.free, markets))
    if not len(params):
        return {}

    def each_at(point: tuple[Params, Array]) -> Array:
        return moments(markets._replace(actions=point[1]), point[0]).each

    each = without_derivatives(explicit(each_at, (params, markets.actions)))

    def along(task: tuple[Params, Array]) -> tuple[Array, Array, Array]:
        actions = jnp.where(task[1], markets.actions, 0)
        values, slopes = jax.jvp(lambda x: each((x, actions)), (params,), (task[0],))
        total, weight = markets.mass @ slopes, local.aux.weight
        noise = markets.mass * markets.scaled_weights @ jnp.sum(slopes @ weight * slopes, axis=1)
        return total @ weight @ total / noise, noise, jnp.sum(markets.mass @ values**2)

    # The last task repeats the first, as if nobody had acted.
    ways, real = linear.inverse(local.metric), np.arange(len(params) + 1) < len(params)
    ratios, noises, sizes = jax.lax.map(along, (jnp.vstack([ways, ways[:1]]), real))
    same = [jnp.isclose(x[0], x[-1], 1e-4, 0.0) for x in (noises, sizes)]
    # A share at its boundary has no slope, and that spoils no other parameter.
    least = jnp.where(False if ridge is None else ridge.diagonal() > 0, jnp.inf, ratios[:-1]).min()
    return {"first_stage_f": least, "weak_moments": (least < LEAST_F) & ~(same[0] & ~same[1])}


def fields(optimum: Optimum) -> dict[str, PyTree]:
    """What a fit holds of a moment criterion's optimum."""
    return {"objective": 2 * optimum.local.value, "details": {"weight": optimum.local.aux.weight}}


def overidentification(
    markets: Markets, optimum: Optimum, efficient: bool, rank: Array | None = None
) -> tuple[dict[str, Array], list[Note]]:
    """Hansen's J statistic, with degrees of freedom that count the rank of the moments.

    Give `rank` where the weight came from the model and not from the moments' spread.
    """
    found, jacobian, _ = optimum.local.aux
    weight, observed = linear.generalised_inverse(spread(markets, found))
    if markets.clusters is not None:  # their spread has a rank of G at most
        observed = linear.generalised_inverse(spread(markets._replace(clusters=None), found))[1]
    if efficient and found.covariance is not None:
        rank = linear.generalised_inverse(found.covariance)[1]
    estimated, rank = efficient and rank is None, observed if rank is None else rank
    statistic = 2 * optimum.local.value
    if not efficient or markets.clusters is not None:  # the weight may have ignored them
        # What the efficient criterion would reach one Newton step away has the same distribution.
        slope = jacobian.T @ weight @ found.total
        curvature = boxes.pinned(jacobian.T @ weight @ jacobian, optimum.held)
        gain = slope @ linear.inverse(curvature) @ slope
        statistic = found.total @ weight @ found.total - gain
    degrees = rank - jacobian.shape[1]
    if optimum.held is not None:
        degrees += optimum.held.sum()
    units = markets.occurrences.sum()
    statistic = xp.where(optimum.status == Status.CONVERGED, statistic, xp.nan)
    diagnostics = {
        "moments": rank,
        "j_statistic": statistic,
        "j_degrees": degrees,
        "j_p_value": chi_squared_p_value(*without_derivatives((statistic, degrees))),
        "many_moments": estimated & (degrees > 0) & (UNITS_PER_MOMENT * rank > units),
    }
    notes = [
        Note(
            "Overidentification test: J = {j_statistic} on {j_degrees} degrees of freedom, "
            "p-value {j_p_value}",
            when="j_degrees",
        ),
        Note(
            "There are {moments} moments and under five times as many markets, so their estimated "
            "weight follows their noise, and there are no standard errors. Use fewer moments, or "
            "a fixed weight: weighting='one-step' in GMM, 'identity' in SieveMinimumDistance.",
            when="many_moments",
            fails=Status.TOO_FEW_MARKETS,
        ),
    ]
    if markets.clusters is not None:
        untested = rank >= sandwich.count_clusters(markets.occurrences, markets.clusters)
        for name in ("j_statistic", "j_p_value"):
            diagnostics[name] = xp.where(untested, xp.nan, diagnostics[name])
        diagnostics["j_tested"] = ~untested & (degrees > 0)
        diagnostics["j_untested"] = untested & (degrees > 0)
        notes[:1] = [Note(notes[0].text, when="j_tested"), UNTESTED]
    return diagnostics, notes
