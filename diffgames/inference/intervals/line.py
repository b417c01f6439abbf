"""One quantity's profile: the test at any value of it, and where that begins to reject."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from diffgames.inference.intervals.held import Point, Problem, Start, by_criterion
from diffgames.numerics import cores

STEPS = 30  # of a descent with a quantity held
SLACK = 0.02  # a spring's, as a share of the distance that it is to pull
MOST_CROSSINGS = 30  # probes between a kept point and a rejected one
CLOSE = 2e-3


class Cutoff(NamedTuple):
    """The test of some quantities. It rejects if `(criterion - base) / unit` tops `critical`.

    An end is found once the root of the statistic is so `close` to that of the critical value.
    """

    base: float
    unit: float
    critical: Callable[[Point], float]
    close: float = CLOSE

    def room(self, point: Point, best: Point) -> float:
        """How far the criterion may lie above its least value at this point."""
        return self.base + self.unit * self.critical(point) - best.criterion


class Line:
    """The probes of one quantity. `known` is every point so far, which all lines share."""

    def __init__(
        self, problem: Problem, place: int, cutoff: Cutoff, step: float, known: list[Point]
    ) -> None:
        self.problem, self.place, self.cutoff, self.step = problem, place, cutoff, step
        self.known, self.best = known, min(known, key=by_criterion)
        self.tried, self.limits = [self.best], _limits(problem, place)
        # A search crawls along a curved function's level if the spring is too stiff.
        self.shortest = step * (1e-3 if problem.quantities.picks[place].any() else 0.03)

    def value(self, point: Point) -> float:
        """The quantity at a point."""
        return float(point.values[self.place])

    def excess(self, point: Point) -> float:
        """How far the test is past rejecting, on a scale that is about linear in the quantity."""
        if math.isinf(point.criterion):
            return math.inf
        above, room = point.criterion - self.best.criterion, self.cutoff.room(point, self.best)
        return math.sqrt(max(above, 0.0)) - math.copysign(math.sqrt(abs(room)), room)

    def rejects(self, point: Point) -> bool:
        """Whether the point is clearly outside the set."""
        return self.excess(point) > self.cutoff.close

    def is_end(self, point: Point) -> bool:
        """Whether the point is at the critical value."""
        return abs(self.excess(point)) <= self.cutoff.close

    def probe(self, target: float, start: Start, distance: float) -> Point:
        """The lowest point near a value, to within a small share of this distance."""
        return next(self.probes(target, [start], distance, 1))

    def probes(
        self, target: float, starts: Sequence[Start], distance: float, threads: int
    ) -> Iterator[Point]:
        """The same from each start. Only those that are read become known."""
        spring = float(np.clip(target, *self.limits)), SLACK * max(distance, self.shortest)
        lowest = functools.partial(self.problem.lowest, springs={self.place: spring}, steps=STEPS)
        for point in cores.in_order(lowest, starts, threads):
            self.tried.append(point)
            self.known.append(point)
            yield point

    def toward(self, target: float, point: Point) -> Point:
        """A probe that starts from a known point."""
        return self.probe(target, self.problem.revived(point), abs(target - self.value(point)))

    def cross(self, inside: Point, value: float, outside: Point) -> tuple[Point, bool | None]:
        """The end between two points, and whether it is sure; or else a point that passed it."""
        value = self.value(outside) if math.isfinite(outside.criterion) else value
        streak, span, last = 0, abs(value - self.value(inside)), (inside, outside)
        for _ in range(MOST_CROSSINGS):
            here = self.value(inside)
            scale = min(max(span, abs(here - self.value(self.best))), self.step)
            closed = abs(value - here) < 3e-3 * scale
            if closed or streak > 2:  # the rejection came from further away, and may not hold
                outside, streak = self.toward(value, inside), 0
                if not self.rejects(outside):
                    return outside, None
                if closed:
                    return inside, outside.settled
            share = (self._secant(*last) - here) / (value - here)
            target = here + (share if 0.001 < share < 0.999 else 0.5) * (value - here)
            point = self.toward(target, inside)
            if self.is_end(point) and point.settled:
                return point, True
            last = min(last, key=lambda each: abs(self.excess(each))), point
            if self.excess(point) <= 0:
                inside, streak = point, streak + 1
            else:
                outside, streak = point, 0
                value = self.value(point) if math.isfinite(point.criterion) else target
        return inside, False

    def _secant(self, first: Point, second: Point) -> float:
        """Where the line through two points meets the critical value; NaN if nowhere."""
        rise, run = self.excess(second) - self.excess(first), self.value(second) - self.value(first)
        return (
            self.value(first) - self.excess(first) * run / rise
            if 0 < abs(rise) < math.inf
            else math.nan
        )


def _limits(problem: Problem, place: int) -> tuple[float, float]:
    """A parameter's bounds."""
    unknowns, pick = problem.unknowns, problem.quantities.picks[place]
    if not pick.any():
        return -math.inf, math.inf
    k, box = pick.argmax(), unknowns.box
    low, high = (-math.inf, math.inf) if box is None else (box.low[k], box.high[k])
    return max(low, 0.0) if unknowns.deviations[k] else low, high
