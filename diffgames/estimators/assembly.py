"""The way from an estimate to a `Fit`, which all estimators share."""

import functools
from collections.abc import Mapping, Sequence

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from diffgames.arrays import put, xp
from diffgames.data import Markets, subsets
from diffgames.estimators import bounds, clustered
from diffgames.games import Note
from diffgames.numerics import (
    Status,
    driver,
    fail_if,
    first_failure,
    jackknife,
    levels,
    sandwich,
)
from diffgames.parameters import replaced
from diffgames.results import Fit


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
    shares: Bool[Array, " free"] | None = None,
    diagnostics: Mapping[str, Array] | None = None,
    notes: Sequence[Note] = (),
    **fields: PyTree,
) -> Fit:
    """A `Fit`, with sandwich errors unless a `covariance` and its description are given.

    `influence` is the derivative of the free estimates in each market's mass. `fields` are the
    fit's `objective`, and any of its `log_likelihood`, `game`, `details` and `used`. An
    estimator that can `leave_out` clusters gives the jackknife their exact Hessians. With
    `shares` among the parameters, the jackknife is over markets where few of those carry them.
    """
    free = np.array([k for k, name in enumerate(names) if name not in fixed], int)
    influence = levels.by_rows(lambda x: markets.scaled_weights[:, None] * x, influence)
    present = markets.available & (markets.mass > 0)[:, None]
    acting = xp.sum(present & (markets.actions > 0), axis=0) / present.sum(0)
    diagnostics = {**(diagnostics or {}), "share_acting": acting, "dropped": markets.n_dropped}
    notes = [*notes, Note("Markets dropped for missing values: {dropped}", when="dropped")]
    if limits:
        diagnostics["at_bound"] = at_bound = bounds.reached(limits, names, estimates)
        diagnostics["bounds"], notes = bounds.ends(limits, names), [*notes, bounds.AT_BOUND]
    if covariance is not None:
        errors, matrix = covariance
    elif markets.clusters is None:
        if shares is not None:
            influence, sparse = clustered.over_markets(influence, markets.counts, ~shares)
            diagnostics["sparse_shares"], notes = sparse, [*notes, clustered.SPARSE]
        errors, matrix = "robust", sandwich.covariance(influence, markets.counts, None)
    else:
        own = [names[k] for k in free]
        shown = np.flatnonzero([name not in fields.get("hidden", ()) for name in own])
        errors, matrix, found, remarks = driver.run(
            clustered.of_fit, markets, influence, fields.get("game"), own, shown, leave_out
        )
        diagnostics, notes = diagnostics | found, notes + remarks
        fields["degrees_of_freedom"] = found["cluster_degrees"]
    whole = functools.partial(put, xp.zeros((len(names),) * 2), np.ix_(free, free))
    if inverse_hessian is not None:
        fields["inverse_hessian"] = whole(inverse_hessian) if fixed else inverse_hessian

    finite = xp.array([xp.isfinite(x).all() for x in jax.tree.leaves((estimates, influence))]).all()
    status = _blamed(markets, acting, first_failure(status, fail_if(~finite, Status.NOT_FINITE)))
    marked = put(xp.zeros(len(names), bool), free, False if suspects is None else suspects)
    marked = marked | (at_bound & (status == Status.CONVERGED)) if limits else marked
    matrix = xp.where(status == Status.CONVERGED, matrix, xp.nan)
    if fixed:
        influence = levels.by_columns(lambda x: x @ np.eye(len(names))[free], influence)
    blank: dict[str, PyTree] = dict(log_likelihood=None, game=None, details=None, hidden=())
    return Fit(
        names=tuple(names),
        estimates=estimates,
        covariance=whole(matrix),
        influence=influence,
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
        alone = xp.isnan(xp.diagonal(fit.covariance))
        shown = np.flatnonzero([name not in (*fit.hidden, *fit.fixed) for name in fit.names])
        errors, matrix, found, _ = clustered.errors(markets, influence, alone, alone, shown)
        degrees = found["cluster_degrees"]
        fit = replaced(fit, diagnostics=found | fit.diagnostics, degrees_of_freedom=degrees)
    covariance = xp.where(xp.isnan(fit.covariance), xp.nan, matrix)
    errors += ", with the first stage"
    return replaced(fit, influence=influence, covariance=covariance, errors=errors)


def _blamed(markets: Markets, acting: Float[Array, " players"], status: Array) -> Int[Array, ""]:
    """The status, or the fault in the data that lies behind it."""
    constant = xp.any((acting == 0) | (markets.n_actions == 2) & (acting == 1))
    # Where few markets were left, those few are no evidence about a player.
    failed = (status != Status.CONVERGED) & (status != Status.FEW_UNIQUE)
    unusable = fail_if(~subsets.is_usable(markets), Status.BAD_DATA)
    return first_failure(unusable, fail_if(failed & constant, Status.NO_VARIATION), status)
