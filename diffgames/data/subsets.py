"""The markets that an estimator or a test is to use: by `where=`, by weight or by row."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from diffgames.arrays import in_numpy, module_for, put, xp
from diffgames.data.markets import Markets
from diffgames.inputs import DataError, checks, is_concrete

Where = str | ArrayLike | Callable[[Markets], ArrayLike] | None


class Subset(eqx.Module):
    """A 0/1 column's name, a mask, or a `function(markets)` that gives one. None means all."""

    mask: Float[Array, " markets"] | None
    # A name or a function is no array, so `jax.jit` could not take it as a leaf.
    rule: str | Callable[[Markets], ArrayLike] | None = eqx.field(static=True)
    __getattribute__ = object.__getattribute__  # as in `Parametric`

    def __init__(self, where: Where) -> None:
        if where is None or isinstance(where, str) or callable(where):
            self.mask, self.rule = None, where
        else:
            self.mask, self.rule = jnp.asarray(checks.floats("where", where)), None

    def is_all(self) -> bool:
        """Whether nothing was asked for."""
        return self.mask is None and self.rule is None

    def means_unique(self, markets: Markets) -> bool:
        """Whether it asks for the markets with one equilibrium, and not for a column so named."""
        return self.rule == "unique" and "unique" not in (*markets.columns, *markets.terms)

    def of(self, markets: Markets) -> Float[Array, " markets"]:
        """1 in the markets that are picked, and 0 in the rest."""
        if self.is_all():
            return xp.ones(markets.n_markets)
        given: ArrayLike | None = self.mask
        if self.rule is not None:
            given = self.rule(markets) if callable(self.rule) else markets.rows().column(self.rule)
        mask = checks.floats("where", given, (markets.n_markets,))
        if is_concrete(mask) and not (np.isin(mask, (0, 1)).all() and mask.any()):
            raise DataError("where must be true or false in each market, and true in some.")
        return (xp.asarray(mask) != 0).astype(float)


def restricted(markets: Markets, used: Bool[Array, " markets"]) -> Markets:
    """Markets of the same shape, in which the others never occur.

    Their places hold copies of a used market, as a count of 0 would not cancel a NaN.
    """
    if in_numpy() and used.all():  # no copy is needed
        return markets._replace(sources=None)
    if markets.peers is not None:
        # A player who does not count is still a peer, unless none in its market counts.
        group = markets.peers.group
        needed = put(xp.zeros(len(group) + 1, bool), xp.where(used, group, len(group)), True)
        available = markets.available & needed[group][:, None]
        return markets._replace(counts=markets.counts * used, available=available, sources=None)

    def filled(leaf: Array) -> Array:
        keeps = used.reshape(-1, *[1] * (leaf.ndim - 1))
        return xp.where(keeps, leaf, xp.asarray(leaf)[xp.argmax(used)][None])

    names = ("actions", "covariates", "available", "columns", "previous", "history")
    copied = {name: jax.tree.map(filled, getattr(markets, name)) for name in names}
    return markets._replace(**copied, counts=markets.counts * used, sources=None)


def weighed(markets: Markets) -> Markets:
    """`restricted` to the markets whose weight is not 0, so that no rule by counts sees others."""
    if is_concrete(markets.weights) and np.all(np.asarray(markets.weights) != 0):
        return markets
    return restricted(markets, markets.weights != 0)


def facts(markets: Markets) -> dict[str, Array]:
    """How many rows count for anything, and how many markets they stand for.

    `sample` sums up who did what in them, and with what weight, so that other samples differ in it.
    """
    given = markets.weights, markets.counts, markets.actions
    xp = module_for(*given)
    weights, counts, actions = map(xp.asarray, given if xp is np else jax.lax.stop_gradient(given))
    each = counts * (weights > 0)
    phases = np.sqrt(2.0 + np.argsort(np.argsort(markets.players)))
    marks = xp.sin(1.0 * xp.cumsum(each > 0)) * (1 + actions @ phases)
    with np.errstate(invalid="ignore"):
        shares = weights / weights.max()
    return {
        "rows": xp.asarray(xp.sum(each > 0)),
        "occurrences": xp.asarray(each.sum()),
        "sample": xp.asarray(xp.sum(shares * each * marks)),
        "weighted": xp.asarray(xp.any((shares > 0) & (shares < 1))),
    }


def extent(markets: Markets, used: Bool[ArrayLike, " markets"]) -> dict[str, Array]:
    """How many markets, and periods, these rows span, if a market has several rows."""
    labels = {"used_markets": markets.joined and markets.joined.market}
    labels["used_periods"] = markets.history and markets.history.period

    def distinct(values: Array) -> Array:
        xp = module_for(values, used)
        values, marks = xp.asarray(values), xp.asarray(used)
        ordered = xp.sort(xp.where(marks, values, values[xp.argmax(marks)]))
        return xp.asarray(marks.any() + xp.sum(xp.diff(ordered) > 0))

    return {name: distinct(values) for name, values in labels.items() if values is not None}


def is_usable(markets: Markets) -> Bool[Array, ""]:
    """Whether every number is finite and every action valid, which a trace cannot refuse."""
    finite = [xp.isfinite(part).all() for part in (markets.covariates, markets.mass)]
    previous = markets.previous if markets.history is None else None  # a panel's may be unknown
    counted = markets.actions, markets.weights, markets.counts, previous
    signs = [(part >= 0).all() for part in counted if part is not None]
    return xp.stack(finite + signs).all()
