"""The points that the moving terms take, and which of them each row is at."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from diffgames.data.markets import Markets, taken
from diffgames.inputs import DataError, checks, is_concrete, quoted, require_count, require_known

MOST_SEEN = 500  # distinct values, past which a term counts as continuous
FEW, ROWS_EACH = (
    20,
    5,
)  # so does one with more than the first, and fewer rows at each than the second
SLACK = 1e-6  # of a term's size: a value that was stored in 32 bits is still that value

Cells = Float[np.ndarray, "levels players terms"]


class Grid(eqx.Module):
    """Each point's moving terms, and the box of terms that count as that point.

    Attributes:
        names: The variables. One that differs between players is there once for each.
        places: The moving terms, among all terms.
        lost: The largest share of a variable's variance that its bins lose.
    """

    levels: Float[Array, "points variables"]
    values: Float[Array, "points players moving"]
    low: Float[Array, "points players moving"]
    high: Float[Array, "points players moving"]
    lost: Float[Array, ""]
    names: tuple[str, ...] = eqx.field(static=True)
    places: tuple[int, ...] = eqx.field(static=True)

    def locate(
        self, covariates: Float[Array, "markets players terms"], available: Array
    ) -> tuple[Int[Array, " markets"], Bool[Array, " markets"]]:
        """Each row's point, and whether it has one. An absent player's terms say nothing."""
        xp: Any = np if is_concrete(self, covariates, available) else jnp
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
    who: Bool[np.ndarray, " players"]
    terms: list[int]
    levels: Float[np.ndarray, " levels"]
    values: Cells
    low: Cells
    high: Cells
    lost: float = 0.0


def variables_of(
    panel: Markets, name: str, values: Mapping[str, Any], bins: Mapping[str, Any]
) -> list[Variable]:
    """A column or a term as one variable, or as one for each player if theirs differ."""
    terms, data, readers = _source(panel, name)
    present = np.asarray(panel.available) & readers & (np.asarray(panel.occurrences) > 0)[:, None]
    spread = np.where(present, data, -np.inf).max(1) - np.where(present, data, np.inf).min(1)
    groups = {name: readers}
    if (spread > 0).any():
        alone = zip(panel.players, np.eye(panel.n_players, dtype=bool), strict=True)
        groups = {f"{player}.{name}": own for player, own in alone if (own & readers).any()}
    found = []
    for label, who in groups.items():
        seen, edges, lost = data[present & who], None, 0.0
        if name in bins:
            levels, edges, lost = _binned(name, seen, bins[name])
        else:
            levels = _declared(name, values[name]) if name in values else _distinct(name, seen)
        cells = _terms_at(panel, name, levels)[:, :, terms]
        if edges is None:
            slack = SLACK * np.maximum(np.abs(cells).max(0), 1e-300)
            box = cells - slack, cells + slack
        else:
            box = _boxes(name, _terms_at(panel, name, edges)[:, :, terms], cells, who)
        found.append(Variable(label, who, terms, levels, cells, *box, lost))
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
    lost = np.float64(max((each.lost for each in variables), default=0.0))
    labels = tuple(each.name for each in variables), tuple(places)
    fields: Any = *map(jnp.asarray, (levels, *parts, lost)), *labels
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
                f"{quoted(sorted(mixed))} is made of {name!r} and of {other!r}, but a moving term "
                "may use one column only. Name that term itself in moving=, or keep both as terms "
                "and multiply them in a payoff of your own."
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


def _distinct(name: str, seen: Float[np.ndarray, " rows"]) -> Float[np.ndarray, " levels"]:
    levels = np.unique(seen)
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


def _declared(name: str, given: Any) -> Float[np.ndarray, " levels"]:
    if not np.isfinite(levels := _rising("values", name, given, 1)).all():
        raise DataError(f"values[{name!r}] must be finite. For ranges of values, use bins=.")
    return levels


def _binned(name: str, seen: np.ndarray, given: Any) -> tuple[np.ndarray, np.ndarray, float]:
    """Each bin's mean, the edges between bins, and the share of the variance that is lost."""
    if np.ndim(given) == 0:
        require_count(f"bins[{name!r}]", given, 2, most=MOST_SEEN)
        shares = np.arange(1, given) / given
        distinct = np.unique(seen)
        above = np.unique(np.searchsorted(distinct, np.quantile(seen, shares, method="higher")))
        # Halfway between two values, so that no rounding moves a row to another bin.
        edges = (distinct[above[above > 0]] + distinct[above[above > 0] - 1]) / 2
    else:
        edges = _rising("bins", name, given, 1)
    places = np.searchsorted(edges, seen, side="right")
    if not len(edges) or not (counts := np.bincount(places, minlength=len(edges) + 1)).all():
        raise DataError(
            f"A bin of {name!r} is empty: it runs from {seen.min():g} to {seen.max():g}. Give "
            "fewer bins, or only the edges between them."
        )
    means = np.bincount(places, seen) / counts
    return means, edges, float(np.var(seen - means[places]) / np.var(seen))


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
