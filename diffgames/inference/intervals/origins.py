"""Where a search sets out: the criterion's optima, and each quantity's first step."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from diffgames.inference.intervals.held import Point, Problem, Start, by_criterion
from diffgames.numerics import cores

FREE_STEPS = 200  # of a descent with nothing held


def offset(
    problem: Problem, start: Float[np.ndarray, " params"], first: Point
) -> Float[np.ndarray, " params"]:
    """A start whose other parameters make up, to first order, for what sets it apart from `first`.

    Otherwise other effects of rivals fit so badly that the first step would just take them back.
    """
    change, scale = start - first.params, np.sqrt(np.diag(first.metric))
    others = (change == 0) & (scale > 0) & ~problem.unknowns.deviations
    rows = first.metric[others] / scale[others, None]
    damped = rows[:, others] / scale[None, others] + 1e-4 * np.eye(len(rows))
    change[others] = -np.linalg.solve(damped, rows @ change) / scale[others]
    return first.params + change if np.isfinite(change).all() else start


def optima(problem: Problem, starts: Sequence[Start], threads: int) -> list[Point]:
    """The distinct ends of free descents, best first."""
    distinct: list[Point] = []
    ends = cores.in_order(lambda start: problem.lowest(start, {}, FREE_STEPS), starts, threads)
    for point in sorted(ends, key=by_criterion):
        gaps = ((point.params - known.params, known) for known in distinct)
        if not any(gap @ known.metric @ gap < 0.1 and _alike(point, known) for gap, known in gaps):
            distinct.append(point)
    return distinct


def _alike(first: Point, second: Point) -> bool:
    """Whether two points are near, even along a direction in which the criterion is flat."""
    return np.allclose(first.params, second.params, rtol=0.2, atol=0.1)


def first_steps(
    problem: Problem, slopes: Float[np.ndarray, "names params"], best: Point
) -> np.ndarray:
    """Each quantity's standard error, where that is sane.

    On a ridge it is not, nor where a parameter ran off. So it is capped at ten times the error with
    all else held, at the best point and at an ordinary one.
    """
    scale = np.sqrt(np.diag(best.metric))
    scale = np.where(scale > 0, scale, np.inf)
    inverse = np.linalg.inv(best.metric / np.outer(scale, scale) + 1e-8 * np.eye(len(scale)))
    errors = np.sqrt(np.sum((slopes / scale) @ inverse * (slopes / scale), axis=1))
    most = np.sqrt(np.fmax(np.diag(best.metric), np.asarray(problem.information)))
    alone = np.linalg.norm(slopes / np.where(most > 0, most, np.inf), axis=1)
    steps = np.minimum(errors, 10 * alone)
    return np.where(steps > 0, steps, 0.1 * (1 + np.abs(best.values)))
