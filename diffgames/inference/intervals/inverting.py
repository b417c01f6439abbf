"""From a criterion and its test to `Intervals`."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from diffgames.data import Markets
from diffgames.inference.intervals import search
from diffgames.inference.intervals.held import Point, Problem
from diffgames.inference.intervals.search import Cutoff, Walker
from diffgames.inputs import DataError, limits, quoted, require_count, warn
from diffgames.numerics import at_top_level, statistics
from diffgames.results import progress
from diffgames.results.intervals import Intervals, Profile

BETTER = 0.004  # the share of the critical value by which a new optimum restarts the search
MOST_ROUNDS = 4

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
    region: Any


def invert(problem: Problem, test: Test, first: Sequence[np.ndarray], options: Options) -> Found:
    """Search from these `first` points and from the game's own."""
    size, done = len(problem.quantities.picks), itertools.count(1)
    with progress.bar(
        "Searching", 1 + size + options.joint * search.SIDE**2, options.progress
    ) as show:
        given = problem.starts(max(options.starts, 2))
        problem = problem.scaled_by(given)
        first = [problem.revived(problem.lowest(start, {}, 1), 1.0) for start in first]
        known = search.optima(problem, [*first, *given])
        if math.isinf(known[0].criterion):
            raise DataError(
                "The criterion, or a function that you gave, is NaN or infinite at every start. "
                "Check the data and the function, or give other values with start=."
            )
        show(next(done))
        others = [point.params for point in known[1:] if math.isfinite(point.criterion)]
        starts = [given[0], *others, *given[1:]][: options.starts]
        for _ in range(MOST_ROUNDS):
            best = min(known, key=lambda point: point.criterion)
            slopes = problem.slopes(best.params)
            walkers = [
                Walker(problem, place, test(best, slopes[[place]]), step, known, starts)
                for place, step in enumerate(search.first_steps(problem, slopes, best).tolist())
            ]
            for walker in walkers:
                walker.extend()
                show(min(next(done), 1 + size))
            # One quantity's search may have met points that another's missed.
            for _ in range(MOST_ROUNDS):
                if not any([walker.extend() for walker in walkers]):
                    break
            lowest = min(known, key=lambda point: point.criterion)
            base, unit, critical = walkers[0].cutoff
            if base == 0 or lowest.criterion > base - BETTER * unit * critical(best):
                break
            known.append(problem.lowest(problem.revived(lowest), {}, search.FIRST_STEPS))
        for walker in walkers:
            walker.find_gaps()
            walker.best = best = lowest
        region, done = None, itertools.count(2 + size)
        if options.joint and all(walker.pieces for walker in walkers):
            region = search.region(walkers, test(best, slopes), lambda: show(next(done)))
    return Found(best, walkers, region)


def _caveats(
    names: Sequence[str], profiles: Sequence[Profile], region: Any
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
        f"The search did not settle at an end of {quoted(unsure)}, so that set may be too short. "
        "The criterion may jump there. Raise starts=, or bound a parameter that runs off."
    ]


def report(
    found: Found,
    names: tuple[str, ...],
    notes: Sequence[str],
    warnings: Sequence[str],
    **fields: Any,
) -> Intervals:
    """The result, whose `warnings` are raised too."""
    profiles = tuple(walker.profile() for walker in found.walkers)
    shapes, failures = _caveats(names, profiles, found.region)
    for line in (*warnings, *failures):
        warn(line)
    lines = (*warnings, *failures, *shapes, *notes)
    return Intervals(notes=lines, names=names, profiles=profiles, region=found.region, **fields)
