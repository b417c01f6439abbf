"""Observed market types. Each distinct set of fixed terms is its own game, and is solved once."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from diffgames.arrays import module_for
from diffgames.data import Market

Marks = dict[str, Float[Array, "*markets values"]]

FEW = 32  # kinds, up to which a pass over the rows for each is quicker than a sort


def marks_of(rows: Market, moving: tuple[int, ...], columns: bool) -> Marks:
    """What makes a kind: the fixed terms, who can act, and the kept `columns` if they are read."""
    xp = module_for(rows)
    lead, fixed = rows.actions.shape[:-1], np.setdiff1d(np.arange(len(rows.terms)), moving)
    terms = xp.asarray(rows.covariates)[..., fixed].reshape(*lead, -1)
    own = {"": xp.concatenate([terms, xp.asarray(rows.available)], axis=-1)}
    return own | {name: xp.asarray(x)[..., None] for name, x in rows.columns.items() if columns}


def count(marks: Marks) -> int:
    """How many kinds there are among concrete markets."""
    return len(firsts(marks))


def firsts(marks: Marks) -> Int[np.ndarray, " kinds"]:
    """The first row of each."""
    joined = np.hstack(list(marks.values()))
    varying = joined[:, (joined != joined[:1]).any(0)]
    return np.sort(np.unique(varying, True, axis=0)[1]) if varying.size else np.zeros(1, int)


def grouped(
    marks: Marks, room: int
) -> tuple[Int[Array, " kinds"], Int[Array, " markets"], Bool[Array, " markets"]]:
    """A row of each kind, each row's kind, and whether there was `room` for it."""
    joined = jax.lax.stop_gradient(jnp.hstack(list(marks.values())))
    firsts, kind = jnp.zeros(1, int), jnp.zeros(len(joined), int)
    if 1 < room <= FEW:

        def claim(kind: Array, number: Array) -> tuple[Array, Array]:
            first = jnp.argmin(kind)
            own = (kind < 0) & jnp.all(joined == joined[first][None], axis=1)
            return jnp.where(own, number, kind), first

        kind, firsts = jax.lax.scan(claim, kind - 1, jnp.arange(room))
        kind = jnp.maximum(kind, 0)
    elif room > 1:
        order = jnp.lexsort(joined.T)
        new = jnp.any(joined[order] != jnp.roll(joined[order], 1, axis=0), axis=1).at[0].set(False)
        numbers = jnp.minimum(jnp.cumsum(new), room - 1)
        kind = kind.at[order].set(numbers)
        firsts = order[jnp.minimum(jnp.searchsorted(numbers, jnp.arange(room)), len(order) - 1)]
    return firsts, kind, jnp.all(joined == joined[firsts[kind]], axis=1)


def nearest(known: Marks, own: Marks) -> Int[Array, ""]:
    """The place of the known kind that is most like one market's own."""
    shared = [name for name in known if name in own]
    others, own_marks = (jnp.hstack([each[name] for name in shared]) for each in (known, own))
    spread = others.max(0) - others.min(0)
    gaps = jnp.where(spread > 0, (others - own_marks) / spread, 0.0)
    return jnp.argmin(jnp.sum(gaps**2, axis=1))
