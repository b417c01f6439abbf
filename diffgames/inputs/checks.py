"""Checks on arrays. Values are checked where they can be read, and shapes always."""

import collections
import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from diffgames.inputs import limits
from diffgames.inputs.errors import DataError, is_concrete, quoted, require_known, warn
from diffgames.inputs.options import as_names, require_count

RESERVED = ("rivals", "market_effect")
_MANY_LEVELS = 12  # past this, a message counts terms and does not list them

# Concrete input stays in NumPy, where each small operation costs no compilation.
AnyArray = np.ndarray | jax.Array


def shareable_zeros(*shape: int) -> Float[np.ndarray, "..."]:
    """Zeros that JAX takes without a copy, as they start at a multiple of 64 bytes."""
    memory = np.zeros(math.prod(shape) + 8)
    return memory[-memory.ctypes.data % 64 // 8 :][: len(memory) - 8].reshape(shape)


def masked(present: AnyArray, values: AnyArray) -> AnyArray:
    """The values with 0 where they are not present, in an array that nobody else will change."""
    owner = getattr(values, "base", None)
    frozen = isinstance(owner, np.ndarray) and owner.flags.owndata and not owner.flags.writeable
    if frozen and is_concrete(present) and len(present) == 1:
        absent = np.argwhere(~np.asarray(present[0]))
        if not any(values[:, i, k].any() for i, k in absent):
            return values
    return (np if is_concrete(present, values) else jnp).where(present, values, 0.0)


def floats(what: str, values: object, shape: tuple[int, ...] | None = None) -> AnyArray:
    """The values as floats, of the given shape."""
    try:
        array = np.asarray(values, float) if is_concrete(values) else jnp.asarray(values, float)
    except (TypeError, ValueError) as error:
        raise DataError(f"{what} must be an array of numbers ({error}).") from None
    if shape is not None and array.shape != shape:
        raise DataError(f"{what} must have shape {list(shape)}, not {list(array.shape)}.")
    return array


def labels(what: str, names: Sequence[str] | None, size: int, stem: str) -> tuple[str, ...]:
    """Distinct names for an axis, numbered from 1 when none are given."""
    names = tuple(f"{stem}{i + 1}" for i in range(size)) if names is None else as_names(names)
    if len(names) != size:
        raise DataError(f"The arrays have {size} {what}, but {len(names)} names. Give one each.")
    if repeated := sorted({name for name in names if names.count(name) > 1}):
        raise DataError(f"The {what} repeat {quoted(repeated)}. Give each its own name.")
    return names


def no_collisions(players: Sequence[str], terms: Sequence[str]) -> None:
    """Refuse too many names, and names that a parameter would share."""
    limits.require_within("players", len(players), limits.PLAYERS, "Pool the small ones.")
    limits.require_within("terms", len(terms), limits.TERMS, "Drop some, or pool categories.")
    taken = {f"{player}.{term}" for player in players for term in (*terms, "rivals")} | {*RESERVED}
    stems = ("rivals:", "rivals[", "selection.", "order[")
    clashes = [name for name in players if name in (*RESERVED, "selection")]
    clashes += [name for name in terms if name in taken or name.startswith(stems)]
    if clashes:
        raise DataError(
            f"The name {clashes[0]!r} belongs to a parameter, so no column or player can have it. "
            "Rename it in your table."
        )


def actions(
    values: object, available: AnyArray, players: Sequence[str], n_actions: int | None
) -> tuple[AnyArray, int]:
    """Actions as integers, and how many there are to choose from."""
    array = floats("actions", values, available.shape)
    if n_actions is not None:
        require_count("n_actions", n_actions, 2)
    if not is_concrete(array):
        # Compiled code cannot raise, so -1 marks a bad action and the fit reports it.
        size = n_actions or 2
        valid = (array >= 0) & (array < size) & (array == jnp.round(array))
        return jnp.where(available, jnp.where(valid, array, -1), 0).astype(jnp.int32), size
    if is_concrete(available) and not available.all():
        if np.any(acts := ~np.asarray(available) & (np.nan_to_num(array) != 0)):
            row, column = np.argwhere(acts)[0]
            raise DataError(
                f"{players[column]} acts in market {row + 1}, where it is marked as unable to. "
                "Correct the action or the mark."
            )
        array = np.where(available, array, 0.0)
    top = n_actions or limits.COUNT
    in_range = array.min() >= 0 and array.max() < top
    if not (in_range and np.array_equal(whole := array.astype(np.int32), array)):
        row, column = np.argwhere(~((array >= 0) & (array < top) & (array == np.round(array))))[0]
        raise DataError(
            f"{players[column]}'s action is {array[row, column]:g} in market {row + 1}, but "
            f"actions must be 0, 1, ... and below {top}. Recode it; I({players[column]} > 0) on "
            "the left of a formula turns an amount into entry."
        )
    size = int(n_actions or max(2, whole.max() + 1))
    return whole if is_concrete(available) else jnp.where(available, whole, 0), size


def by_action(
    given: Mapping[str, Sequence[str]], terms: Sequence[str], n_actions: int
) -> tuple[tuple[str, tuple[str, ...]], ...]:
    """Terms that vary by action, each with its term for every action but 0."""
    found = tuple((stem, as_names(own)) for stem, own in given.items())
    for stem, own in found:
        require_known("term", own, terms)
        if len(set(own)) != n_actions - 1 or stem in terms:
            raise DataError(
                f"{stem!r} varies by action, so it needs a name that no other term has, and a term "
                f"for each of the {n_actions - 1} actions but 0. It has {quoted(own)}."
            )
    return found


def previous(array: AnyArray, players: Sequence[str], n_actions: int) -> AnyArray:
    """Last period's actions, checked as this period's are."""
    if is_concrete(array) and (wrong := ~np.isin(array, np.arange(n_actions))).any():
        row, player = np.argwhere(wrong)[0]
        raise DataError(
            f"{players[player]}'s previous action is {array[row, player]:g} in market {row + 1}, "
            f"but the actions are 0 to {n_actions - 1}. Code it as the action itself is coded."
        )
    return actions(array, np.ones(array.shape, bool), players, n_actions)[0]


def masses(what: str, values: object, n: int) -> AnyArray:
    """Weights or counts: 1 by default, finite, not negative and not all 0."""
    if values is None:
        return np.ones(n)
    array = floats(what, values, (n,))
    if is_concrete(array):
        if np.any(bad := ~(np.isfinite(array) & (array >= 0))):
            row = int(np.argmax(bad))
            raise DataError(
                f"The {what} must be finite and not negative, but market {row + 1} has "
                f"{array[row]:g}. Correct it or drop that market."
            )
        if not array.any():
            raise DataError(f"The {what} are all 0. Give some market a positive one.")
    return array


def counts(values: object, n: int) -> AnyArray:
    """Counts, with a warning if they cannot be numbers of markets."""
    array = masses("counts", values, n)
    given = values is not None and is_concrete(array)
    if given and np.any(np.abs(array - np.round(array)) > 1e-6 * np.maximum(array, 1)):
        warn(
            f"The counts are not whole numbers, and errors will be those of {array.sum():,.6g} "
            "markets, their sum. If they are shares or sampling weights, pass them as weights=."
        )
    return array


def codes(clusters: Any, n: int) -> AnyArray:
    """Cluster labels renumbered from 0, so that there are at most `n` in each of the ways."""
    if np.shape(clusters) == (n, 2):
        concrete = is_concrete(clusters)
        ways = (np if concrete else jnp).asarray(clusters).T
        return (np if concrete else jnp).stack([codes(way, n) for way in ways], axis=1)
    if np.shape(clusters) != (n,):
        raise DataError(
            f"clusters must have shape [{n}], or [{n}, 2] for two ways, not "
            f"{list(np.shape(clusters))}."
        )
    if is_concrete(clusters):
        return np.unique(np.asarray(clusters), return_inverse=True)[1].astype(np.int32)
    return jnp.unique(clusters, return_inverse=True, size=n)[1].astype(jnp.int32)


def periods(market: Any, period: Any, n: int) -> tuple[AnyArray, AnyArray]:
    """The rows' markets, numbered from 0, and their periods."""
    if np.shape(market) != (n,) or np.shape(period) != (n,):
        raise DataError(f"A panel needs both market= and period=, each of shape [{n}].")
    market, period = codes(market, n), floats("period", period, (n,))
    if is_concrete(market, period):
        if (period != np.round(period)).any():
            raise DataError(
                "period must hold whole numbers, which rise by 1 from each to the next."
            )
        if len(np.unique(np.column_stack([market, period]), axis=0)) < n:
            raise DataError(
                "Two rows have the same market and period. Keep one, or number them anew."
            )
    return market, period.astype(np.int32)


def same_for_all(
    values: Float[np.ndarray, "markets players columns"],
    available: Bool[np.ndarray, "markets players"],
    users: Bool[np.ndarray, "columns players"],
) -> list[bool]:
    """For each column, whether its value is the same for every player who has it."""
    same, everywhere = [], available.all()
    for k, own in enumerate(users):
        column = values[:, :, k]
        if everywhere:
            first, *others = np.flatnonzero(own)
            tried = (column[:100], column)  # most that differ do so at once
            same.append(all(np.array_equal(x[:, first], x[:, i]) for x in tried for i in others))
            continue
        has = available & own
        someone = np.take_along_axis(column, has.argmax(1)[:, None], 1)
        same.append(bool(((column == someone) | ~has).all()))
    return same


def full_rank(matrix: Float[np.ndarray, "rows columns"], names: Sequence[str], place: str) -> None:
    """Refuse columns of which one is a linear combination of others, and say which."""
    # Along a short axis NumPy reduces slowly, so each column goes alone.
    largest = np.array([np.abs(column).max(initial=0) for column in matrix.T])
    if not names or not np.isfinite(largest).all():
        return
    if len(matrix) < len(names) or len(matrix) == len(names) > 10 * _MANY_LEVELS:
        raise DataError(
            f"There are {len(names)} terms {place} and only {len(matrix)} rows. "
            + (_crowded(names) or "Use fewer terms.")
        )
    if not largest.all():
        name = names[int(np.argmin(largest))]
        raise DataError(f"{name!r} is 0 in every market {place}, so it has no effect. Remove it.")
    if not 1e-100 < largest.min() <= largest.max() < 1e100:  # their squares must be floats
        name = names[int(np.argmax(np.abs(np.log(largest))))]
        raise DataError(f"{name!r} is too large or too small to compute with {place}. Rescale it.")
    sizes = np.sqrt(np.diag(gram := matrix.T @ matrix))
    if np.linalg.eigvalsh(gram / np.outer(sizes, sizes))[0] > 1e-9:
        return
    triangle: Any = np.linalg.qr(matrix / sizes, mode="r")
    left, spread = np.abs(np.diag(triangle)), matrix.std(0) * len(matrix) ** 0.5 / sizes
    # The first threshold lets through no combination that is exact in a 32-bit column. The second
    # spares the square of a year, which is nearly all its mean but not a line in the year.
    dependent = (left < 3e-7) & (left < np.maximum(1e-5 * spread, 1e-13))
    if not dependent.any():
        return
    last = int(np.argmax(dependent))
    scaled = np.linalg.solve(triangle[:last, :last], triangle[:last, last])
    used = np.flatnonzero(np.abs(scaled) > 1e-5).tolist()
    involved = [names[j] for j in (*used, last)]
    if len(involved) > _MANY_LEVELS:
        raise DataError(
            f"{len(involved)} terms {place} are collinear, so their effects cannot be told apart. "
            + (_crowded(involved) or f"Remove one of {quoted(involved[::-1], 5)}.")
        )
    parts = []
    for j in used:
        factor = scaled[j] * sizes[last] / sizes[j]
        size = f"{abs(factor):.4g}"
        part = size if names[j] == "Intercept" else f"{size} * {names[j]!r}".removeprefix("1 * ")
        parts.append(("- " if factor < 0 else "+ ") + part)
    raise DataError(
        f"{names[last]!r} is {' '.join(parts).removeprefix('+ ')} {place}, so these terms are "
        f"collinear and their effects cannot be told apart. Remove one of {quoted(involved)}."
    )


def _crowded(names: Sequence[str]) -> str:
    """The remedy, if the levels of one category are most of these terms."""
    stems = collections.Counter(name.partition("[")[0] for name in names if "[" in name)
    stem, levels = stems.most_common(1)[0] if stems else ("", 0)
    others = [name for name in names if "[" not in name and name != "Intercept"]
    return (2 * levels >= len(names)) * (
        f"{stem!r} alone gives {levels} of them; an identifier used as a category is the usual "
        f"cause. Remove it or pool its levels{f', or remove {quoted(others, 5)}' * bool(others)}."
    )


def no_gap(actions: np.ndarray, players: Sequence[str]) -> None:
    """A skipped action means that the codes are not 0, 1, ...: 1 and 2, say, or 9 for missing."""
    top = int(actions.max(initial=0))
    if top > 1 and (skipped := np.setdiff1d(np.arange(top), actions)).size:
        player = players[int(actions.max(0).argmax())]
        raise DataError(
            f"{player}'s action is {top} in some market, but no one takes action {skipped[0]}. "
            f"Actions must be 0, 1, ... with no gap. Recode them; I({player} > 0) on the left of a "
            "formula turns a count into entry."
        )


def named_numbers(what: str, values: object) -> dict[str, jax.Array]:
    """An option such as `fixed=`, with each value as an array."""
    if values is not None and not isinstance(values, Mapping):
        raise DataError(f"{what} must be a dict from name to value, such as {{'rivals': -1.0}}.")
    return {k: jnp.asarray(floats(f"{what}[{k!r}]", x, ())) for k, x in (values or {}).items()}
