"""Inference on functions of the parameters: the delta method, Wald tests and projections."""

from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from diffgames.inputs import DataError, is_concrete, quoted, require_known, unknown, warn
from diffgames.inputs.errors import traceable
from diffgames.numerics import compiled, linear, projection, sandwich, statistics
from diffgames.parameters import free_places
from diffgames.results import Estimates, Fit, TestResult

OfParams = Callable[[dict[str, Array]], PyTree]


class _Params(dict[str, Array]):
    """Parameters by name, which lists the known names when asked for another."""

    def __missing__(self, name: str) -> Array:
        raise unknown("parameter", name, self)


def require_usable(fit: Estimates) -> None:
    """Refuse a batch or what is no fit, and warn of a failed fit, whose errors are NaN."""
    if not isinstance(fit, Estimates):
        raise DataError(f"This needs a fit, from estimator.fit(markets), not {type(fit).__name__}.")
    if fit.estimates.ndim != 1:
        raise DataError("These fits are a batch. Apply the function to each with jax.vmap.")
    if isinstance(fit, Fit) and is_concrete(fit.status) and not fit.converged:
        warn(f"The fit did not converge, so what follows from it has no errors. {fit.message}")


def require_data(fit: Fit, what: str) -> None:
    """Refuse a fit that was saved without what it held for each market."""
    if isinstance(fit, Fit) and fit.influence is None:
        raise DataError(
            f"{what} needs the markets, of which a saved fit holds nothing. Fit them again, or "
            "save the fit with with_data=True."
        )


def _flattened(
    known: tuple[str, ...], function: OfParams, vector: Array
) -> tuple[Array, tuple[str, ...]]:
    """The function's values as one vector, and their names."""
    if not callable(function):
        raise DataError("Give a function of the parameters, such as lambda p: p['rivals'].")
    with traceable():
        found = function(_Params(zip(known, vector, strict=True)))
    parts = dict(found) if isinstance(found, Mapping) else {"value": found}
    arrays = {name: jnp.asarray(part, float) for name, part in parts.items()}
    names = tuple(
        f"{name}[{','.join(map(str, index))}]" if index else name
        for name, array in arrays.items()
        for index in np.ndindex(array.shape)
    )
    if not names:
        raise DataError("The function or restriction is empty. Give at least one value.")
    return jnp.concatenate([array.ravel() for array in arrays.values()]), names


def single_value(names: tuple[str, ...], function: OfParams, vector: Array) -> Float[Array, ""]:
    """The function at the parameters with these names, where it must give one number."""
    found, _ = _flattened(names, function, vector)
    if found.size != 1:
        raise DataError(f"The function returns {found.size} numbers. Project one at a time.")
    return found[0]


def _at_bound(fit: Estimates) -> Bool[Array, " params"] | None:
    """The parameters that have no Wald interval: those at a bound, and a mixture's faint ones."""
    found = getattr(fit, "diagnostics", {})
    if "faint_types" in found:
        return found["no_error"] | found.get("at_bound", False)
    return found.get("at_bound")


def _possible(fit: Estimates, vector: Array) -> Array:
    """The nearest parameters within the fit's bounds, with no negative standard deviation."""
    found = getattr(fit, "diagnostics", {})
    if "deviations" in found:
        vector = jnp.where(found["deviations"], jnp.maximum(vector, 0.0), vector)
    return jnp.clip(vector, *found["bounds"]) if "bounds" in found else vector


def propagate(
    jacobian: Float[Array, "values params"], fit: Estimates
) -> Float[Array, "values values"]:
    """The covariance of the values. A parameter with no error spoils only those that use it."""
    found = sandwich.transformed(jacobian, fit.covariance)
    if (at_bound := _at_bound(fit)) is None:
        return found
    # What rests on those alone is at a bound itself, and so has no Wald interval.
    others = jnp.any((jacobian != 0) & (~at_bound & (fit.covariance.diagonal() != 0))[None], axis=1)
    spoiled = jnp.any((jacobian != 0) & at_bound[None], axis=1) & ~others
    return jnp.where(spoiled[:, None] | spoiled[None], jnp.nan, found)


def derived(
    fit: Estimates,
    names: tuple[str, ...],
    values: Float[Array, " values"],
    covariance: Float[Array, "values values"],
) -> Estimates:
    """Estimates whose covariance comes from the fit's, and so has its degrees of freedom."""
    return Estimates(names, values, covariance, degrees_of_freedom=fit.degrees_of_freedom)


