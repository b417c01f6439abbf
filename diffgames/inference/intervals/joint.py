"""The joint region of two quantities."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Float

from diffgames.inference.intervals.held import by_criterion
from diffgames.inference.intervals.line import STEPS, Cutoff
from diffgames.inference.intervals.walk import Walker
from diffgames.results.intervals import Region

SIDE = 17  # points, on the grid


def _axis(walker: Walker) -> Float[np.ndarray, " side"]:
    """Values that span a quantity's set with room to spare."""
    line, centre = walker.line, walker.line.value(walker.line.best)
    ends = walker.pieces.as_array()[[0, -1], [0, 1]] - centre
    ends = np.where(np.isfinite(ends), ends, np.array([-20, 20]) * line.step)
    ends += np.array([-0.25, 0.25]) * max(np.ptp(ends), line.step)
    low, high = np.clip(centre + ends, *line.limits)
    return np.linspace(low, high, SIDE)


def region(walkers: Sequence[Walker], cutoff: Cutoff, advance: Callable[[], None]) -> Region:
    """The joint test on a grid around both sets. Each point starts from its best neighbour."""
    line, axes = walkers[0].line, [_axis(walker) for walker in walkers]
    problem, best = line.problem, line.best
    grid, spacing = (
        np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1),
        np.ptp(axes, axis=1) / SIDE,
    )
    points = [point for point in line.known if math.isfinite(point.criterion)]
    excess = np.zeros((SIDE, SIDE))
    order = np.argsort(np.linalg.norm((grid - best.values) / spacing, axis=-1), axis=None)
    for cell in zip(*np.unravel_index(order, excess.shape), strict=True):
        apart = np.linalg.norm(
            (np.array([p.values for p in points]) - grid[cell]) / spacing, axis=1
        )
        start = min((points[k] for k in np.flatnonzero(apart <= apart.min() + 1)), key=by_criterion)
        springs = dict(enumerate(zip(grid[cell], 0.01 * spacing, strict=True)))
        point = problem.lowest(problem.revived(start), springs, STEPS)
        if math.isfinite(point.criterion) and np.all(
            np.abs(point.values - grid[cell]) < spacing / 2
        ):
            points.append(point)
            excess[cell] = (
                point.criterion - best.criterion - cutoff.room(point, best)
            ) / cutoff.unit
        else:
            excess[cell] = np.nan
        advance()
    return Region(axes[0], axes[1], excess)
