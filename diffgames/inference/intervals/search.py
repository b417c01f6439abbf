"""The values of each quantity at which some point is not rejected.

From every such point that it knows, the search walks outward along the profile until the test
rejects. A rejection may be a missed optimum, so it tries each end again from other starts, and then
looks beyond it for further pieces. An acceptance needs no such care.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from diffgames.inference.intervals.held import Point, Problem
from diffgames.results.intervals import Profile, Region

STEPS, FIRST_STEPS = 30, 200  # of a descent with a quantity held, and of a free one
CLOSE = 2e-3  # to the critical value, in the root of the statistic
SLACK = 0.02  # a spring's, as a share of the distance that it is to pull
GROWTH = 3.0  # of the distance, from one probe of a walk to the next
MOST_PROBES, MOST_RESTARTS, MOST_TRIED = 60, 4, 200  # in a walk, at an end, and for a quantity
FAR = 100.0  # an end is infinite past so many times the best value's size and the first step
BEYOND = (0.3, 2.0, 10.0)  # where to look past an end, in half widths
HUMP, MOST_CLIMBS = 0.01, 8  # a hump's least share of the way to rejection, and probes for it
WALL = 10.0  # an excess behind which only another start could find a piece
SIDE = 17  # points, on the grid of a joint region


class Cutoff(NamedTuple):
    """The test of some quantities. It rejects if `(criterion - base) / unit` tops `critical`."""

    base: float
    unit: float
    critical: Callable[[Point], float]


class _End(NamedTuple):
    value: float
    sure: bool


def optima(problem: Problem, starts: Sequence[np.ndarray]) -> list[Point]:
    """The distinct ends of free descents, best first."""
    distinct: list[Point] = []
    for point in sorted((problem.lowest(x, {}, FIRST_STEPS) for x in starts), key=_criterion):
        gaps = ((point.params - known.params, known) for known in distinct)
        if not any(gap @ known.metric @ gap < 0.1 and _alike(point, known) for gap, known in gaps):
            distinct.append(point)
    return distinct


def _criterion(point: Point) -> float:
    return point.criterion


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


class Walker:
    """The search for one quantity. `known` is every point so far, which all walkers share."""

    def __init__(
        self,
        problem: Problem,
        place: int,
        cutoff: Cutoff,
        step: float,
        known: list[Point],
        starts: Sequence[np.ndarray],
    ) -> None:
        self.problem, self.place, self.cutoff, self.step = problem, place, cutoff, step
        self.known, self.starts, self.best = known, starts, min(known, key=_criterion)
        self.tried, self.pieces = [self.best], list[tuple[_End, _End]]()
        # A search crawls along a curved function's level if the spring is too stiff.
        self.shortest = step * (1e-3 if problem.quantities.picks[place].any() else 0.03)
        self.path: list[Point] = []  # the walks' accepted points
        self.limits, self.edges = _limits(problem, place), dict[int, Point]()

    def value(self, point: Point) -> float:
        """The quantity at a point."""
        return float(point.values[self.place])

    def excess(self, point: Point) -> float:
        """How far the test is past rejecting, on a scale that is about linear in the quantity."""
        if math.isinf(point.criterion):
            return math.inf
        above, room = point.criterion - self.best.criterion, _room(self.cutoff, point, self.best)
        return math.sqrt(max(above, 0.0)) - math.copysign(math.sqrt(abs(room)), room)

    def extend(self) -> bool:
        """Walk from every known point that lies in no piece, and say whether any did."""
        extended = False
        while (seed := self._uncovered()) is not None and len(self.tried) < MOST_TRIED:
            ends, extended = (self._end(seed, -1), self._end(seed, 1)), True
            self._join(*ends)
            for side, end in zip((-1, 1), ends, strict=True):
                self._look_beyond(end, side, abs(end.value - self.value(seed)))
        if seed is not None:  # a ragged criterion, whose hull must do
            values = [self.value(point) for point in self.known if self.excess(point) < 0]
            self._join(_End(min(values), False), _End(max(values), False))
        return extended

    def find_gaps(self) -> None:
        """A walk may step over a gap. So climb each hump along it, and cut where that rejects."""
        path = sorted({self.value(point): point for point in self.path}.values(), key=self.value)
        room = max(_room(self.cutoff, self.best, self.best), self.cutoff.unit)
        heights = [point.criterion / room for point in path]
        for k in range(1, len(path) - 1):
            hump = heights[k] - max(min(heights[:k]), min(heights[k + 1 :])) > HUMP
            if hump and heights[k] >= max(heights[k - 1], heights[k + 1]):
                self._climb(*path[k - 1 : k + 2])

    def _climb(self, left: Point, top: Point, right: Point) -> None:
        for _ in range(MOST_CLIMBS):
            far = max(left, right, key=lambda point: abs(self.value(point) - self.value(top)))
            target = (self.value(far) + self.value(top)) / 2
            if not self._covers(point := self._toward(target, top)):
                return
            if self.excess(point) > CLOSE:
                starts = (self.problem.revived(far), *self.starts)
                again = (
                    self._probe(target, start, abs(target - self.value(top))) for start in starts
                )
                if not any(self.excess(each) <= CLOSE for each in again):
                    self._cut(point, *sorted((top, far), key=self.value))
                return
            rise = self.excess(top) - min(self.excess(left), self.excess(right))
            four = sorted((left, top, right, point), key=self.value)
            k = 1 + (self.excess(four[2]) > self.excess(four[1]))
            if abs(self.excess(point) - self.excess(top)) < rise / 4 < -self.excess(top) / 8:
                return  # a broad, low hump
            left, top, right = four[k - 1 : k + 2]

    def _cut(self, rejected: Point, left: Point, right: Point) -> None:
        value = self.value(rejected)
        (below, first), (above, second) = (self._cross(x, value, rejected) for x in (left, right))
        for k, (low, high) in enumerate(self.pieces):
            if None not in (first, second) and low.value < value < high.value:
                ends = _End(self.value(below), bool(first)), _End(self.value(above), bool(second))
                self.pieces[k : k + 1] = (low, ends[0]), (ends[1], high)
                return

    def profile(self) -> Profile:
        """What was found."""
        base, unit, critical = self.cutoff
        # A rejection inside a piece was a missed optimum.
        valid = (p for p in self.tried if self.excess(p) < 5 * CLOSE or not self._covers(p))
        rows = [
            (self.value(p), (p.criterion - base) / unit, critical(p))
            for p in valid
            if math.isfinite(p.criterion)
        ]
        pieces = np.array([[low.value, high.value] for low, high in self.pieces]).reshape(-1, 2)
        sure = all(end.sure for piece in self.pieces for end in piece)
        return Profile(self.value(self.best), pieces, np.array(sorted(rows)).reshape(-1, 3), sure)

    def _covers(self, point: Point) -> bool:
        value, margin = self.value(point), 0.02 * self.step
        return any(low.value - margin <= value <= high.value + margin for low, high in self.pieces)

    def _uncovered(self) -> Point | None:
        outside = (point for point in self.known if not self._covers(point))
        return min((p for p in outside if self.excess(p) <= 0), key=_criterion, default=None)

    def _join(self, low: _End, high: _End) -> None:
        apart, margin = [], 0.02 * self.step
        for piece in self.pieces:
            if piece[0].value > high.value + margin or piece[1].value < low.value - margin:
                apart.append(piece)
            else:
                low, high = min(low, piece[0]), max(high, piece[1])
        self.pieces = sorted([*apart, (low, high)])

    def _probe(self, target: float, start: np.ndarray, distance: float) -> Point:
        spring = float(np.clip(target, *self.limits)), SLACK * max(distance, self.shortest)
        point = self.problem.lowest(start, {self.place: spring}, STEPS)
        self.tried.append(point)
        self.known.append(point)
        return point

    def _toward(self, target: float, point: Point) -> Point:
        return self._probe(target, self.problem.revived(point), abs(target - self.value(point)))

    def _end(self, inside: Point, side: int) -> _End:
        """The first end on this side that no other start gets past."""
        for _ in range(MOST_RESTARTS):
            end, last = self._walk(inside, side)
            if last is None or end.value in self.limits:
                return end
            half = max(abs(end.value - self.value(inside)), 0.1 * self.step)
            target = end.value + side * 0.03 * half
            others = (self._probe(target, start, min(half, self.step)) for start in self.starts)
            further = (p for p in others if side * (self.value(p) - end.value) > 0.01 * half)
            if (found := next((p for p in further if self.excess(p) < 0), None)) is None:
                self.edges[side] = last
                return end
            inside = found
        return _End(self.value(inside), False)

    def _walk(self, inside: Point, side: int) -> tuple[_End, Point | None]:
        """An end, and the point there unless it is infinite or another piece's."""
        centre, reach = self.value(self.best), self.step * max(-self.excess(inside), 0.1)
        for _ in range(MOST_PROBES):
            here = self.value(inside)
            self.path.append(inside)
            if self._covers(inside):
                return _End(here, True), None
            if side * (here - centre) > FAR * (abs(centre) + self.step):
                return _End(self.limits[side > 0], True), None
            point = self._toward(here + side * reach, inside)
            if self.excess(point) > CLOSE:
                point, sure = self._cross(
                    inside, float(np.clip(here + side * reach, *self.limits)), point
                )
                if sure is not None:
                    return _End(self.value(point), sure), point
            moved, rise = (
                side * (self.value(point) - here),
                self.excess(point) - self.excess(inside),
            )
            limit = self.limits[side > 0]
            if abs(self.value(point) - limit) < 1e-3 * self.step:
                return _End(limit, True), point
            stuck = moved < 1e-3 * reach and reach <= self.step  # at the end of a function's range
            if abs(self.excess(point)) <= CLOSE or stuck:
                return _End(self.value(point), point.settled), point
            left = -self.excess(point) * moved / rise if min(rise, moved) > 0 else math.inf
            # A spring that fell short was too weak, and a nearer target stiffens it.
            inside, reach = point, min(left, GROWTH * moved if moved > reach / 2 else reach / 10)
        return _End(self.value(inside), False), inside

    def _cross(self, inside: Point, value: float, outside: Point) -> tuple[Point, bool | None]:
        """The end between two points, and whether it is sure; or else a point that passed it."""
        value = self.value(outside) if math.isfinite(outside.criterion) else value
        streak, span, last = 0, abs(value - self.value(inside)), (inside, outside)
        for _ in range(MOST_PROBES // 2):
            here = self.value(inside)
            scale = min(max(span, abs(here - self.value(self.best))), self.step)
            closed = abs(value - here) < 3e-3 * scale
            if closed or streak > 2:  # the rejection came from further away, and may not hold
                outside, streak = self._toward(value, inside), 0
                if self.excess(outside) <= CLOSE:
                    return outside, None
                if closed:
                    return inside, outside.settled
            share = (self._secant(*last) - here) / (value - here)
            target = here + (share if 0.001 < share < 0.999 else 0.5) * (value - here)
            point = self._toward(target, inside)
            if abs(self.excess(point)) <= CLOSE and point.settled:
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

    def _look_beyond(self, end: _End, side: int, half: float) -> None:
        if (point := self.edges.pop(side, None)) is None:
            return
        for distance in BEYOND:
            point = self._toward(end.value + side * distance * max(half, self.step), point)
            if not 0 < self.excess(point) < WALL:
                return


def _room(cutoff: Cutoff, point: Point, best: Point) -> float:
    """How far the criterion may lie above its least value at this point."""
    return cutoff.base + cutoff.unit * cutoff.critical(point) - best.criterion


def _limits(problem: Problem, place: int) -> tuple[float, float]:
    """A parameter's bounds."""
    unknowns, pick = problem.owner.unknowns(), problem.quantities.picks[place]
    if not pick.any():
        return -math.inf, math.inf
    k, box = pick.argmax(), unknowns.box
    low, high = (-math.inf, math.inf) if box is None else (box.low[k], box.high[k])
    return max(low, 0.0) if unknowns.deviations[k] else low, high


def region(walkers: Sequence[Walker], cutoff: Cutoff, advance: Callable[[], None]) -> Region:
    """The joint test on a grid around both sets. Each point starts from its best neighbour."""
    problem, best, axes = walkers[0].problem, walkers[0].best, []
    for walker in walkers:
        centre = walker.value(best)
        ends = np.array([walker.pieces[0][0].value, walker.pieces[-1][1].value]) - centre
        ends = np.where(np.isinf(ends), np.sign(ends) * 20 * walker.step, ends)
        ends += np.array([-0.25, 0.25]) * max(np.ptp(ends), walker.step)
        low, high = np.clip(centre + ends, *walker.limits)
        axes.append(np.linspace(low, high, SIDE))
    grid, spacing = (
        np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1),
        np.ptp(axes, axis=1) / SIDE,
    )
    points = [point for point in walkers[0].known if math.isfinite(point.criterion)]
    excess = np.zeros((SIDE, SIDE))
    order = np.argsort(np.linalg.norm((grid - best.values) / spacing, axis=-1), axis=None)
    for cell in zip(*np.unravel_index(order, excess.shape), strict=True):
        apart = np.linalg.norm(
            (np.array([p.values for p in points]) - grid[cell]) / spacing, axis=1
        )
        start = min((points[k] for k in np.flatnonzero(apart <= apart.min() + 1)), key=_criterion)
        springs = dict(enumerate(zip(grid[cell], 0.01 * spacing, strict=True)))
        point = problem.lowest(problem.revived(start), springs, STEPS)
        if math.isfinite(point.criterion) and np.all(
            np.abs(point.values - grid[cell]) < spacing / 2
        ):
            points.append(point)
            excess[cell] = (
                point.criterion - best.criterion - _room(cutoff, point, best)
            ) / cutoff.unit
        else:
            excess[cell] = np.nan
        advance()
    return Region(axes[0], axes[1], excess)
