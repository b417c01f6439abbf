"""What all estimators share: the compiled `fit`, and the verdict of its checks."""

from __future__ import annotations

import abc
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray

from diffgames import arrays
from diffgames.arrays import module_for, xp
from diffgames.data import Markets, subsets
from diffgames.estimators import centred, refinement
from diffgames.estimators.shapes import MOST_VALUES, Reshaped
from diffgames.games import lagged
from diffgames.inputs import DataError, as_key, is_concrete, warn
from diffgames.numerics import (
    Status,
    at_top_level,
    compiled,
    driver,
    fail_if,
    first_failure,
    in_turn,
    is_mapped,
    spans,
)
from diffgames.parameters import replaced, with_parts
from diffgames.results import Fit, progress, summary


def _fit(estimator: "AbstractEstimator", markets: Markets, key: PRNGKeyArray | None = None) -> Fit:
    """Estimate from `markets`. This is a pure function: it works under `jit`, `vmap` and `grad`."""
    return settled(estimator, markets, key)[1]


def game_in(estimator: AbstractEstimator) -> Any:
    """The game of an estimator, or of the one that it wraps; None if it takes none."""
    inner = getattr(estimator, "estimator", None)
    return getattr(estimator, "game", None) if inner is None else game_in(inner)


def with_first_stage(
    estimator: AbstractEstimator, markets: Markets
) -> tuple[AbstractEstimator, Markets]:
    """An estimator that allows for any first stage that the markets carry, and plain markets."""
    return markets.staged(estimator) if hasattr(markets, "staged") else (estimator, markets)


def settled(
    estimator: "AbstractEstimator", markets: Markets, key: PRNGKeyArray | int | None = None
) -> tuple["AbstractEstimator", Fit]:
    """The estimator with the sizes at which its fit ended, and that fit."""
    if not isinstance(markets, Markets):
        raise DataError("fit needs Markets. Build them with Markets.from_table(table, formulas).")
    if markets.actions.ndim != 2:
        raise DataError("These markets are a batch. Fit them with jax.vmap(estimator.fit).")
    key = as_key(key, type(estimator).__name__) if estimator._needs_key else None
    estimator, markets = with_first_stage(estimator, markets)
    with jax.ensure_compile_time_eval():  # markets that a caller's jit closes over can be read
        markets = lagged.counted(game_in(estimator), markets)
        estimator._check(markets)
    # The recipe holds means and levels, which would make each new sample compile again.
    bare = markets._replace(recipe=None)

    def fit_of(estimator: AbstractEstimator) -> Fit:
        working, shaped, restore = estimator._in_common_shape(bare)
        stepwise = driver.is_portable(working._estimate) and driver.suits_python()
        return restore((_in_steps if stepwise else _compiled)(working, shaped, key))

    if at_top_level(estimator, bare, key):
        estimator, fit = refinement.refined(fit_of, estimator, bare)
    else:
        mapped = is_mapped(estimator, bare, key)
        fit = (_compiled_in_turn if mapped else _compiled)(estimator, bare, key)
    # A sample this large compiles for its own size anyway, and need not leave its device.
    facts = _compiled_facts if bare.covariates.size > MOST_VALUES else _facts
    diagnostics = fit.diagnostics | facts(bare, fit.used)
    diagnostics["row_labels"] = np.int32(0) if markets.labels is None else markets.labels.token
    fit = _on_device(replaced(fit, recipe=markets.recipe, diagnostics=diagnostics))
    if is_concrete(fit):
        if int(fit.status) != Status.CONVERGED:
            if int(fit.status) != Status.BAD_DATA:
                estimator._explain(markets, fit)
            narrow = " JAX is running in 32 bits, where more fits fail: unset JAX_ENABLE_X64."
            warn(f"The fit did not converge. {fit.message}" + narrow * (fit.estimates.itemsize < 8))
        for line in summary.notes(fit, warnings_only=True):
            warn(line)
    return estimator, fit


