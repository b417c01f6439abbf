"""The points that the state variables take, and which of them each row is at."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from diffgames.arrays import module_for
from diffgames.data.markets import Markets, taken
from diffgames.inputs import DataError, checks, quoted, require_count, require_known

MOST_SEEN = 500  # distinct values, past which a term counts as continuous
FEW, ROWS_EACH = (
    20,
    5,
)  # so does one with more than the first, and fewer rows at each than the second
SLACK = 1e-6  # of a term's size: a value that was stored in 32 bits is still that value

Cells = Float[np.ndarray, "levels players terms"]


class Grid(eqx.Module):
    """Each point's state variables, and the box of terms that count as that point.

    Attributes:
        names: The variables. One that differs between players is there once for each.
        places: The state variables, among all terms.
        lost: The largest share of a variable's variance that its bins lose; None with no bins.
    """

    levels: Float[Array, "points variables"]
    values: Float[Array, "points players moving"]
    low: Float[Array, "points players moving"]
    high: Float[Array, "points players moving"]
    lost: Float[Array, ""] | None
    names: tuple[str, ...] = eqx.field(static=True)
    places: tuple[int, ...] = eqx.field(static=True)

    def locate(
        self, covariates: Float[Array, "markets players terms"], available: Array
    ) -> tuple[Int[Array, " markets"], Bool[Array, " markets"]]:
        """Each row's point, and whether it has one. An absent player's terms say nothing."""
        xp = module_for(self, covariates, available)
        terms, low, high = map(xp.asarray, (covariates, self.low, self.high))
        inside, absent = xp.ones((len(terms), len(low)), bool), ~xp.asarray(available)
        for player, k in np.ndindex(low.shape[1:]):
            own = terms[:, player, self.places[k], None]
            within = (low[:, player, k] <= own) & (own < high[:, player, k])
            inside &= within | absent[:, player, None]
        return inside.argmax(1), inside.any(1)


class Variable(NamedTuple):
    """One chain's levels. It moves these `terms` for the players `who`."""

    name: str
    source: str  # the term or column, without a player's name
    who: Bool[np.ndarray, " players"]
    terms: list[int]
    levels: Float[np.ndarray, " levels"]
    values: Cells
    low: Cells
    high: Cells
    lost: float | None = None


def variables_of(
    panel: Markets, name: str, values: Mapping[str, Any], bins: Mapping[str, Any]
) -> list[Variable]:
    """A column or a term as one variable, or as one for each player if theirs differ."""
    terms, data, readers = _source(panel, name)
    present = np.asarray(panel.available) & readers & (np.asarray(panel.occurrences) > 0)[:, None]
    spread = np.where(present, data, -np.inf).max(1) - np.where(present, data, np.inf).min(1)
    mass = np.broadcast_to(
        (np.asarray(panel.weights) * np.asarray(panel.counts))[:, None], data.shape
    )
    groups = {name: readers}
    if (spread > _rounding(data, data[present])[:, 0]).any():
        alone = zip(panel.players, np.eye(panel.n_players, dtype=bool), strict=True)
        groups = {f"{player}.{name}": own for player, own in alone if (own & readers).any()}
    found = []
    for label, who in groups.items():
        seen, edges, lost = data[present & who], None, None
        if name in bins:
            levels, edges, lost = _binned(name, seen, mass[present & who], bins[name])
        else:
            levels = _declared(name, values[name]) if name in values else _distinct(name, seen)
        cells = _terms_at(panel, name, levels)[:, :, terms]
        if edges is None:
            box = _around(cells)
        else:
            box = _boxes(name, _terms_at(panel, name, edges)[:, :, terms], cells, who)
        found.append(Variable(label, name, who, terms, levels, cells, *box, lost))
    return found


