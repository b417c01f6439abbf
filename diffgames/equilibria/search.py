"""Every equilibrium that we can find of a game with private shocks. No derivatives."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from diffgames.equilibria import layer, listing
from diffgames.equilibria.systems import Dense, Map, System

Scalar = Callable[[Float[Array, ""]], Float[Array, ""]]
Found = tuple[Float[Array, "slots unknowns"], Bool[Array, " slots"]]

GRID = 1024
SLOTS = 16


def crossing(
    function: Scalar, low: Array, high: Array, rising: Array | bool, halvings: int | None = None
) -> Array:
    """Where a function that changes sign once does so, or the nearer end if it never does."""

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        beyond = (function(middle) > 0) == rising
        return jnp.where(beyond, ends[0], middle), jnp.where(beyond, middle, ends[1])

    low, high = jax.lax.fori_loop(0, halvings or jnp.finfo(low.dtype).nmant + 2, halve, (low, high))
    return (low + high) / 2


def round_trip_roots(
    round_trip: Scalar, log_slope: Scalar | None
) -> tuple[Float[Array, " slots"], Bool[Array, " slots"]]:
    """The fixed points in [0, 1] of the reply to a reply, in a game of two players and two actions.

    Given the log of its slope, which must have a single peak, none is missed: the slope then
    crosses 1 at most twice, which cuts [0, 1] into three pieces with at most one root each.
    Without it the pieces are those of a fine grid.
    """

    def gap(probability: Array) -> Array:
        return round_trip(probability) - probability

    zero, one = jnp.zeros(()), jnp.ones(())
    if log_slope is None:
        cuts, slots = jnp.linspace(0.0, 1.0, GRID + 1), 7
    else:
        peak = crossing(jax.grad(log_slope), zero, one, False)
        turns = jax.vmap(functools.partial(crossing, log_slope))(
            jnp.stack([zero, peak]), jnp.stack([peak, one]), jnp.array([True, False])
        )
        cuts, slots = jnp.concatenate([zero[None], turns, one[None]]), 3
    gaps = jax.vmap(gap)(cuts)
    # The reply lies inside [0, 1], even where it rounds to an end.
    above = (gaps > 0).at[0].set(True).at[-1].set(False)
    changes = above[:-1] != above[1:]
    # JAX 0.12.1 cannot lower `nonzero` with a traced fill under two `vmap`s.
    pieces = jnp.argsort(~changes)[:slots]
    pieces = jnp.where(changes[pieces], pieces, pieces[0])
    roots = jax.vmap(lambda k: crossing(gap, cuts[k], cuts[k + 1], ~above[k]))(pieces)
    return roots, (jnp.arange(slots) < changes.sum()) & jnp.isfinite(gaps).all()


def starting_beliefs(n_players: int, n_actions: int) -> Float[np.ndarray, "starts unknowns"]:
    """Even odds, a fixed scatter, and in full and by half: all alike, each alone, each left out."""
    pure = np.eye(n_actions)
    alone = np.eye(n_players, dtype=int)
    profiles = [np.full(n_players, action) for action in range(n_actions)]
    profiles += [action * row for action in range(1, n_actions) for row in (*alone, *(1 - alone))]
    scatter = np.random.default_rng(0).dirichlet(np.full(n_actions, 0.7), (24, n_players))
    even = np.full((1, n_players, n_actions), 1 / n_actions)
    corners = pure[np.unique(profiles, axis=0)]
    beliefs = np.concatenate([even, corners, (corners[1:] + corners[:1]) / 2, scatter])
    return beliefs[:, :, 1:].reshape(len(beliefs), -1)


def multistart(
    function: Map, starts: Float[Array, "starts unknowns"], known: layer.FixedPoint, system: System
) -> Found:
    """The distinct fixed points that Newton steps reach from the starts, with one already known."""
    ends = jax.vmap(lambda start: layer.newton(function, start, system, 30))(starts)
    points = jnp.concatenate([known.value[None], ends.value])
    return listing.distinct(points, jnp.append(known.converged, ends.converged), SLOTS)


def surely_incomplete(function: Map, listed: Found) -> Bool[Array, ""]:
    """Whether the index theorem shows that a fixed point is missing from the list.

    The signs of `det(I - J)` at all of them sum to 1. Two of opposite signs can go unnoticed.
    """
    points, found = listed
    positive = jax.vmap(lambda point: Dense.at(function, point)[1].solve(point)[1])(points)
    return jnp.sum(found * jnp.where(positive, 1, -1)) != 1
