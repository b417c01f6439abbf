"""Inference on an `IncumbentGame` without equilibrium (Aradillas-Lopez, 2022, section 5.2)."""

import dataclasses
import itertools
import math
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from diffgames.data import Markets, Subset, Where, subsets
from diffgames.games.incumbent.entry import Entry
from diffgames.games.incumbent.game import IncumbentGame, rationalizable
from diffgames.inputs import DataError, as_key, limits, quoted, require_count, require_known, warn
from diffgames.numerics import blocks, compiled, sandwich, statistics
from diffgames.results import TestResult, text
from diffgames.smoothing import polynomials

ANCHORS = 200  # the points at which the inequalities are smoothed
BATCH = 256
POINTS, MOST_POINTS = 2048, 65_536  # where a search starts by default, and where it gives up
EDGE = 0.02
MOST_GROWTH = 0.05  # the share of a range that the end of the search may add


def inequality_test(
    game: IncumbentGame, markets: Markets, rounds: int = 2, *, where: Where = None
) -> TestResult:
    """Test the game's parameters, assuming only that entry survives `rounds` of elimination.

    The statistic sums the kernel-smoothed violations of equation 9, over its error.

    Args:
        where: The inference range: a kept 0/1 column, a mask, or a `function(markets)`.

    >>> design = dg.designs.incumbent_wrong_beliefs()
    >>> truth = design.estimator.game.with_params(design.params)
    >>> bool(dg.incumbent.inequality_test(truth, design.draw(0, 500)).p_value > 0.05)
    True
    """
    _check(game, markets, rounds)
    in_range = Subset(where).of(markets)
    (statistic,) = _statistics(
        game, markets, jnp.asarray(game.param_vector())[None], rounds, in_range
    )
    return TestResult(f"Test of rationalizability in {rounds} rounds", statistic, ndtr(-statistic))


@dataclasses.dataclass(frozen=True, repr=False)
class ConfidenceSet:
    """The points that were tried, and the range of each parameter over those not rejected.

    `ranges` is empty if all were rejected, and NaN if they were still growing. `at_edge` names the
    parameters whose range reaches the edge of the region, and so may go on beyond it.

    >>> design = dg.designs.incumbent_entry()
    >>> sample, region = design.draw(0, 200), {"Intercept": (-3.0, 5.0)}
    >>> found = dg.incumbent.confidence_set(design.game, sample, region, key=0)
    >>> found.names, found.at_edge
    (('Intercept',), ())
    """

    names: tuple[str, ...]
    points: Float[np.ndarray, "points names"]
    statistics: Float[np.ndarray, " points"]
    accepted: np.ndarray
    ranges: dict[str, tuple[float, float]]
    at_edge: tuple[str, ...]

    def __repr__(self) -> str:
        return text.as_text(self._parts())

    def _repr_html_(self) -> str:
        return text.as_html(self._parts())

    def _parts(self) -> text.Parts:
        line = f"Confidence set: {self.accepted.sum()} of {len(self.points)} points not rejected"
        rows = [
            [
                name,
                *map(text.number, ends),
                "reaches the edge of the region" * (name in self.at_edge),
            ]
            for name, ends in self.ranges.items()
        ]
        return [line, text.Grid(["", "lowest", "highest", ""], rows)] if rows else [line]


