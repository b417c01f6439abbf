"""The values of a quantity at which some point is not rejected.

From every such point that it knows, the search walks outward along the profile until the test
rejects. A rejection may be a missed optimum, so it tries each end again from other starts, and then
looks beyond it for further pieces. An acceptance needs no such care.
"""

import math
from collections.abc import Sequence

import numpy as np

from diffgames.inference.intervals.held import Point, Start, by_criterion
from diffgames.inference.intervals.line import Line
from diffgames.inference.intervals.pieces import End, Pieces
from diffgames.results.intervals import Profile

GROWTH = 3.0  # of the distance, from one probe of a walk to the next
MOST_PROBES, MOST_RESTARTS, MOST_TRIED = 60, 4, 200  # in a walk, at an end, and for a quantity
FAR = 100.0  # an end is infinite past so many times the best value's size and the first step
BEYOND = (0.3, 2.0, 10.0)  # where to look past an end, in half widths
WALL = 10.0  # an excess behind which only another start could find a piece


class Walker:
    """The search for one quantity's set."""

    def __init__(self, line: Line, starts: Sequence[Start], threads: int = 1) -> None:
        self.threads = threads
        self.line, self.starts, self.pieces = line, starts, Pieces(0.02 * line.step)
        self.path: list[Point] = []  # the walks' accepted points
        self.edges: dict[int, Point] = {}  # on each side, an end that it has yet to look beyond

    def covers(self, point: Point) -> bool:
        """Whether the quantity at this point is in a piece."""
        return self.pieces.covers(self.line.value(point))

    def extend(self) -> bool:
        """Walk from every known point that lies in no piece, and say whether any did."""
        line, extended = self.line, False
        while (seed := self._uncovered()) is not None and len(line.tried) < MOST_TRIED:
            ends, extended = (self._end(seed, -1), self._end(seed, 1)), True
            self.pieces.join(*ends)
            for side, end in zip((-1, 1), ends, strict=True):
                self._look_beyond(end, side, abs(end.value - line.value(seed)))
        if seed is not None:  # a ragged criterion, whose hull must do
            values = [line.value(point) for point in line.known if line.excess(point) < 0]
            self.pieces.join(End(min(values), False), End(max(values), False))
        return extended

    def profile(self) -> Profile:
        """What was found."""
        line, (base, unit, critical, close) = self.line, self.line.cutoff
        # A rejection inside a piece was a missed optimum.
        valid = (p for p in line.tried if line.excess(p) < 5 * close or not self.covers(p))
        rows = [
            (line.value(p), (p.criterion - base) / unit, critical(p))
            for p in valid
            if math.isfinite(p.criterion)
        ]
        curve = np.array(sorted(rows)).reshape(-1, 3)
        return Profile(line.value(line.best), self.pieces.as_array(), curve, self.pieces.are_sure())

    def _uncovered(self) -> Point | None:
        outside = (point for point in self.line.known if not self.covers(point))
        return min((p for p in outside if self.line.excess(p) <= 0), key=by_criterion, default=None)

    def _end(self, inside: Point, side: int) -> End:
        """The first end on this side that no other start gets past."""
        line = self.line
        for _ in range(MOST_RESTARTS):
            end, last = self._walk(inside, side)
            if last is None or end.value in line.limits:
                return end
            half = max(abs(end.value - line.value(inside)), 0.1 * line.step)
            target = end.value + side * 0.03 * half
            others = line.probes(target, self.starts, min(half, line.step), self.threads)
            further = (p for p in others if side * (line.value(p) - end.value) > 0.01 * half)
            if (found := next((p for p in further if line.excess(p) < 0), None)) is None:
                self.edges[side] = last
                return end
            inside = found
        return End(line.value(inside), False)

    def _walk(self, inside: Point, side: int) -> tuple[End, Point | None]:
        """An end, and the point there unless it is infinite or another piece's."""
        line, limit = self.line, self.line.limits[side > 0]
        centre, reach = line.value(line.best), line.step * max(-line.excess(inside), 0.1)
        for _ in range(MOST_PROBES):
            here = line.value(inside)
            self.path.append(inside)
            if self.covers(inside):
                return End(here, True), None
            if side * (here - centre) > FAR * (abs(centre) + line.step):
                return End(limit, True), None
            point = line.toward(here + side * reach, inside)
            if line.rejects(point):
                target = float(np.clip(here + side * reach, *line.limits))
                point, sure = line.cross(inside, target, point)
                if sure is not None:
                    return End(line.value(point), sure), point
            moved = side * (line.value(point) - here)
            rise = line.excess(point) - line.excess(inside)
            if abs(line.value(point) - limit) < 1e-3 * line.step:
                return End(limit, True), point
            stuck = moved < 1e-3 * reach and reach <= line.step  # at the end of a function's range
            if line.is_end(point) or stuck:
                return End(line.value(point), point.settled), point
            left = -line.excess(point) * moved / rise if min(rise, moved) > 0 else math.inf
            # A spring that fell short was too weak, and a nearer target stiffens it.
            inside, reach = point, min(left, GROWTH * moved if moved > reach / 2 else reach / 10)
        return End(line.value(inside), False), inside

    def _look_beyond(self, end: End, side: int, half: float) -> None:
        if (point := self.edges.pop(side, None)) is None:
            return
        for distance in BEYOND:
            point = self.line.toward(end.value + side * distance * max(half, self.line.step), point)
            if not 0 < self.line.excess(point) < WALL:
                return
