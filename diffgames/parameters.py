"""Modules whose floating-point leaves are named parameters."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from diffgames import arrays
from diffgames.arrays import module_for
from diffgames.inputs import DataError, is_concrete, quoted, require_known
from diffgames.numerics.levels import NO_LEVELS, Levels

if TYPE_CHECKING:
    from diffgames.data import Market, Markets
    from diffgames.results.estimates import Estimates

P = TypeVar("P")


class Known(eqx.Module):
    """Arrays that a part holds as data, so that they are no parameters."""

    value: Any


def _is_known(node: object) -> bool:
    return type(node) is Known


def _is_parameter(leaf: object) -> bool:
    return eqx.is_inexact_array(leaf) or isinstance(leaf, float)


def by_name(names: tuple[str, ...], values: Float[Array, "*batch params"]) -> dict[str, Any]:
    """Values under their names: plain floats where they can be read, and arrays otherwise."""
    if is_concrete(values) and values.ndim == 1:
        return dict(zip(names, np.asarray(values).tolist(), strict=True))
    return {name: values[..., k] for k, name in enumerate(names)}


def free_places(result: Estimates) -> np.ndarray:
    """The places, among a result's names, of those that are not fixed."""
    return np.flatnonzero([name not in getattr(result, "fixed", ()) for name in result.names])


class LinearIndices(NamedTuple):
    """Parameters of a part that act only through a few sums in each market.

    Attributes:
        designs: From a block of markets, what the parameters multiply in each of the `size` sums.
        reading: From a column's name, the same part, which takes the sums from that column.
        through: From some terms, the parameters that multiply no other; None if that is unknown.
    """

    names: tuple[str, ...]
    size: int
    designs: Callable[[Market], list[Float[Array, "markets names"]]]
    reading: Callable[[str], Parametric]
    through: Callable[[tuple[str, ...]], set[str]] | None = None