def _on_device(fit: Fit) -> Fit:
    """The fit with JAX's arrays in place of NumPy's, all moved at once."""
    leaves, structure = jax.tree.flatten(fit)
    moved = iter(
        jax.device_put([leaf for leaf in leaves if isinstance(leaf, np.ndarray | np.generic)])
    )
    leaves = [next(moved) if isinstance(leaf, np.ndarray | np.generic) else leaf for leaf in leaves]
    return jax.tree.unflatten(structure, leaves)


def _estimated(estimator: "AbstractEstimator", markets: Markets, key: PRNGKeyArray | None) -> Fit:
    working, restate = centred.working(estimator)
    return judged(restate(working._estimate(markets, key)))


_compiled = compiled(_estimated)


def _in_steps(estimator: "AbstractEstimator", markets: Markets, key: PRNGKeyArray | None) -> Fit:
    """The same, with Python's loop."""
    # A user's own part may keep a trace, which must then be a whole one.
    game = game_in(estimator)
    hopeful = game is not None and all(part.is_plain for part in with_parts(game))
    with progress.counter("Fitting") as on_step, driver.in_python(on_step, hopeful):
        return _estimated(*arrays.as_numpy((estimator, markets)), key)


def judged(fit: Fit) -> Fit:
    """The fit, which has failed and has no standard errors if a note that `fails` it holds."""
    checks = [note for note in fit.notes if note.fails and note.when in fit.diagnostics]
    if not checks:
        return fit
    failures = (fail_if(xp.any(fit.diagnostics[str(x.when)] > 0), Status(x.fails)) for x in checks)
    status, free = first_failure(fit.status, *failures), ~np.isin(fit.names, fit.fixed)
    spoiled = (status != Status.CONVERGED) & np.outer(free, free)
    return replaced(fit, status=status, covariance=xp.where(spoiled, xp.nan, fit.covariance))


@compiled
def _compiled_in_turn(
    estimator: "AbstractEstimator", markets: Markets, key: PRNGKeyArray | None
) -> Fit:
    return in_turn(lambda: _compiled(estimator, markets, key))


def _facts(markets: Markets, used: Bool[Array, " markets"] | None) -> dict[str, Any]:
    """What tables, and tests between fits, know of a sample."""
    array = module_for(markets.weights, markets.counts).asarray
    counted = (array(markets.weights) > 0) & (array(markets.counts) > 0)
    found = subsets.extent(markets, counted if used is None else used & counted)
    found["span"] = spans.digest(markets.covariates, markets.uses, counted)
    return subsets.facts(markets) | found


_compiled_facts = compiled(_facts)


class _BoundFit:
    """`estimator.fit` as a pytree. A bound method of a module with arrays cannot be jitted."""

    __doc__ = _fit.__doc__

    def __get__(self, estimator: AbstractEstimator, owner: type | None = None) -> Any:
        return _fit if estimator is None else jax.tree_util.Partial(_fit, estimator)


class AbstractEstimator(eqx.Module):
    """An estimator: `fit(markets, key=None)` returns a `Fit`."""

    fit: ClassVar[_BoundFit] = _BoundFit()
    _needs_key: ClassVar[bool] = False
    __getattribute__ = object.__getattribute__  # as in `Parametric`

    @abc.abstractmethod
    def _estimate(self, markets: Markets, key: PRNGKeyArray | None) -> Fit:
        """The estimator itself. It may be traced, so it never raises on a value or calls back.

        If it is `driver.portable`, Python drives it outside a trace.
        """

    def _check(self, markets: Markets) -> None:
        """Refuse input before anything compiles. Look at values only where `is_concrete`."""

    def _in_common_shape(self, markets: Markets) -> Reshaped:
        """The same problem, from concrete data, in a shape that may have been compiled before."""
        return Reshaped(self, markets)

    def nearby(self, fit: Fit) -> Callable[[Markets], tuple[Array, Bool[Array, ""]]] | None:
        """A pytree that takes this fit to a resample's estimates, and says if they stand."""
        return None

    def _finer(self, markets: Markets) -> refinement.Sizes:
        """The next step of each size of its own that the user left unset, if below its limit."""
        return {}

    def _explain(self, markets: Markets, fit: Fit) -> None:
        """After a failure on concrete data, raise a `DataError` if the input is to blame."""