def product(variables: list[Variable], n_players: int) -> Grid:
    """Every combination of levels. The last variable changes fastest."""
    places = sorted({k for each in variables for k in each.terms})
    counts = [len(each.levels) for each in variables]
    shape = math.prod(counts), n_players, len(places)
    parts = [np.full(shape, fill) for fill in (0.0, -np.inf, np.inf)]
    levels = np.zeros((shape[0], len(variables)))
    for v, (each, own) in enumerate(zip(variables, np.indices(counts), strict=True)):
        levels[:, v], columns = each.levels[own.ravel()], np.searchsorted(places, each.terms)
        for part, cells in zip(parts, (each.values, each.low, each.high), strict=True):
            part[np.ix_(np.arange(shape[0]), each.who, columns)] = cells[own.ravel()][:, each.who]
    losses = [each.lost for each in variables if each.lost is not None]
    lost = jnp.asarray(np.max(losses)) if losses else None
    labels = tuple(each.name for each in variables), tuple(places)
    fields: Any = *map(jnp.asarray, (levels, *parts)), lost, *labels
    return Grid(*fields)


def _source(
    panel: Markets, name: str
) -> tuple[list[int], np.ndarray, Bool[np.ndarray, " players"]]:
    """The terms that move with this name, its value for each player, and who has it."""
    sources = panel.sources
    columns = [each for each in sources.names if sources.terms_of(each)] if sources else []
    require_known("term or column", [name], dict.fromkeys([*panel.terms, *columns]))
    if sources is None or name not in columns:
        k = panel.terms.index(name)
        return [k], np.asarray(panel.covariates)[:, :, k], np.array(panel.uses)[:, k]
    terms, k = sources.terms_of(name), sources.names.index(name)
    for other in set(columns) - {name}:
        if mixed := set(terms) & set(sources.terms_of(other)):
            raise DataError(
                f"{quoted(sorted(mixed))} is made of {name!r} and of {other!r}, but a state "
                "variable may use one column only. Name that term itself in moving=, or keep both "
                "as terms and multiply them in a payoff of your own."
            )
    places = [panel.terms.index(term) for term in terms]
    return places, np.asarray(sources.values)[:, :, k], np.array(sources.readers[k])


def _terms_at(panel: Markets, name: str, levels: Float[np.ndarray, " levels"]) -> Cells:
    """All terms, where this variable has each of these values."""
    (terms, data, _), available = _source(panel, name), np.asarray(panel.available)
    covariates = np.asarray(panel.covariates)
    found = np.zeros((len(levels), *covariates.shape[1:]))
    for player, uses in enumerate(np.array(panel.uses)):
        rows = np.flatnonzero(available[:, player])
        seen, firsts = np.unique(data[rows, player], return_index=True)
        if [panel.terms[k] for k in terms] == [name] or not len(rows):
            found[:, player] = levels[:, None] * uses
        elif np.isin(levels, seen).all():
            found[:, player] = covariates[rows[firsts[np.searchsorted(seen, levels)]], player]
        elif uses[terms].any():
            copies = taken(panel, np.full(len(levels), rows[0]))
            moved = copies.with_term(name, lambda _: levels[:, None])
            found[:, player] = np.asarray(moved.covariates)[:, player]
    return found


def _rounding(values: np.ndarray, among: np.ndarray) -> np.ndarray:
    """How far arithmetic may have moved each of these values, as it moves 3 * 0.1 from 0.3."""
    return 1e-12 * np.abs(values) + 1e-15 * np.abs(among).max(initial=1e-280)


def _merged(seen: Float[np.ndarray, " rows"]) -> tuple[np.ndarray, Int[np.ndarray, " rows"]]:
    """The values that differ by more than rounding, and each row's place among them."""
    distinct, places = np.unique(seen, return_inverse=True)
    new = np.diff(distinct, prepend=-np.inf) > _rounding(distinct, distinct)
    return distinct[new], (np.cumsum(new) - 1)[places]


