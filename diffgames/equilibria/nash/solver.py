"""`nash_equilibria`: checks, the choice of method, and derivatives."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from diffgames.equilibria import layer
from diffgames.equilibria.listing import Equilibria
from diffgames.equilibria.nash import batches, bimatrix, boxes, closed_form, cube, pure
from diffgames.equilibria.nash.batches import Listed
from diffgames.inputs import DataError
from diffgames.numerics import compiled, linear

Payoffs = Float[Array, "*profiles players"]
Strategies = Float[Array, "players actions"]

MOST_MINORS = 25_000
MOST_PURE_PROFILES = 2**12
SLOTS = {2: 4, 3: 9, 4: 41, 5: 95, 6: 95}  # by the number of agents


def nash_equilibria(
    payoffs: Float[ArrayLike, "*profiles players"], *, pure: bool = False
) -> Equilibria:
    """Every Nash equilibrium of a game, mixed ones too. Use `jax.vmap` for many games.

    It solves two players with up to 8 actions each, three with up to 3, and four or five with 2.
    A regular equilibrium is differentiable in the payoffs. What is listed is always an
    equilibrium; `complete` is false where there may be more, as with a continuum.

    Args:
        payoffs: `payoffs[a_1, ..., a_N, i]` is what player `i` earns at that profile.
        pure: List only the pure equilibria, for up to 4,096 profiles (12 binary players).

    >>> pennies = jnp.array([[[1, -1], [-1, 1]], [[-1, 1], [1, -1]]])
    >>> listed = dg.nash_equilibria(pennies)
    >>> listed.strategies[listed.found].tolist(), bool(listed.complete)
    ([[[0.5, 0.5], [0.5, 0.5]]], True)
    """
    table = _as_table(payoffs)
    require_solvable(table.shape[:-1], pure)
    return _equilibria(table, bool(pure))


def _as_table(payoffs: ArrayLike) -> Payoffs:
    layout = (
        "payoffs must have shape (A_1, ..., A_N, N): an axis for each player's actions, then one "
        "for whose payoff it is, such as (2, 3, 2) for two players with 2 and 3 actions."
    )
    try:
        table = jnp.asarray(payoffs)
    except (TypeError, ValueError) as error:
        raise DataError(f"{layout} These are not an array of numbers.") from error
    if jnp.iscomplexobj(table):
        raise DataError("payoffs must be real numbers, not complex ones.")
    if table.ndim < 2 or table.shape[-1] != table.ndim - 1 or 0 in table.shape:
        raise DataError(
            f"{layout} These have shape {table.shape}. Join one array per player with "
            "jnp.stack(arrays, axis=-1), and solve many games with jax.vmap."
        )
    return table


def require_solvable(sizes: tuple[int, ...], pure: bool = False) -> None:
    """Refuse a game whose players have these numbers of actions, if it is too large."""
    game = f"A game of {len(sizes)} players with {' x '.join(map(str, sizes))} actions is too large"
    if pure or len(sizes) == 1:
        if math.prod(sizes) > MOST_PURE_PROFILES:
            raise DataError(
                f"{game}: the limit for pure equilibria is {MOST_PURE_PROFILES:,} profiles, as "
                "for 12 players with 2 actions. Remove players or dominated actions."
            )
    elif not (
        bimatrix.count_minors(*sizes) <= MOST_MINORS
        if len(sizes) == 2
        else max(sizes) <= {3: 3, 4: 2, 5: 2}.get(len(sizes), 0)
    ):
        raise DataError(
            f"{game}: the limit is 2 players with 8 actions each (more for one if the other has "
            "few), 3 players with 3 actions, or 5 players with 2. Remove players or dominated "
            "actions. nash_equilibria(payoffs, pure=True) lists the pure equilibria of up to 12."
        )


def _on_the_cube(payoffs: Float[Array, "*profiles players games"]) -> Listed:
    gains = cube.gains_of(payoffs)
    slots = SLOTS[len(gains)]
    if len(gains) <= 3:
        roots = batches.stored(closed_form.roots, gains)
        listed = batches.stored(lambda gains: cube.verified(gains, roots), gains)
        listed = batches.tidied(batches.packed(listed, slots))
    else:
        listed = cube.verified(gains, boxes.roots(gains, slots))
        listed = batches.packed(batches.without_repeats(listed), slots)
    listed = listed._replace(points=cube.strategies_of(listed.points, payoffs.shape[:-2]))
    # Where a player takes action 0 for sure, ties between its other two give one profile twice.
    return batches.tidied(listed) if 3 in payoffs.shape[:-2] else listed


def _method(sizes: tuple[int, ...], only_pure: bool) -> tuple[Callable[[Array], Listed], int]:
    """The solver for games of this size, and how many of them fit in a processor's cache."""
    if only_pure or len(sizes) == 1:
        return pure.solve, max(2**14 // math.prod(sizes), 1)
    if len(sizes) == 2 and sizes != (2, 2):
        return bimatrix.solve, min(max(2**14 // bimatrix.count_minors(*sizes), 8), 256)
    return _on_the_cube, {2: 512, 3: 256, 4: 128}.get(cube.count_agents(sizes), 32)


@functools.cache
def _solver(sizes: tuple[int, ...], only_pure: bool) -> Callable[[Array], Equilibria]:
    method, block = _method(sizes, only_pure)

    def solve(flat: Float[Array, "payoffs games"]) -> Equilibria:
        finite = batches.every(jnp.isfinite(flat))
        # A game that is not finite is replaced by an easy one, and its result is dropped.
        easy = np.moveaxis(np.indices(sizes), 0, -1).reshape(-1, 1).astype(flat.dtype)
        listed = method(jnp.where(finite[None], flat, easy).reshape(*sizes, len(sizes), -1))
        found, complete = listed.found & finite[None], finite & ~listed.doubt
        count = batches.total(found.astype(jnp.int32))
        if not only_pure:
            # A game whose equilibria are all regular has an odd number (Wilson, 1971).
            complete &= count % 2 == 1 if len(sizes) > 1 else count == 1
        strategies = jnp.moveaxis(jnp.where(found[:, None], listed.points, 0.0), -1, 0)
        return Equilibria(strategies.reshape(*found.T.shape, len(sizes), -1), found.T, complete)

    @jax.jit
    def on_block(games: Float[Array, "games *profiles players"]) -> Equilibria:
        return batches.stored(solve, games.reshape(len(games), -1).T)

    return batches.in_blocks(on_block, block)


@compiled
def _equilibria(payoffs: Payoffs, only_pure: bool) -> Equilibria:
    payoffs = payoffs.astype(float)
    solved = _solver(payoffs.shape[:-1], only_pure)(jax.lax.stop_gradient(payoffs)[None])
    listed = jax.tree.map(lambda leaf: leaf[0], solved)
    if only_pure:
        return listed
    strategies = jax.vmap(_differentiable, in_axes=(None, 0))(payoffs, listed.strategies)
    return Equilibria(strategies, listed.found, listed.complete)


def _indifference(payoffs: Payoffs, used: Bool[Array, "players actions"], point: Array) -> Array:
    """0 where the used actions pay the same, and share all of a player's probability."""
    sizes, strategies, rows = payoffs.shape[:-1], point.reshape(used.shape), []
    for player, size in enumerate(sizes):
        values = jnp.moveaxis(payoffs[..., player], player, 0)
        values = values - values[:1]
        scale = jax.lax.stop_gradient(jnp.abs(values).max())
        for other in reversed(range(len(sizes))):
            if other != player:
                values = values @ strategies[other, : sizes[other]]
        values = jnp.pad(values / jnp.where(scale > 0, scale, 1.0), (0, used.shape[1] - size))
        first = jnp.argmax(used[player])
        gaps = (values - values[first]).at[first].set(strategies[player].sum() - 1)
        rows.append(jnp.where(used[player], gaps, strategies[player]))
    return jnp.concatenate(rows)


def _differentiable(payoffs: Payoffs, strategies: Strategies) -> Strategies:
    """An equilibrium with the implicit function theorem's derivatives; 0 where it is singular."""
    payoffs = jnp.where(jnp.isfinite(payoffs), payoffs, 0.0)
    used, root = strategies > 0, strategies.ravel()
    jacobian = jax.jacfwd(_indifference, 2)(jax.lax.stop_gradient(payoffs), used, root)
    used &= jnp.isfinite(linear.signed_inverse(jacobian)[0]).all()
    moving = layer.implicit(lambda point: point - _indifference(payoffs, used, point), root)
    return moving.reshape(strategies.shape)
