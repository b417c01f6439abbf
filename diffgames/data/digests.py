"""A few numbers that tell one sample from another, and hold nothing about any one market."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffgames.data.markets import Markets
from diffgames.inputs import is_concrete

PROBES = 8
ROWS, MOST_COLUMNS = 1024, 128  # a span that lies in another on all rows does so on the first


def of(markets: Markets) -> dict[str, Any]:
    """Those that a fit keeps. `row_labels` is 0 unless the table's rows have labels or gaps."""
    token = np.int32(0) if markets.labels is None else markets.labels.token
    return {"span": span(markets), "row_labels": token}


def of_used(fit: Any) -> dict[str, Any]:
    """How many rows a fit used, and a sum that tells which; nothing if it used all by design."""
    if fit.used is None:
        return {name: x for name, x in fit.diagnostics.items() if name in ("used", "left_out")}
    xp: Any = np if is_concrete(fit.used) else jnp
    used = xp.asarray(fit.used)
    # Few digits, so that the sum tells two choices apart and does not spell out either.
    return {"used": used.sum(), "left_out": (~used * _marks(len(used))).sum() % 65521}


def _marks(n: int) -> np.ndarray:
    return np.random.RandomState(0).randint(1, 65521, n, np.int64)


def span(markets: Markets) -> Float[np.ndarray, "probes probes"]:
    """The products of fixed vectors' projections on the terms; NaN under a trace.

    Where one set of terms spans another, its matrix less the other's is positive semidefinite.
    """
    unknown = np.full((PROBES, PROBES), np.nan)
    if not is_concrete(markets) or np.sum(markets.uses) > MOST_COLUMNS:
        return unknown
    first = np.asarray(
        markets.covariates if markets.n_markets <= 1e5 else markets.covariates[:ROWS]
    )
    columns = first[:ROWS, np.array(markets.uses, bool)].astype(float)
    if not np.isfinite(columns).all():
        return unknown
    probes = np.random.RandomState(0).standard_normal((len(columns), PROBES))  # a frozen stream
    columns /= np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
    values, axes = np.linalg.eigh(columns.T @ columns)
    if np.any((values > 1e-13) & (values < 1e-8)):  # rounding would decide what the span is
        return unknown
    kept = values >= 1e-8
    along = (axes[:, kept] / np.sqrt(values[kept])).T @ (columns.T @ probes)
    return along.T @ along


def lies_outside(inner: Array, outer: Array) -> bool:
    """Whether two `span`s prove that some term of the first is not spanned by the second's."""
    gap = np.asarray(outer, float) - np.asarray(inner, float)
    return bool(np.isfinite(gap).all() and np.linalg.eigvalsh(gap)[0] < -1e-3)