def _around(cells: Cells) -> tuple[Cells, Cells]:
    """The terms that count as each of these, which never reach halfway to another."""
    gaps, least = np.abs(cells[:, None] - cells[None]), 2 * _rounding(cells, cells)
    nearest = np.where(gaps > least[None], gaps, np.inf).min(1)
    slack = np.maximum(np.minimum(SLACK * np.abs(cells), nearest / 2), least)
    return cells - slack, cells + slack


def _distinct(name: str, seen: Float[np.ndarray, " rows"]) -> Float[np.ndarray, " levels"]:
    levels = _merged(seen)[0]
    if len(levels) > MOST_SEEN or len(levels) > max(FEW, len(seen) / ROWS_EACH):
        raise DataError(
            f"{name!r} takes {len(levels):,} distinct values, too many for a state each. Pass "
            f"bins={{{name!r}: 8}}, or list its values with values=."
        )
    return levels if len(levels) else np.zeros(1)


def _rising(option: str, name: str, given: Any, least: int) -> Float[np.ndarray, " levels"]:
    levels = np.asarray(checks.floats(f"{option}[{name!r}]", given))
    if levels.ndim != 1 or len(levels) < least or not (np.diff(levels) > 0).all():
        raise DataError(f"{option}[{name!r}] must list at least {least} numbers, in rising order.")
    return levels


def _declared(name: str, given: object) -> Float[np.ndarray, " levels"]:
    if not np.isfinite(levels := _rising("values", name, given, 1)).all():
        raise DataError(f"values[{name!r}] must be finite. For ranges of values, use bins=.")
    return levels


def _binned(
    name: str, seen: np.ndarray, mass: np.ndarray, given: Any
) -> tuple[np.ndarray, np.ndarray, float]:
    """Each bin's mean, the edges between bins, and the share of the variance that is lost."""
    if np.ndim(given) == 0:
        require_count(f"bins[{name!r}]", given, 2, most=MOST_SEEN)
        distinct, places = _merged(seen)
        below = np.cumsum(np.bincount(places, mass))[:-1] / mass.sum()
        # Each edge goes where the share below is nearest its aim, so tied rows share a bin. It is
        # halfway between two values, so that no rounding moves a row to another.
        aims = np.arange(1, given) / given - 1e-9
        last = np.unique(np.searchsorted((below[:-1] + below[1:]) / 2, aims))[: len(below)]
        edges = (distinct[last] + distinct[last + 1]) / 2
    else:
        edges = _rising("bins", name, given, 1)
    places = np.searchsorted(edges, seen, side="right")
    if not len(edges) or not (totals := np.bincount(places, mass, len(edges) + 1)).all():
        raise DataError(
            f"A bin of {name!r} is empty: it runs from {seen.min():g} to {seen.max():g}. Give "
            "fewer bins, or only the edges between them."
        )
    means, mean = np.bincount(places, mass * seen) / totals, mass @ seen / mass.sum()
    return means, edges, float(mass @ (seen - means[places]) ** 2 / (mass @ (seen - mean) ** 2))


def _boxes(name: str, edges: Cells, means: Cells, who: np.ndarray) -> tuple[Cells, Cells]:
    """The bins in terms of those terms that rise or fall with the variable."""
    steps = np.stack([edges - means[:-1], means[1:] - edges])
    rises, falls = (steps >= 0).all((0, 1)), (steps <= 0).all((0, 1))
    rises, falls = rises & ~falls, falls & ~rises
    if not np.asarray(rises | falls)[who].any(1).all():
        raise DataError(f"No term rises or falls with {name!r}. Add {name!r} itself as a term.")
    far = np.broadcast_to(np.where(falls, -np.inf, np.inf), edges[:1].shape)
    below, above = np.concatenate([-far, edges]), np.concatenate([edges, far])
    # A row on an edge belongs to the bin above it, also where the term falls.
    low, high = (np.nextafter(x, np.inf) for x in (above, below))
    return (
        np.where(rises, below, np.where(falls, low, -np.inf)),
        np.where(rises, above, np.where(falls, high, np.inf)),
    )
