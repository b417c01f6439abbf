"""What all estimators share: the compiled `fit`, and the way from an estimate to a `Fit`."""

import abc
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from diffgames.data import Markets, subsets
from diffgames.estimators import bounds, centred, clustered
from diffgames.estimators.shapes import MOST_VALUES, Reshaped
from diffgames.games import Note
from diffgames.inputs import DataError, as_key, is_concrete, warn
from diffgames.numerics import (
    Status,
    at_top_level,
    compiled,
    fail_if,
    first_failure,
    in_turn,
    is_mapped,
    jackknife,
    sandwich,
)
from diffgames.parameters import replaced
from diffgames.results import Fit, summary


def _fit(estimator: "AbstractEstimator", markets: Markets, key: PRNGKeyArray | None = None) -> Fit:
    """Estimate from `markets`. This is a pure function: it works under `jit`, `vmap` and `grad`."""
    return fit_by(operator.call, estimator, markets, key)


def fit_by(
    run: Callable[..., Fit], estimator: "AbstractEstimator", markets: Markets, key: Any
) -> Fit:
    """`estimator.fit`, where `run(function, *arguments)` makes a top-level compiled call."""
    if not isinstance(markets, Markets):
        raise DataError("fit needs Markets. Build them with Markets.from_table(table, formulas).")
    if markets.actions.ndim != 2:
        raise DataError("These markets are a batch. Fit them with jax.vmap(estimator.fit).")
    key = as_key(key, type(estimator).__name__) if estimator._needs_key else None
    with jax.ensure_compile_time_eval():  # markets that a caller's jit closes over can be read
        markets = subsets.weighed(markets)
        estimator._check(markets)
    if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        warn(
            "JAX is running in 32 bits, where estimates have about three digits and fits fail "
            "more often. Unset JAX_ENABLE_X64, or set it to 1."
        )
    # The recipe holds means and levels, which would make each new sample compile again.
    bare = markets._replace(recipe=None)
    if at_top_level(estimator, bare, key):
        working, shaped, restore = estimator._in_common_shape(bare)
        fit = restore(run(_compiled, working, shaped, key))
    else:
        mapped = is_mapped(estimator, bare, key)
        fit = (_compiled_in_turn if mapped else _compiled)(estimator, bare, key)
    # A sample this large compiles for its own size anyway, and need not leave its device.
    facts = _compiled_facts if bare.covariates.size > MOST_VALUES else subsets.facts
    diagnostics = fit.diagnostics | facts(bare)
    fit = _on_device(replaced(fit, recipe=markets.recipe, diagnostics=diagnostics))
    if is_concrete(fit):
        if int(fit.status) != Status.CONVERGED:
            if int(fit.status) != Status.BAD_DATA:
                estimator._explain(markets, fit)
            warn(f"The fit did not converge. {fit.message}")
        for line in summary.notes(fit, warnings_only=True):
            warn(line)
    return fit


def _on_device(fit: Fit) -> Fit:
    """The fit with JAX's arrays in place of NumPy's, all moved at once."""
    leaves, structure = jax.tree.flatten(fit)
    moved = iter(jax.device_put([leaf for leaf in leaves if isinstance(leaf, np.ndarray)]))
    leaves = [next(moved) if isinstance(leaf, np.ndarray) else leaf for leaf in leaves]
    return jax.tree.unflatten(structure, leaves)


@compiled
def _compiled(estimator: "AbstractEstimator", markets: Markets, key: PRNGKeyArray | None) -> Fit:
    working, restate = centred.working(estimator)
    return restate(working._estimate(markets, key))


@compiled
def _compiled_in_turn(
    estimator: "AbstractEstimator", markets: Markets, key: PRNGKeyArray | None
) -> Fit:
    return in_turn(lambda: _compiled(estimator, markets, key))


_compiled_facts = compiled(subsets.facts)


class _BoundFit:
    """`estimator.fit` as a pytree. A bound method of a module with arrays cannot be jitted."""

    __doc__ = _fit.__doc__

    def __get__(self, estimator: Any, owner: type | None = None) -> Any:
        return _fit if estimator is None else jax.tree_util.Partial(_fit, estimator)


class AbstractEstimator(eqx.Module):
    """An estimator: `fit(markets, key=None)` returns a `Fit`."""

    fit: ClassVar[_BoundFit] = _BoundFit()
    _needs_key: ClassVar[bool] = False

    @abc.abstractmethod
    def _estimate(self, markets: Markets, key: PRNGKeyArray | None) -> Fit:
        """The estimator itself. It is compiled, so it never raises on a value or calls the host."""

    def _check(self, markets: Markets) -> None:
        """Refuse input before anything compiles. Look at values only where `is_concrete`."""

    def _in_common_shape(self, markets: Markets) -> Reshaped:
        """The same problem, from concrete data, in a shape that may have been compiled before."""
        return Reshaped(self, markets)

    def _explain(self, markets: Markets, fit: Fit) -> None:
        """After a failure on concrete data, raise a `DataError` if the input is to blame."""


