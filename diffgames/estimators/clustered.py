"""Standard errors that hold with few clusters, or few markets to a share, for every estimator."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from diffgames.arrays import xp
from diffgames.data import Markets
from diffgames.games import Note
from diffgames.numerics import jackknife, linear, sandwich, without_derivatives
from diffgames.numerics.levels import Product
from diffgames.numerics.sandwich import Square
from diffgames.parameters import Parametric

JACKKNIFE = Note(
    "Standard errors are from the one-step jackknife over clusters. Intervals and p-values use "
    "Student's t on {cluster_degrees} degrees of freedom.",
    when="jackknife",
)
ONE_CLUSTER = Note(
    "There is only one cluster, so there are no standard errors. Add data from other clusters.",
    when="one_cluster",
    warns=True,
)
ALONE = Note(
    "Parameters that one cluster alone identifies, such as its dummy, have no clustered standard "
    "error. There are {identified_alone}.",
    when="identified_alone",
)
MENDED = Note(
    "The two-way covariance was negative in some direction, where it is now the sum of "
    "the two ways', which is conservative.",
    when="mended",
)
SPARSE = Note(
    "Few markets inform each share, so standard errors are from the one-step jackknife over "
    "markets.",
    when="sparse_shares",
)

MATERIAL = 1.15  # the jackknife's standard error over the sandwich's, past which it is needed
MOST_LEVERAGE = 0.9  # at 1, a market alone identifies a share, and the step has no end


class Errors(NamedTuple):
    """A covariance, its kind in words, and what the summary must say about it."""

    kind: str
    covariance: Square
    diagnostics: dict[str, Array]
    notes: list[Note]


def errors(
    markets: Markets,
    influence: Float[Array, "markets free"],
    alone: Bool[Array, " free"],
    known: Bool[Array, " free"],
    shown: Int[np.ndarray, " shown"],
    leave_out: jackknife.LeaveOut | None = None,
) -> Errors:
    """The jackknife's, or with many clusters the sandwich times G / (G - 1).

    Parameters that are identified by one cluster `alone` get NaN, and those taken as `known` 0.
    With no way to `leave_out` clusters, the `shown` parameters' outer product stands for a Hessian.
    """
    clusters: Any = markets.clusters
    counts, ways = markets.occurrences, clusters.reshape(markets.n_markets, -1).T
    fewest, scale = sandwich.count_clusters(counts, clusters), sandwich.scale(counts, clusters)

    def steps(labels: jackknife.Labels, number: Int[Array, ""]) -> jackknife.Steps:
        if leave_out is not None:
            return jackknife.newton_steps(leave_out(labels), known, number)
        others = jnp.where(alone[None], 0.0, influence)
        found = jackknife.outer_product_steps(others, counts, shown, labels, number)
        return found, jnp.zeros_like(alone)

    def of_way(way: Array) -> tuple[Square, Bool[Array, " free"]]:
        scaled = scale * sandwich.covariance(influence, counts, way)
        if not len(shown):
            return scaled, jnp.zeros_like(alone)
        return jackknife.covariance(steps, counts, way, scaled)

    each, lone = jax.lax.map(of_way, ways)
    matrix, lone = each.sum(0), (alone | lone.any(0)) & ~known & (fewest > 1)
    few = (fewest > 1) & (fewest <= jackknife.MOST_CLUSTERS)
    found = {
        "clusters": fewest,
        "cluster_degrees": fewest - 1,
        "jackknife": few,
        "one_cluster": fewest <= 1,
        "identified_alone": lone.sum(),
    }
    notes = [JACKKNIFE, ONE_CLUSTER, ALONE]
    kind = "clustered, {clusters} clusters"
    if len(ways) == 2:
        kind = "clustered in two ways, {first_clusters} by {second_clusters} clusters"
        matrix, mended = sandwich.in_two_ways(scale**0.5 * influence, counts, clusters, matrix)
        first, second = (sandwich.count_clusters(counts, way) for way in ways)
        found |= {"first_clusters": first, "second_clusters": second, "mended": mended}
        notes.append(MENDED)
    # One cluster's influence sums to 0, which is no standard error.
    withheld = lone[:, None] | lone[None] | (fewest <= 1)
    return Errors(kind, jnp.where(withheld, jnp.nan, matrix), found, notes)


def over_markets(
    influence: Float[Array, "markets free"],
    counts: Float[Array, " markets"],
    watched: Bool[Array, " free"],
) -> tuple[Float[Array, "markets free"], Bool[Array, ""]]:
    """Each market's jackknife step, if that matters for a `watched` parameter, and whether it does.

    Shares that follow their few markets' noise leave the scores too small. The step without a
    market is its influence over 1 less its leverage (MacKinnon and White, 1985).
    """
    plain = sandwich.covariance(influence, counts, None)
    leverage = xp.sum(influence @ linear.generalised_inverse(plain)[0] * influence, axis=1)
    steps = influence / (1 - xp.minimum(xp.minimum(counts, 1) * leverage, MOST_LEVERAGE))[:, None]
    needed = xp.any(watched & (counts @ steps**2 > MATERIAL**2 * plain.diagonal()))
    return xp.where(needed, steps, influence), needed


def of_fit(
    markets: Markets,
    influence: Float[Array, "markets free"],
    game: Parametric | None,
    free: list[str],
    shown: Int[np.ndarray, " shown"],
    leave_out: jackknife.LeaveOut | None,
) -> Errors:
    """`errors` of these parameters, which may be a game's."""
    alone = identified_alone(markets, game, free)
    influence = influence.multiplied() if isinstance(influence, Product) else influence
    return errors(markets, influence, alone, jnp.zeros_like(alone), shown, leave_out)


def identified_alone(
    markets: Markets, game: Parametric | None, free: list[str]
) -> Bool[Array, " free"]:
    """The coefficients of a linear payoff whose terms are collinear without some one cluster."""
    alone, payoff = jnp.zeros(len(free), bool), getattr(game, "payoff", None)
    if not isinstance(payoff, Parametric) or (indices := payoff.linear_indices()) is None:
        return alone
    names, designs = indices.names, indices.designs
    columns = np.array([k for k, name in enumerate(names) if name in free], int)
    if not len(columns):
        return alone
    markets = without_derivatives(markets)
    each = map(payoff.levels_in(markets.rows()).widened, designs(markets.rows()))
    design = jnp.stack(without_derivatives(list(each)), axis=1)[:, :, columns]
    ways = markets.clusters.reshape(markets.n_markets, -1).T  # type: ignore[union-attr]
    found = jax.lax.map(lambda way: sandwich.resting_on_one(design, markets.mass, way), ways)
    return alone.at[np.array([free.index(names[k]) for k in columns])].set(found.any(0))
