"""From a criterion and its test to `Intervals`."""

import itertools
import math
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import PyTree

from diffgames.data import Markets
from diffgames.inference.intervals import gaps, joint, origins
from diffgames.inference.intervals.held import Point, Problem, by_criterion
from diffgames.inference.intervals.line import Cutoff, Line
from diffgames.inference.intervals.walk import Walker
from diffgames.inputs import DataError, limits, quoted, require_count, warn
from diffgames.numerics import at_top_level, statistics
from diffgames.results import progress
from diffgames.results.intervals import Intervals, Profile

BETTER = 0.004  # the share of the critical value by which a new optimum restarts the search
MOST_ROUNDS = 4
SLOW = 0.1  # seconds for the starts' criteria, past which it pays to ask about more cores
SIGNS = 3  # starts that it takes to have effects of rivals of 0 and of either sign

# From the best point, and the gradients of the quantities that are tested together.
Test = Callable[[Point, np.ndarray], Cutoff]


class Options(NamedTuple):
    """What the user asked of a search."""

    level: float
    starts: int
    joint: bool
    progress: bool | None

    def check(self, markets: Markets, names: Sequence[str]) -> None:
        """Refuse what no search could do."""
        if not isinstance(markets, Markets):
            raise DataError("This needs Markets. Build them with Markets.from_table.")
        if not at_top_level(markets) or markets.actions.ndim != 2:
            raise DataError(
                "The number of a set's pieces depends on the data, so its search cannot run under "
                "jit or vmap, nor on a batch. Use a loop, or dg.monte_carlo(..., intervals=)."
            )
        statistics.require_level(self.level)
        require_count("starts", self.starts, most=limits.COPIES)
        if self.joint and len(names) != 2:
            raise DataError(f"joint=True needs two names, not {len(names)}.")


class Found(NamedTuple):
    """The best point, each quantity's search, and the joint region if it was wanted."""

    best: Point
    walkers: list[Walker]
    region: PyTree


def invert(problem: Problem, test: Test, fitted: np.ndarray | None, options: Options) -> Found:
    """Search from the game's own starts, and from the rows of parameters `fitted`, if any."""
    size, done = len(problem.quantities.picks), itertools.count(1)
    stages = 1 + size + options.joint * joint.SIDE**2
    with progress.bar("Searching", stages, options.progress) as show:
        problem, known, starts, threads = _set_out(problem, fitted, options.starts)
        show(next(done))
        for _ in range(MOST_ROUNDS):
            best = min(known, key=by_criterion)
            slopes = problem.slopes(best.params)
            walkers = [
                Walker(
                    Line(problem, place, test(best, slopes[[place]]), step, known), starts, threads
                )
                for place, step in enumerate(origins.first_steps(problem, slopes, best).tolist())
            ]
            for walker in walkers:
                walker.extend()
                show(min(next(done), 1 + size))
            # One quantity's search may have met points that another's missed.
            for _ in range(MOST_ROUNDS):
                if not any([walker.extend() for walker in walkers]):
                    break
            lowest = min(known, key=by_criterion)
            base, unit, critical, _ = walkers[0].line.cutoff
            if base == 0 or lowest.criterion > base - BETTER * unit * critical(best):
                break
            known.append(problem.lowest(problem.revived(lowest), {}, origins.FREE_STEPS))
        # A hair's gain far along a ridge would report wherever the search stopped as the best.
        steps = np.array([walker.line.step for walker in walkers])
        tied = lowest.criterion > best.criterion - BETTER * unit * critical(best)
        best = best if tied and np.any(np.abs(lowest.values - best.values) > steps) else lowest
        for walker in walkers:
            gaps.find(walker)
            walker.line.best = best
        region, done = None, itertools.count(2 + size)
        if options.joint and all(walker.pieces for walker in walkers):
            region = joint.region(walkers, test(best, slopes), lambda: show(next(done)))
    return Found(best, walkers, region)


def _set_out(
    problem: Problem, fitted: np.ndarray | None, number: int
) -> tuple[Problem, list[Point], list[Point], int]:
    """The scaled problem, its optima, so many starts from which to try each end again, and how many
    of those to take at once."""
    start, *rest = problem.starts(max(number, SIGNS))
    first = (problem := problem.around(start)).at(start)
    if fitted is None:  # with no fit to lean on, each start must find its own optimum
        rest = [origins.offset(problem, each, first) for each in rest]
    began, given = time.monotonic(), [first, *map(problem.at, rest)]
    threads = problem.threads(start) if time.monotonic() - began > SLOW else 1
    problem = problem.scaled_by(given)
    optima = () if fitted is None else np.atleast_2d(fitted)
    own = [problem.revived(problem.at(each), 1.0) for each in optima]
    known = origins.optima(problem, [*own, *given], threads)
    if math.isinf(known[0].criterion):
        raise DataError(
            "The criterion, or a function that you gave, is NaN or infinite at every start. "
            "Check the data and the function, or give other values with start=."
        )
    others = [point for point in known[1:] if math.isfinite(point.criterion)]
    return problem, known, [given[0], *others, *given[1:]][:number], threads


def _caveats(
    names: Sequence[str], profiles: Sequence[Profile], region: PyTree
) -> tuple[list[str], list[str]]:
    """Notes on the sets' shapes, and those that are warnings too."""
    notes, named = [], list(zip(names, profiles, strict=True))
    for name, own in named:
        for side in (
            np.flatnonzero(np.isinf(own.pieces[[0, -1], [0, 1]])) if len(own.pieces) else ()
        ):
            notes.append(
                f"The data do not bound {name!r} from {('below', 'above')[side]}: no value was "
                f"rejected as far as {own.curve[-side, 0]:.3g}, where the search stopped."
            )
    if split := [name for name, own in named if len(own.pieces) > 1]:
        notes.append(f"The set of {quoted(split)} is in pieces, all of which conf_int spans.")
    if region is not None and any(
        np.any(x[[0, -1]] <= 0) for x in (region.excess, region.excess.T)
    ):
        notes.append("The joint region reaches the edge of its grid, and may go on beyond it.")
    if not (unsure := [name for name, own in named if not own.sure]):
        return notes, []
    return notes, [
        f"The search did not settle at an end of {quoted(unsure)}, so that end is NaN. "
        "The criterion may jump there. Raise starts=, or bound a parameter that runs off."
    ]


def report(
    found: Found,
    names: tuple[str, ...],
    notes: Sequence[str],
    warnings: Sequence[str],
    **fields: PyTree,
) -> Intervals:
    """The result, whose `warnings` are raised too."""
    profiles = tuple(walker.profile() for walker in found.walkers)
    shapes, failures = _caveats(names, profiles, found.region)
    for line in (*warnings, *failures):
        warn(line)
    lines = (*warnings, *failures, *shapes, *notes)
    return Intervals(notes=lines, names=names, profiles=profiles, region=found.region, **fields)