class Parametric(eqx.Module):
    """A module whose floats and float arrays are parameters, named after their fields.

    A class that is declared `plain=True` heeds weights, reads last actions only if it is a dynamic
    game, and reads terms and coefficients only as its methods say. Estimators then take short
    cuts. A subclass could break those promises, so it does not inherit them.
    """

    is_plain: ClassVar[bool] = False
    is_penalised: ClassVar[bool] = False  # so a likelihood must smooth its parameters
    has_networks: ClassVar[bool] = False  # and so too many parameters for Newton steps

    # Equinox builds a module for every call of a method, which costs a fit several milliseconds.
    __getattribute__ = object.__getattribute__

    def __init_subclass__(cls, plain: bool = False, **options: object) -> None:
        super().__init_subclass__(**options)
        cls.is_plain = plain

    @property
    def params(self) -> dict[str, Any]:
        """Each parameter's value, by name."""
        return by_name(self.param_names(), self.param_vector())

    def with_params(self, params: Mapping[str, ArrayLike]) -> Self:
        """A copy with these parameters changed."""
        names = self.param_names()
        require_known("parameter", params, names)
        vector = self.param_vector()
        xp = module_for(vector, dict(params))
        values = [xp.asarray(value, float) for value in params.values()]
        if wrong := [name for name, value in zip(params, values, strict=True) if value.ndim]:
            raise DataError(f"Give one number for {quoted(wrong)}. For many, use jax.vmap.")
        places = np.array([names.index(name) for name in params], int)
        with arrays.using_numpy(xp is np):
            changed = arrays.put(vector, places, xp.array(values, float))
        return self.with_vector(changed)

    def param_names(self) -> tuple[str, ...]:
        """The parameters' names, in the order of the leaves."""
        names: list[str] = []
        for field in dataclasses.fields(self):
            if field.metadata.get("static"):
                continue
            leaves = jax.tree.leaves_with_path(
                getattr(self, field.name), is_leaf=lambda x: isinstance(x, Parametric | Known)
            )
            for path, leaf in leaves:
                if isinstance(leaf, Parametric):
                    names += leaf.param_names()
                elif _is_parameter(leaf):
                    stem = field.name + "".join(
                        f".{jax.tree_util.keystr((key,), simple=True)}" for key in path
                    )
                    indices = (",".join(map(str, index)) for index in np.ndindex(np.shape(leaf)))
                    names += [f"{stem}[{index}]" if index else stem for index in indices]
        return tuple(names)

    def param_vector(self) -> Float[Array, " params"]:
        """The parameters' values, in the order of `param_names`."""
        leaves = [leaf for leaf in jax.tree.leaves(self, _is_known) if _is_parameter(leaf)]
        xp = module_for(leaves)
        return xp.concatenate([xp.zeros(0), *(xp.ravel(xp.asarray(leaf)) for leaf in leaves)])

    def with_vector(self, vector: Float[Array | np.ndarray, " params"]) -> Self:
        """A copy with all parameters replaced, in the order of `param_names`."""
        leaves, structure = jax.tree.flatten(self, _is_known)
        start = 0
        for position, leaf in enumerate(leaves):
            if _is_parameter(leaf):
                stop = start + np.size(leaf)
                leaves[position] = arrays.xp.asarray(vector[start:stop].reshape(np.shape(leaf)))
                start = stop
        return jax.tree.unflatten(structure, leaves)

    def held_parts(self) -> list[object]:
        """What it is made of, among which `parts` looks."""
        return list(vars(self).values())

    def finer_sizes(self) -> dict[str, dict[str, object]]:
        """For each diagnostic that finds a default size too coarse, the fields that refine it."""
        return {}

    def check_markets(self, markets: Markets) -> None:
        """Refuse markets that it cannot describe. Their values may be traced."""

    def check_estimable(self, markets: Markets, free: tuple[str, ...]) -> None:
        """Refuse, before any fit, parameters that these markets or this device cannot carry."""

    def explain_failure(self, markets: Markets, free: tuple[str, ...]) -> None:
        """Raise a `DataError` if the concrete data show why a fit of `free` had to fail."""

    def rival_names(self) -> tuple[str, ...]:
        """Its own parameters through which players affect each other, in units of the shock."""
        return ()

    def deviation_names(self) -> tuple[str, ...]:
        """The standard deviations among the parameters: their sign does not matter."""
        return ()

    def linear_indices(self) -> LinearIndices | None:
        """Its coefficients that act only through a few sums in each market."""
        return None

    def levels_in(self, rows: Market) -> Levels:
        """The slots in which the designs of those sums keep their first columns, if any."""
        return NO_LEVELS


def parts(game: Parametric, kind: type[P]) -> list[P]:
    """Those of a game's fields that are of this class, such as its payoff."""
    return [part for part in game.held_parts() if isinstance(part, kind)]


def with_parts(game: Parametric) -> list[Parametric]:
    """A game's parts, and then the game itself."""
    return [*parts(game, Parametric), game]


def rival_names(game: Parametric) -> tuple[str, ...]:
    """All the parameters of a game that are known to be effects of rivals."""
    return tuple(name for part in with_parts(game) for name in part.rival_names())


def as_part(part: object, base: type, argument: str, example: str) -> Any:
    """A part of a game, checked, with its floats as arrays so that new values compile nothing."""
    if not isinstance(part, base):
        raise DataError(f"{argument} must be an object such as {example}, not {part!r}.")
    return jax.tree.map(
        lambda leaf: jnp.asarray(np.float64(leaf)) if isinstance(leaf, float) else leaf, part
    )


def replaced(module: P, /, **fields: object) -> P:
    """A copy of a module with these fields changed, without running its constructor."""
    return recast(module, type(module), **fields)


def recast(module: object, kind: type[P], /, **fields: object) -> P:
    """The same, as an object of a class that extends the module's."""
    copy = object.__new__(kind)
    vars(copy).update(vars(module), **fields)
    return copy


def market_effect_of(wanted: object) -> Float[Array, ""] | None:
    """The standard deviation of a game's market effect, if it is to have one."""
    if not isinstance(wanted, bool):
        raise DataError(
            "market_effect must be True or False. Set its size with "
            "game.with_params({'market_effect': 0.5})."
        )
    return jnp.asarray(np.float64(0.0)) if wanted else None
