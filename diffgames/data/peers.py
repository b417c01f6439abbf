"""Who responds to whom, where each row of the data is one player without a name."""

from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from diffgames.data.sparse import Sparse
from diffgames.inputs import DataError, checks, is_concrete, links

SOLVED = "(solved)"  # the column in which a game tells each row what its peers do
TOGETHER = "(together)"  # the column in which all rows at once find who their peers are


class Peers(NamedTuple):
    """Each row's market, and its `group`: that market in one period. With no `links`, a player
    responds to all others in its group."""

    market: Int[Array, " rows"]
    group: Int[Array, " rows"]
    links: Sparse | None

    @classmethod
    def of(
        cls,
        n: int,
        market: ArrayLike | None,
        period: ArrayLike | None,
        pairs: ArrayLike | None,
        directed: bool,
    ) -> Self:
        """Those of `Markets.from_arrays`."""
        group = own = checks.codes(np.zeros(n, int) if market is None else market, n)
        if period is not None:
            group = checks.codes(own.astype(int) * n + checks.codes(period, n), n)
        found = None if pairs is None else _links(pairs, directed, group)
        return cls(jnp.asarray(own), jnp.asarray(group), found)

    def totals(self, values: Float[Array, "rows ..."]) -> Float[Array, "rows ..."]:
        """The weighted sum over each player's peers."""
        if self.links is None:
            return self.in_group(values) - values
        return self.links.times(values)

    def in_group(self, values: Float[Array, "rows ..."]) -> Float[Array, "rows ..."]:
        """The sum over each player's group, itself included."""
        return jax.ops.segment_sum(values, self.group, len(self.group))[self.group]

    def shares(self, occurrences: Float[Array, " rows"]) -> Float[Array, " rows"]:
        """Each row's share of its group, so that a sum over rows counts markets."""
        return occurrences / jnp.where(occurrences > 0, self.in_group(occurrences), 1.0)

    def share_values(
        self, values: Float[ArrayLike, "rows columns"], available: Bool[ArrayLike, " rows"]
    ) -> Bool[np.ndarray, " columns"]:
        """Whether each column has one value in each group. None of them may be traced."""
        group, rows = np.asarray(self.group), np.flatnonzero(np.asarray(available))
        example, values = np.zeros(len(group), int), np.asarray(values)
        example[group[rows]] = rows
        return np.all(values[rows] == values[example[group[rows]]], axis=0)


class Together(eqx.Module):
    """What a block of all rows holds beside them. `common` terms have one value in each group."""

    peers: Peers
    common: tuple[str, ...] = eqx.field(static=True)


def _links(pairs: ArrayLike, directed: bool, group: checks.AnyArray) -> Sparse:
    if not is_concrete(pairs, group):
        raise DataError(
            "Links cannot be checked under a trace. Give links= and market= as NumPy's arrays, or "
            "build the markets outside it and pass those in."
        )
    given = np.asarray(checks.floats("links", pairs))
    if given.ndim != 2 or given.shape[1] not in (2, 3):
        raise DataError(
            f"links must have shape [links, 2], or [links, 3] with weights, not "
            f"{list(given.shape)}. For a matrix of who is linked, pass np.argwhere(matrix)."
        )

    def describe(k: int) -> str:
        return f"The link from {given[k, 0]:.12g} to {given[k, 1]:.12g}"

    ends = np.nan_to_num(given[:, :2], nan=-1).clip(-1, len(group) - 1).astype(np.int32)
    unknown = f"names no row. Rows are numbered from 0 to {len(group) - 1}."
    links.refuse(((ends != given[:, :2]) | (ends < 0)).any(1), describe, unknown)
    weights = given[:, 2] if given.shape[1] == 3 else None
    found = links.listed((ends[:, 0], ends[:, 1]), weights, directed, np.asarray(group), describe)
    return Sparse.of(len(group), *found)