def require_enough_clusters(fit: Estimates, restrictions: int, what: str) -> None:
    """Refuse a joint statement about more directions than a clustered covariance can have."""
    degrees = fit.degrees_of_freedom
    if degrees is not None and is_concrete(degrees) and restrictions > degrees > 0:
        raise DataError(
            f"With {int(degrees) + 1} clusters, {what} can take at most {int(degrees)} "
            f"restrictions or free parameters at once, not {restrictions}. Use fewer."
        )


def delta_method(fit: Estimates, function: OfParams) -> Estimates:
    """Estimates and standard errors of `function(params)`: a number, an array, or a dict of them.

    >>> doubled = dg.delta_method(fit, lambda params: {"twice": 2 * params["rivals"]})
    >>> round(float(doubled.std_error("twice") / fit.std_error("rivals")), 6)
    2.0
    """
    require_usable(fit)
    names: list[str] = []

    def values(vector: Array) -> tuple[Array, Array]:
        found, names[:] = _flattened(fit.names, function, vector)
        return found, found

    jacobian, estimates = jax.jacfwd(values, has_aux=True)(jnp.asarray(fit.estimates))
    return derived(fit, tuple(names), estimates, propagate(jacobian, fit))


def wald(fit: Estimates, restriction: Mapping[str, float] | OfParams) -> TestResult:
    """Test that parameters have the given values, or that a function of them is 0.

    With G clusters the p-value is from Hotelling's F, and there must be fewer than G restrictions.

    >>> test = dg.wald(fit, {"rivals": 0.0})
    >>> bool(jnp.isclose(test.statistic, (fit["rivals"] / fit.std_error("rivals")) ** 2))
    True
    """
    if isinstance(restriction, Mapping):
        stated = dict(restriction)
        require_known("parameter", stated, getattr(fit, "names", stated))
        gaps = delta_method(fit, lambda p: {name: p[name] - stated[name] for name in stated})
    else:
        gaps = delta_method(fit, restriction)
    require_enough_clusters(fit, len(gaps.names), "a Wald test")
    alone = getattr(fit, "diagnostics", {}).get("identified_alone", 0)
    if is_concrete(gaps, alone) and alone > 0 and np.isnan(gaps.covariance).any():
        raise DataError(
            f"The restrictions on {quoted(gaps.names)} concern a parameter with no clustered "
            "standard error, as one cluster alone identifies it. Remove those."
        )
    weight, rank = linear.generalised_inverse(gaps.covariance)
    singular = rank < len(gaps.names)
    if is_concrete(singular) and singular:
        raise DataError(
            f"The restrictions on {quoted(gaps.names)} have a singular covariance: some repeat "
            "others, or concern only fixed parameters or those at a bound. "
            "Remove those."
        )
    statistic = jnp.where(singular, jnp.nan, gaps.estimates @ weight @ gaps.estimates)
    degrees = jnp.asarray(float(len(gaps.names)))
    p_value = statistics.wald_p_value(statistic, degrees, fit.degrees_of_freedom)
    return TestResult("Wald test", statistic, p_value, degrees)


def projection_interval(
    fit: Estimates, function: OfParams | str, level: float = 0.95
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The range of `function(params)`, or of one parameter, over the confidence ellipsoid.

    It is conservative, and valid where the delta method is not, as at a kink (Aradillas-Lopez,
    2022, section 6.3). The ellipsoid's degrees of freedom are the number of free parameters.

    >>> low, high = dg.projection_interval(fit, lambda params: jnp.abs(params["rivals"]))
    >>> bool(0 <= low < -fit["rivals"] < high)
    True
    """
    require_usable(fit)
    free = free_places(fit)
    of_params = (lambda params: params[function]) if isinstance(function, str) else function

    def value(vector: Array) -> Array:
        return single_value(fit.names, of_params, _possible(fit, vector))

    require_enough_clusters(fit, len(free), "a confidence ellipsoid")
    search = compiled(
        lambda at, spread, degrees: projection.project(value, at, spread, free, level, degrees)
    )
    low, high = search(fit.estimates, fit.covariance, fit.degrees_of_freedom)
    if _at_bound(fit) is None:
        return low, high
    blind = jnp.isnan(delta_method(fit, of_params).covariance[0, 0])
    return jnp.where(blind, jnp.nan, low), jnp.where(blind, jnp.nan, high)
