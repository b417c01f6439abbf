"""The mixed equilibria of four to six agents, by shrinking and halving boxes (Krawczyk, 1969).

A multilinear function has its extremes over a box at the corners. That holds for the gains, and
for Newton's map with a fixed Jacobian, whose range holds every root in the box. So a box is
discarded only when it has no equilibrium. The games of a block share one stack of boxes, and an
easy game never waits for a hard one.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from diffgames.equilibria.nash import batches, cube
from diffgames.equilibria.nash.batches import Listed, every, least, most, some, tie, total

AT_ONCE = 128
BUDGET = {4: 2_000, 5: 8_000, 6: 40_000}  # boxes for one face, which only a continuum uses up

Corner = Float[Array, "agents boxes"]


class _Verdict(NamedTuple):
    """A box's smaller self. It is solved, stuck, still open, or none of these and so empty."""

    low: Corner
    high: Corner
    root: Corner
    solved: Bool[Array, " boxes"]
    stuck: Bool[Array, " boxes"]
    open: Bool[Array, " boxes"]


def _on_corners(gains: cube.Gains, low: Corner, high: Corner) -> cube.Gains:
    """The gains at the corners of each box, in place of those of the cube."""
    agents, _, boxes = gains.shape
    ends = jnp.stack([low, high], axis=1)
    for done, other in enumerate(cube.others(agents).T):
        gains = gains.reshape(agents, 2**done, 2, -1, boxes)
        at_zero, at_one = gains[:, :, :1], gains[:, :, 1:]
        gains = at_zero + ends[other][:, None, :, None] * (at_one - at_zero)
    return gains.reshape(agents, -1, boxes)


def _inverse(matrix: Float[Array, "size size boxes"]) -> Float[Array, "size size boxes"]:
    """Gauss-Jordan elimination; 0 for a singular matrix, which shrinks nothing."""
    size = len(matrix)
    identity = jnp.broadcast_to(np.eye(size, dtype=matrix.dtype)[:, :, None], matrix.shape)
    numbers = np.arange(size)[:, None]

    def eliminate(k: Array, rows: Array) -> Array:
        # Adding up the remaining rows, with signs, makes a large pivot without a search.
        signs = jnp.where(numbers >= k, jnp.where(rows[:, 0] < 0, -1.0, 1.0), 0.0)
        pivot = total(signs[:, None] * rows) / total(signs * rows[:, 0])[None]
        rows = jnp.where((numbers == k)[:, None], pivot[None], rows - rows[:, :1] * pivot[None])
        return rows[:, np.roll(np.arange(2 * size), -1)]

    rows = jax.lax.fori_loop(0, size, eliminate, jnp.concatenate([matrix, identity], axis=1))
    return jnp.where(jnp.isfinite(rows[:, :size]), rows[:, :size], 0.0)


def _examine(
    gains: cube.Gains, face: Int[Array, "agents boxes"], low: Corner, high: Corner
) -> _Verdict:
    agents, small, mixes = len(gains), tie(gains), face == cube.MIXES
    eps = float(jnp.finfo(gains.dtype).eps)
    margin, tiny = (1e-8, 2e-6) if eps < 1e-10 else (5e-5, 3e-3)
    values = _on_corners(gains, low, high)
    smallest, largest = least(jnp.swapaxes(values, 0, 1)), most(jnp.swapaxes(values, 0, 1))
    possible = every(((smallest <= small) | (face == 1)) & ((largest >= -small) | (face == 0)))
    flat = some(mixes & (smallest >= -small) & (largest <= small))

    # In the box's own units the corners are at -1 and 1. Who does not mix solves "0 = position".
    signs = (2 * cube.grid(2, agents) - 1).astype(gains.dtype)[:, :, None]
    values = values[np.arange(agents)[None], cube.seen_by_agents(2, agents).T]
    equations = jnp.where(mixes[None], values, signs)
    inverse = _inverse(jnp.tensordot(signs[:, :, 0].T / len(signs), equations, 1).swapaxes(0, 1))
    steps: Any = sum(inverse[None, :, k] * equations[:, None, k] for k in range(agents))
    rounding = 32 * eps * total(jnp.swapaxes(jnp.abs(inverse), 0, 1))
    bottom, top = least(signs - steps) - rounding, most(signs - steps) + rounding
    possible &= every((least(steps) <= rounding) & (most(steps) >= -rounding))

    centre, radius = (low + high) / 2, (high - low) / 2
    width = 2 * most(radius)
    # So narrow a range makes Newton's map a contraction, and the box has at most one root.
    solved = possible & (width < tiny) & every(top - bottom < 1 / agents)
    stuck = possible & ~solved & (flat | (width < 8 * margin))
    return _Verdict(
        jnp.maximum(low, centre + radius * bottom - margin),
        jnp.minimum(high, centre + radius * top + margin),
        centre - radius * total(steps) / len(signs),
        solved,
        stuck,
        possible & ~solved & ~stuck,
    )


class _Search(NamedTuple):
    tasks: Int[Array, " room"]  # a face and a game, as face * games + game
    boxes: Float[Array, "room 2*agents"]
    height: Int[Array, ""]
    spent: Int[Array, " tasks"]
    roots: Float[Array, "games slots agents"]
    n_roots: Int[Array, " games"]
    doubt: Bool[Array, " games"]


