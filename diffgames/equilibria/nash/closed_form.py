"""The mixed equilibria of two or three agents: two mixers give ratios, and three a quadratic."""

import itertools

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from diffgames.equilibria.nash import cube
from diffgames.equilibria.nash.batches import Listed, every, least, most, some, tie

Line = tuple[Array, Array]  # a linear function's values at 0 and at 1
Point = list[Float[Array, " games"]]


def _root(line: Line) -> Array:
    return line[0] / (line[0] - line[1])


def _at(line: Line, where: Array) -> Array:
    return line[0] + where * (line[1] - line[0])


def _steepness(line: Line) -> Array:
    return jnp.abs(line[1] - line[0])


def _steeper(first: Line, second: Line) -> Line:
    keep = _steepness(first) >= _steepness(second)
    return jnp.where(keep, first[0], second[0]), jnp.where(keep, first[1], second[1])


def _two_mixers(gains: cube.Gains) -> list[Point]:
    """Each pair's mixture, for each action of the third agent."""
    if len(gains) == 2:
        return [[_root((gains[1, 0], gains[1, 1])), _root((gains[0, 0], gains[0, 1]))]]
    table, points = gains.reshape(3, 2, 2, -1), []
    for still, action in itertools.product(range(3), range(2)):
        point = [jnp.full_like(gains[0, 0], action)] * 3
        for mixer, rival in itertools.permutations({0, 1, 2} - {still}):
            ends = table[rival, action] if still < mixer else table[rival, :, action]
            point[mixer] = _root((ends[0], ends[1]))
        points.append(point)
    return points


def _three_mixers(gains: cube.Gains) -> tuple[list[Point], Bool[Array, " games"]]:
    """Both solutions (x, y, z) of the three indifferences, and whether they are singular."""
    of_yz, of_xz, of_xy = gains.reshape(3, 2, 2, -1)

    def eliminated(s: int, t: int) -> Array:
        # The third gain, at the x and y that zero the other two, times their denominators.
        x, y = (-of_xz[1, s], of_xz[0, s]), (-of_yz[1, t], of_yz[0, t])
        out, acts = (of_xy[i, 0] * y[0] + of_xy[i, 1] * y[1] for i in (0, 1))
        return x[0] * out + x[1] * acts

    # The quadratic is low (1 - z)^2 + 2 middle z (1 - z) + high z^2.
    low, high = eliminated(0, 0), eliminated(1, 1)
    middle = (eliminated(0, 1) + eliminated(1, 0)) / 2
    discriminant = middle**2 - low * high
    pivot = -(middle + jnp.where(middle < 0, -1.0, 1.0) * jnp.sqrt(jnp.maximum(discriminant, 0.0)))
    points = []
    for z in (pivot / (pivot + high), low / (low + pivot)):
        in_x = _at((of_xz[0, 0], of_xz[0, 1]), z), _at((of_xz[1, 0], of_xz[1, 1]), z)
        in_y = _at((of_yz[0, 0], of_yz[0, 1]), z), _at((of_yz[1, 0], of_yz[1, 1]), z)
        # A gain may not depend on its unknown at this z. The third gain then stands in for it.
        x, y = _root(in_x), _root(in_y)
        given_y = _at((of_xy[0, 0], of_xy[0, 1]), y), _at((of_xy[1, 0], of_xy[1, 1]), y)
        given_x = _at((of_xy[0, 0], of_xy[1, 0]), x), _at((of_xy[0, 1], of_xy[1, 1]), x)
        x_first = _steepness(in_x) >= _steepness(in_y)
        x = jnp.where(x_first, x, _root(_steeper(in_x, given_y)))
        y = jnp.where(x_first, _root(_steeper(in_y, given_x)), y)
        points.append([x, y, z])
    terms, small = jnp.stack([low, middle, high]), tie(gains) / 100
    double = jnp.abs(discriminant) <= small * (most(jnp.abs(terms)) + small)
    return points, double & (least(terms) <= small) & (most(terms) >= -small)


def roots(gains: cube.Gains) -> Listed:
    """The points at which two or three mixers are indifferent."""
    faces = cube.open_faces(gains)
    mixers = (cube.grid(3, len(gains)) == cube.MIXES).sum(1)
    # A lone mixer is indifferent only by a tie, and then along a whole edge.
    doubt, points = some(faces[mixers == 1]), _two_mixers(gains)
    if len(gains) == 3:
        interior, singular = _three_mixers(gains)
        doubt, points = doubt | (singular & faces[-1]), points + interior
    stacked = jnp.stack([jnp.stack(point) for point in points])
    inside = jnp.abs(jnp.swapaxes(stacked, 0, 1) - 0.5) <= 0.5 + tie(gains)
    return Listed(stacked, every(inside), doubt)