def confidence_set(
    game: IncumbentGame,
    markets: Markets,
    region: Mapping[str, tuple[float, float]],
    *,
    key: PRNGKeyArray | int,
    rounds: int = 2,
    level: float = 0.95,
    points: int | None = None,
    where: Where = None,
) -> ConfidenceSet:
    """The parameters that `inequality_test` does not reject, searched over a box.

    The first batches are uniform, and the rest move outward from the best points so far. So the
    ranges are inner approximations, which grow with `points`. They are NaN if they still do.

    Args:
        region: The lowest and highest value to try, by parameter. Others keep the game's values.
        points: How many to try. By default 2,048, doubled until that no longer widens a range.

    >>> design = dg.designs.incumbent_entry()
    >>> sample, region = design.draw(0, 200), {"Intercept": (-3.0, 5.0)}
    >>> found = dg.incumbent.confidence_set(design.game, sample, region, key=0)
    >>> found.ranges["Intercept"][0] < 1 < found.ranges["Intercept"][1]
    True
    """
    _check(game, markets, rounds)
    in_range = Subset(where).of(markets)
    first = POINTS if points is None else points
    require_count("points", first, most=limits.GRID)
    require_known("parameter", region, game.param_names())
    ends = np.array(list(region.values()), float)
    if ends.shape[1:] != (2,) or not np.all(np.isfinite(ends).all() & (ends[:, 0] < ends[:, 1])):
        raise DataError("Give region as {name: (lowest, highest)}, with finite, rising ends.")
    statistics.require_level(level)
    critical = float(jax.scipy.special.ndtri(level))
    random = np.random.default_rng(np.asarray(jax.random.key_data(as_key(key, "confidence_set"))))
    places, (low, high) = [game.param_names().index(name) for name in region], ends.T
    tried, found = np.zeros((0, len(places))), np.zeros(0)
    batches = -(-first // BATCH)
    uniform = batches // 4
    for batch in itertools.count():
        if batch == batches:
            growing = _still_growing(tuple(region), tried, found < critical, 0.5)
            if points is not None or not growing or len(tried) >= MOST_POINTS:
                break
            batches *= 2
        if batch <= uniform:
            fresh = random.uniform(low, high, (BATCH, len(places)))
            fresh[0] = game.param_vector()[places] if batch == 0 else fresh[0]
        else:
            fresh = _outward(tried[np.argsort(found)[: max(np.sum(found < critical), 16)]], random)
        fresh = np.clip(fresh, low, high)
        vectors = np.tile(game.param_vector(), (BATCH, 1))
        vectors[:, places] = fresh
        tried = np.concatenate([tried, fresh])
        found = np.concatenate([found, _statistics(game, markets, vectors, rounds, in_range)])

    inside = tried[found < critical]
    ranges = {
        name: (float(x.min()), float(x.max()))
        for name, x in zip(region, inside.T, strict=True)
        if len(x)
    }
    touches = np.any(np.minimum(inside - low, high - inside) <= EDGE * (high - low), axis=0)
    at_edge = tuple(name for name, touch in zip(region, touches, strict=True) if touch)
    if not ranges:
        warn("Every point tried was rejected. Move the region, raise points, or use fewer rounds.")
    if at_edge:
        warn(f"The set reaches the edge of the region in {quoted(at_edge)}. Widen the region.")
    if ranges and (growing := _still_growing(tuple(region), tried, found < critical, 0.75)):
        warn(
            f"The range of {quoted(growing)} was still growing when the search ended, so the "
            f"ranges are NaN. Pass points={4 * len(tried)}, or a smaller region."
        )
        ranges = dict.fromkeys(ranges, (math.nan, math.nan))
    return ConfidenceSet(tuple(region), tried, found, found < critical, ranges, at_edge)


def _still_growing(
    names: tuple[str, ...],
    tried: Float[np.ndarray, "points names"],
    accepted: Bool[np.ndarray, " points"],
    share: float,
) -> tuple[str, ...]:
    """The parameters whose ranges owe much to the points after the first `share` of them."""
    early = accepted & (np.arange(len(tried)) < share * len(tried))
    if not early.any():
        return names if accepted.any() else ()
    settled = np.ptp(tried[early], axis=0) > (1 - MOST_GROWTH) * np.ptp(tried[accepted], axis=0)
    return tuple(name for name, done in zip(names, settled, strict=True) if not done)


def _outward(
    best: Float[np.ndarray, "points names"], random: np.random.Generator
) -> Float[np.ndarray, "batch names"]:
    """New points, from the outermost ones, along differences that follow the set's shape."""
    outermost = np.concatenate([best.argmin(0), best.argmax(0)])
    first, second = random.integers(len(best), size=(2, BATCH))
    reach = 10 ** random.uniform(-1.5, 0, (BATCH, 1))
    return best[random.choice(outermost, BATCH)] + reach * (best[first] - best[second])


def _check(game: IncumbentGame, markets: Markets, rounds: int) -> None:
    if not isinstance(game, IncumbentGame):
        raise DataError("This needs an IncumbentGame, such as fit.game.")
    game.check_markets(markets)
    require_count("rounds", rounds)


@compiled
def _statistics(
    game: IncumbentGame,
    markets: Markets,
    vectors: Float[Array, "points params"],
    rounds: int,
    in_range: Float[Array, " markets"],
) -> Float[Array, " points"]:
    markets = subsets.weighed(markets)
    rows, size = markets.rows(), markets.counts.sum()
    entrants, potential = Entry(game, rows).entrants, Entry(game, rows).potential
    mass, weights = markets.mass * in_range, markets.scaled_weights * in_range
    state = polynomials.standardise(jnp.column_stack([markets.state(), potential]), mass)
    anchors = state[
        jnp.searchsorted(jnp.cumsum(mass), mass.sum() * (np.arange(ANCHORS) + 0.5) / ANCHORS)
    ]
    distances = jnp.sum(anchors**2, 1)[:, None] + jnp.sum(state**2, 1)[None] - 2 * anchors @ state.T
    # Any positive kernel keeps an inequality's sign, so smoothing costs power and never size.
    kernel = jnp.exp(-distances * size ** (2 / (4 + state.shape[1])) / 2) * weights[None]

    def statistic(vector: Array) -> Array:
        moved = game.with_vector(vector)
        bounds = blocks.map_rows(lambda row: rationalizable(moved, row, rounds), rows)
        gaps = jnp.stack(
            [potential * bounds[:, 0] - entrants, entrants - potential * bounds[:, 1]], 1
        )
        smoothed = kernel @ (markets.counts[:, None] * gaps)
        noise = jnp.sqrt(kernel**2 @ (markets.counts[:, None] * gaps**2))
        # An inequality counts unless it is clearly slack; the margin is the paper's b_n.
        binding = smoothed >= -jnp.sqrt(jnp.log(size)) * noise
        each = jnp.sum(gaps * (kernel.T @ binding), axis=1)
        total = markets.counts @ each
        centred = (each - total * markets.scaled_weights / size)[:, None]
        error = jnp.sqrt(sandwich.covariance(centred, markets.counts, markets.clusters)[0, 0])
        return total / jnp.maximum(error, 1e-6)

    return blocks.map_tasks(statistic, vectors)
