"""Sieves on a market's columns: flexible functions for odds, effects of rivals or instruments.

A column is a kept column, a term, or one player's term, written "player.term". Levels, knots and
scales are read from the markets once, when the sieve is built.
"""

import abc
import itertools
import math
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffgames.data import INTERCEPT, Market, Markets
from diffgames.inputs import DataError, as_names, is_concrete, limits, quoted, require_count
from diffgames.smoothing import sieves

__all__ = ["Cells", "Polynomial", "Spline"]

FUNCTIONS = 400


class Sieve(eqx.Module):
    """A basis of functions of some columns."""

    columns: tuple[str, ...] = eqx.field(static=True)

    @property
    @abc.abstractmethod
    def names(self) -> tuple[str, ...]:
        """Each function's name."""

    @abc.abstractmethod
    def at(self, point: Float[Array, " columns"]) -> Float[Array, " basis"]:
        """The basis at these values of the columns."""

    def __call__(self, market: Market) -> Float[Array, " basis"]:
        """The basis in one market."""
        return self.at(jnp.array([market.column(name) for name in self.columns], float))


class Linear(Sieve):
    """A constant and the columns themselves."""

    @property
    def names(self) -> tuple[str, ...]:
        return (INTERCEPT, *self.columns)

    def at(self, point: Float[Array, " columns"]) -> Float[Array, " basis"]:
        return jnp.concatenate([jnp.ones(1), point])


def _values(markets: Markets, columns: tuple[str, ...]) -> Float[np.ndarray, "markets columns"]:
    if not isinstance(markets, Markets) or not is_concrete(markets) or not columns:
        raise DataError("A sieve needs Markets, outside jit and vmap, and at least one column.")
    values = np.stack([np.asarray(markets.rows().column(name)) for name in columns], axis=1)
    values = values[np.asarray(markets.occurrences) > 0]
    if not np.isfinite(values).all() or not np.ptp(values, axis=0).all():
        raise DataError(f"One of {quoted(columns)} is constant or has a NaN. Leave it out.")
    return values


def _require_small(size: int) -> None:
    remedy = "Use fewer columns or a smaller size; for a continuous column, use a Spline."
    limits.require_within("functions in the sieve", size, FUNCTIONS, remedy)


class Cells(Sieve):
    """One dummy for each combination of these discrete columns that occurs.

    >>> grouped = markets.with_column("south", jnp.arange(400) % 2)
    >>> dg.sieves.Cells(grouped, ["south"]).names
    ('cell[0]', 'cell[1]')
    """

    cells: tuple[tuple[float, ...], ...] = eqx.field(static=True)

    def __init__(self, markets: Markets, columns: Sequence[str]) -> None:
        self.columns = as_names(columns)
        cells = np.unique(_values(markets, self.columns), axis=0)
        _require_small(len(cells))
        self.cells = tuple(map(tuple, cells.tolist()))

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(f"cell[{','.join(f'{x:.12g}' for x in cell)}]" for cell in self.cells)

    def at(self, point: Float[Array, " columns"]) -> Float[Array, " basis"]:
        return sieves.cell_dummies(point, np.array(self.cells))


class Spline(Sieve):
    """The tensor product of cubic B-splines, with knots at quantiles.

    Args:
        size: Functions per column. By default about the fifth root of the number of markets in
            all, and at least 4 per column. Below 4 the degree falls.

    >>> len(dg.sieves.Spline(markets, ["size"], size=5).names)
    5
    """

    breaks: tuple[tuple[float, ...], ...] = eqx.field(static=True)
    degree: int = eqx.field(static=True)

    def __init__(self, markets: Markets, columns: Sequence[str], size: int | None = None) -> None:
        self.columns = as_names(columns)
        values = _values(markets, self.columns)
        if size is None:
            size = max(4, round(float(np.sum(markets.occurrences)) ** (0.2 / len(self.columns))))
        require_count("size", size, 2)
        _require_small(size ** len(self.columns))
        self.degree = min(size - 1, 3)
        levels = np.linspace(0, 1, size - self.degree + 1)
        self.breaks = tuple(tuple(np.unique(np.quantile(x, levels)).tolist()) for x in values.T)

    @property
    def names(self) -> tuple[str, ...]:
        size = math.prod(len(breaks) + self.degree - 1 for breaks in self.breaks)
        return tuple(f"spline[{k}]" for k in range(size))

    def at(self, point: Float[Array, " columns"]) -> Float[Array, " basis"]:
        pairs = zip(point, self.breaks, strict=True)
        return sieves.tensor_product([sieves.b_splines(x, at, self.degree) for x, at in pairs])


class Polynomial(Sieve):
    """The tensor product of each standardised column's powers, from 0 to `degree`.

    >>> dg.sieves.Polynomial(markets, ["A.cost", "B.cost"], degree=1).names
    ('power[0,0]', 'power[0,1]', 'power[1,0]', 'power[1,1]')
    """

    centres: tuple[float, ...] = eqx.field(static=True)
    scales: tuple[float, ...] = eqx.field(static=True)
    degree: int = eqx.field(static=True)

    def __init__(self, markets: Markets, columns: Sequence[str], degree: int = 2) -> None:
        require_count("degree", degree, most=limits.DEGREE)
        self.columns, self.degree = as_names(columns), degree
        _require_small((degree + 1) ** len(self.columns))
        values = _values(markets, self.columns)
        self.centres, self.scales = tuple(values.mean(0).tolist()), tuple(values.std(0).tolist())

    @property
    def names(self) -> tuple[str, ...]:
        powers = itertools.product(range(self.degree + 1), repeat=len(self.columns))
        return tuple(f"power[{','.join(map(str, each))}]" for each in powers)

    def at(self, point: Float[Array, " columns"]) -> Float[Array, " basis"]:
        scaled = (point - np.array(self.centres)) / np.array(self.scales)
        powers = [jnp.stack([x**k for k in range(self.degree + 1)]) for x in scaled]
        return sieves.tensor_product(powers)