def assemble(
    markets: Markets,
    *,
    title: str,
    names: Sequence[str],
    estimates: Float[Array, " params"],
    influence: Float[Array, "markets free"],
    status: Int[ArrayLike, ""],
    fixed: Sequence[str] = (),
    limits: bounds.Limits = (),
    suspects: Bool[Array, " free"] | None = None,
    covariance: tuple[str, Float[Array, "free free"]] | None = None,
    leave_out: jackknife.LeaveOut | None = None,
    inverse_hessian: Float[Array, "free free"] | None = None,
    diagnostics: Mapping[str, Array] | None = None,
    notes: Sequence[Note] = (),
    **fields: Any,
) -> Fit:
    """A `Fit`, with sandwich errors unless a `covariance` and its description are given.

    `influence` is the derivative of the free estimates in each market's mass. `fields` are the
    fit's `objective`, and any of its `log_likelihood`, `game`, `details` and `used`. An
    estimator that can `leave_out` clusters gives the jackknife their exact Hessians.
    """
    free = np.array([k for k, name in enumerate(names) if name not in fixed], int)
    place = np.eye(len(names))[free]
    influence = markets.scaled_weights[:, None] * influence
    present = markets.available & (markets.mass > 0)[:, None]
    acting = jnp.sum(present & (markets.actions > 0), axis=0) / present.sum(0)
    diagnostics = {**(diagnostics or {}), "share_acting": acting, "dropped": markets.n_dropped}
    notes = [*notes, Note("Markets dropped for missing values: {dropped}", when="dropped")]
    known: Any = np.zeros(len(free), bool)
    if limits:
        diagnostics["at_bound"] = at_bound = bounds.reached(limits, names, estimates)
        known, notes = at_bound[free], [*notes, bounds.AT_BOUND]
        influence = jnp.where(known[None], 0.0, influence)
        if covariance is not None:
            covariance = covariance[0], jnp.where(known[:, None] | known[None], 0.0, covariance[1])
    if covariance is not None:
        errors, matrix = covariance
    elif markets.clusters is None:
        errors, matrix = "robust", sandwich.covariance(influence, markets.counts, None)
    else:
        alone = clustered.identified_alone(markets, fields.get("game"), [names[k] for k in free])
        shown = np.flatnonzero([names[k] not in fields.get("hidden", ()) for k in free])
        errors, matrix, found, remarks = clustered.errors(
            markets, influence, alone, jnp.asarray(known), shown, leave_out
        )
        diagnostics, notes = diagnostics | found, notes + remarks
        fields["degrees_of_freedom"] = found["cluster_degrees"]
    if inverse_hessian is not None:
        if limits:
            inverse_hessian = jnp.where(known[:, None] | known[None], 0.0, inverse_hessian)
        whole = jnp.zeros((len(names),) * 2).at[np.ix_(free, free)].set
        fields["inverse_hessian"] = whole(inverse_hessian) if fixed else inverse_hessian

    finite = jnp.isfinite(estimates).all() & jnp.isfinite(influence).all()
    status = _blamed(markets, acting, first_failure(status, fail_if(~finite, Status.NOT_FINITE)))
    marked = jnp.zeros(len(names), bool).at[free].set(False if suspects is None else suspects)
    marked = marked | (at_bound & (status == Status.CONVERGED)) if limits else marked
    matrix = jnp.where(status == Status.CONVERGED, matrix, jnp.nan)
    blank: dict[str, Any] = dict(log_likelihood=None, game=None, details=None, hidden=())
    return Fit(
        names=tuple(names),
        estimates=estimates,
        covariance=jnp.zeros((len(names),) * 2).at[np.ix_(free, free)].set(matrix),
        influence=influence @ place if fixed else influence,
        status=status,
        suspects=marked,
        diagnostics=diagnostics,
        title=title,
        errors=errors,
        players=markets.players,
        n_markets=markets.n_markets,
        fixed=tuple(name for name in names if name in fixed),
        notes=tuple(notes),
        **blank | fields,
    )


def with_first_stage(fit: Fit, markets: Markets, influence: Float[Array, "markets params"]) -> Fit:
    """The fit with sandwich errors that include this derivative of its estimates in each mass."""
    influence = fit.influence + markets.scaled_weights[:, None] * influence
    if markets.clusters is None:
        errors, matrix = "robust", sandwich.covariance(influence, markets.counts, None)
    else:
        alone = jnp.isnan(jnp.diagonal(fit.covariance))
        shown = np.flatnonzero([name not in (*fit.hidden, *fit.fixed) for name in fit.names])
        errors, matrix, found, _ = clustered.errors(markets, influence, alone, alone, shown)
        degrees = found["cluster_degrees"]
        fit = replaced(fit, diagnostics=found | fit.diagnostics, degrees_of_freedom=degrees)
    covariance = jnp.where(jnp.isnan(fit.covariance), jnp.nan, matrix)
    errors += ", with the first stage"
    return replaced(fit, influence=influence, covariance=covariance, errors=errors)


def _blamed(markets: Markets, acting: Float[Array, " players"], status: Array) -> Int[Array, ""]:
    """The status, or the fault in the data that lies behind it."""
    constant = jnp.any((acting == 0) | (markets.n_actions == 2) & (acting == 1))
    # Where few markets were left, those few are no evidence about a player.
    failed = (status != Status.CONVERGED) & (status != Status.FEW_UNIQUE)
    unusable = fail_if(~subsets.is_usable(markets), Status.BAD_DATA)
    return first_failure(unusable, fail_if(failed & constant, Status.NO_VARIATION), status)