def roots(gains: cube.Gains, slots: int) -> Listed:
    """The points of open faces at which the mixers are indifferent, in a fixed order."""
    agents, _, games = gains.shape
    faces = cube.grid(3, agents)
    faces = faces.astype(np.int32)[mixed := (faces == cube.MIXES).any(1)]
    waiting = cube.open_faces(gains)[mixed].ravel()
    width, budget = min(AT_ONCE, 32 * games), BUDGET[agents]
    room = len(waiting) + 32 * agents * width
    by_game, lanes = jnp.moveaxis(gains, -1, 0), np.arange(width, dtype=np.int32)

    def top(search: _Search) -> tuple[_Search, tuple[Array, ...]]:
        # Read at the end of a step, or XLA would copy the stack to keep it readable.
        base = jnp.maximum(search.height - width, 0)
        tasks = jax.lax.dynamic_slice_in_dim(search.tasks, base, width)
        live = (base + lanes < search.height) & (search.spent[tasks] < budget)
        ends = jax.lax.dynamic_slice_in_dim(search.boxes, base, width).T
        return search, (base, tasks, live, ends, jnp.moveaxis(by_game[tasks % games], 0, -1))

    def advance(state: tuple[_Search, tuple[Array, ...]]) -> tuple[_Search, tuple[Array, ...]]:
        search, (base, tasks, live, ends, own) = state
        game, face = tasks % games, jnp.asarray(faces)[tasks // games].T
        low, high = jnp.split(ends, 2)
        # The branch also stops XLA from computing the verdict afresh for each of its uses.
        nothing = _Verdict(low, high, low, live, live, live)
        box = jax.lax.cond(live.any(), lambda: _examine(own, face, low, high), lambda: nothing)

        solved = live & box.solved
        rivals = solved[:, None] & (game[:, None] == game[None]) & (lanes[:, None] < lanes[None])
        place = jnp.where(solved, search.n_roots[game] + total(rivals.astype(jnp.int32)), slots)

        halved, halves = _halves(box, high - low)
        has_room = base + 3 * width <= room
        going = live & box.open & has_room
        kept = jnp.stack([going, going & halved], axis=1).ravel()
        order = jnp.minimum(batches.first_found(kept[:, None], 2 * width)[:, 0], 2 * width - 1)
        children = halves[order]

        given_up = live & (box.stuck | (box.open & ~has_room))
        return top(
            _Search(
                jax.lax.dynamic_update_slice_in_dim(search.tasks, tasks[order // 2], base, 0),
                jax.lax.dynamic_update_slice_in_dim(search.boxes, children, base, 0),
                base + kept.sum(dtype=jnp.int32),
                search.spent.at[tasks].add(live.astype(jnp.int32)),
                search.roots.at[game, place].set(box.root.T, mode="drop"),
                search.n_roots.at[game].add(solved.astype(jnp.int32)),
                search.doubt.at[game].max(given_up),
            )
        )

    first = _first_search(faces, waiting, room, slots, gains.dtype)
    last, _ = jax.lax.while_loop(lambda state: state[0].height > 0, advance, top(first))
    doubt = last.doubt | (last.n_roots > slots) | some(last.spent.reshape(-1, games) >= budget)
    found = last.n_roots[None] > np.arange(slots)[:, None]
    return Listed(_in_order(jnp.moveaxis(last.roots, 0, -1), found), found, doubt)


def _first_search(
    faces: np.ndarray, waiting: Array, room: int, slots: int, dtype: np.dtype
) -> _Search:
    """A stack with one box for each face that is `waiting` in each game."""
    games, spare = len(waiting) // len(faces), room - len(waiting)
    tasks = jnp.nonzero(waiting, size=len(waiting))[0].astype(jnp.int32)
    whole = np.concatenate([faces == 1, faces > 0], axis=1).astype(dtype)
    return _Search(
        tasks=jnp.pad(tasks, (0, spare)),
        boxes=jnp.pad(jnp.asarray(whole)[tasks // games], ((0, spare), (0, 0))),
        height=waiting.sum(dtype=jnp.int32),
        spent=jnp.zeros(len(waiting), jnp.int32),
        roots=jnp.zeros((games, slots, faces.shape[1]), dtype),
        n_roots=jnp.zeros(games, jnp.int32),
        doubt=jnp.zeros(games, bool),
    )


def _halves(box: _Verdict, before: Corner) -> tuple[Array, Float[Array, "2*boxes 2*agents"]]:
    """Which boxes did not shrink enough from these sides, and each cut across its longest side."""
    sides, middle = box.high - box.low, (box.low + box.high) / 2
    halved = most(sides) > 0.7 * most(before)
    cut = halved[None] & (np.arange(len(sides))[:, None] == jnp.argmax(sides, axis=0)[None])
    lower = jnp.concatenate([box.low, jnp.where(cut, middle, box.high)])
    upper = jnp.concatenate([jnp.where(cut, middle, box.low), box.high])
    return halved, jnp.stack([lower.T, upper.T], axis=1).reshape(2 * len(halved), -1)


def _in_order(
    points: Float[Array, "slots agents games"], found: Bool[Array, "slots games"]
) -> Float[Array, "slots agents games"]:
    """The points in an order that does not depend on the other games in the block."""
    mixture = np.exp(-np.arange(points.shape[1]))[:, None, None]
    keys = jnp.where(found, total(jnp.swapaxes(points, 0, 1) * mixture), jnp.inf)
    slots = np.arange(len(keys), dtype=np.int8)[:, None, None]
    before = (keys[:, None] < keys[None]) | (
        (keys[:, None] == keys[None]) & (slots < slots[:, 0][None])
    )
    ranks = total(before.astype(jnp.int8))
    order = total(jnp.where(ranks[:, None] == slots[:, 0][None], slots, 0))
    return jnp.take_along_axis(points, order[:, None], axis=0)
