"""A walk may step over a gap in a set. So climb each hump along it, and cut where that rejects."""

from diffgames.inference.intervals.held import Point
from diffgames.inference.intervals.pieces import End
from diffgames.inference.intervals.walk import Walker

HUMP, MOST_CLIMBS = 0.01, 8  # a hump's least share of the way to rejection, and probes for it


def find(walker: Walker) -> None:
    """Cut the walker's pieces at every gap that a hump on its path leads to."""
    line = walker.line
    path = sorted({line.value(point): point for point in walker.path}.values(), key=line.value)
    room = max(line.cutoff.room(line.best, line.best), line.cutoff.unit)
    heights = [point.criterion / room for point in path]
    for k in range(1, len(path) - 1):
        hump = heights[k] - max(min(heights[:k]), min(heights[k + 1 :])) > HUMP
        if hump and heights[k] >= max(heights[k - 1], heights[k + 1]):
            _climb(walker, *path[k - 1 : k + 2])


def _climb(walker: Walker, left: Point, top: Point, right: Point) -> None:
    line, value, excess = walker.line, walker.line.value, walker.line.excess
    for _ in range(MOST_CLIMBS):
        far = max(left, right, key=lambda point: abs(value(point) - value(top)))
        target = (value(far) + value(top)) / 2
        if not walker.covers(point := line.toward(target, top)):
            return
        if line.rejects(point):
            starts, distance = (line.problem.revived(far), *walker.starts), abs(target - value(top))
            if all(line.rejects(line.probe(target, start, distance)) for start in starts):
                _cut(walker, point, *sorted((top, far), key=value))
            return
        rise = excess(top) - min(excess(left), excess(right))
        four = sorted((left, top, right, point), key=value)
        k = 1 + (excess(four[2]) > excess(four[1]))
        if abs(excess(point) - excess(top)) < rise / 4 < -excess(top) / 8:
            return  # a broad, low hump
        left, top, right = four[k - 1 : k + 2]


def _cut(walker: Walker, rejected: Point, left: Point, right: Point) -> None:
    line, value = walker.line, walker.line.value(rejected)
    (below, first), (above, second) = (line.cross(x, value, rejected) for x in (left, right))
    if first is not None and second is not None:
        walker.pieces.cut(value, End(line.value(below), first), End(line.value(above), second))
