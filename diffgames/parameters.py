"""Modules whose floating-point leaves are named parameters."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from diffgames.inputs import DataError, is_concrete, quoted, require_known


class Known(eqx.Module):
    """Arrays that a part holds as data, so that they are no parameters."""

    value: Any


def _is_known(node: Any) -> bool:
    return type(node) is Known


def _is_parameter(leaf: Any) -> bool:
    return eqx.is_inexact_array(leaf) or isinstance(leaf, float)


def by_name(names: tuple[str, ...], values: Float[Array, "*batch params"]) -> dict[str, Any]:
    """Values under their names: plain floats where they can be read, and arrays otherwise."""
    if is_concrete(values) and values.ndim == 1:
        return dict(zip(names, np.asarray(values).tolist(), strict=True))
    return {name: values[..., k] for k, name in enumerate(names)}


def free_places(result: Any) -> np.ndarray:
    """The places, among a result's names, of those that are not fixed."""
    return np.flatnonzero([name not in getattr(result, "fixed", ()) for name in result.names])


class LinearIndices(NamedTuple):
    """Parameters of a part that act only through a few sums in each market.

    Attributes:
        designs: From a block of markets, what the parameters multiply in each sum.
        reading: From a column's name, the same part, which takes the sums from that column.
    """

    names: tuple[str, ...]
    designs: Callable[[Any], list[Float[Array, "markets names"]]]
    reading: Callable[[str], Any]


class Parametric(eqx.Module):
    """A module whose floats and float arrays are parameters, named after their fields."""

    @property
    def params(self) -> dict[str, Any]:
        """Each parameter's value, by name."""
        return by_name(self.param_names(), self.param_vector())

    def with_params(self, params: Mapping[str, ArrayLike]) -> Self:
        """A copy with these parameters changed."""
        names = self.param_names()
        require_known("parameter", params, names)
        vector = self.param_vector()
        xp: Any = np if is_concrete(vector, dict(params)) else jnp
        values = [xp.asarray(value, float) for value in params.values()]
        if wrong := [name for name, value in zip(params, values, strict=True) if value.ndim]:
            raise DataError(f"Give one number for {quoted(wrong)}. For many, use jax.vmap.")
        places = np.array([names.index(name) for name in params], int)
        if xp is jnp:
            return self.with_vector(jnp.asarray(vector).at[places].set(jnp.array(values, float)))
        changed = np.array(vector)
        changed[places] = values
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
        xp: Any = np if is_concrete(leaves) else jnp  # NumPy compiles nothing
        return xp.concatenate([xp.zeros(0), *(xp.ravel(xp.asarray(leaf)) for leaf in leaves)])

    def with_vector(self, vector: Float[Array | np.ndarray, " params"]) -> Self:
        """A copy with all parameters replaced, in the order of `param_names`."""
        leaves, structure = jax.tree.flatten(self, _is_known)
        start = 0
        for position, leaf in enumerate(leaves):
            if _is_parameter(leaf):
                stop = start + np.size(leaf)
                leaves[position] = jnp.asarray(vector[start:stop].reshape(np.shape(leaf)))
                start = stop
        return jax.tree.unflatten(structure, leaves)


def as_part(part: Any, base: type, argument: str, example: str) -> Any:
    """A part of a game, checked, with its floats as arrays so that new values compile nothing."""
    if not isinstance(part, base):
        raise DataError(f"{argument} must be an object such as {example}, not {part!r}.")
    return jax.tree.map(
        lambda leaf: jnp.asarray(np.float64(leaf)) if isinstance(leaf, float) else leaf, part
    )


def replaced(module: Any, **parts: Any) -> Any:
    """A copy of a module with these fields changed, without running its constructor."""
    return recast(module, type(module), **parts)


def recast(module: Any, kind: type, /, **parts: Any) -> Any:
    """The same, as an object of a class that extends the module's."""
    copy: Any = object.__new__(kind)
    vars(copy).update(vars(module), **parts)
    return copy


def market_effect_of(wanted: Any) -> Float[Array, ""] | None:
    """The standard deviation of a game's market effect, if it is to have one."""
    if not isinstance(wanted, bool):
        raise DataError(
            "market_effect must be True or False. Set its size with "
            "game.with_params({'market_effect': 0.5})."
        )
    return jnp.asarray(np.float64(0.0)) if wanted else None
