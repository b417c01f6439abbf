"""Panels in which the state predicts an action perfectly, so that no finite estimate exists."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from diffgames.data import INTERCEPT, Markets

if TYPE_CHECKING:
    from diffgames.payoffs import LinearPayoff

Choices = Bool[Array, "markets players"]
# For each cause, the parameters that it sends to infinity.
Causes = dict[str, Bool[Array, " params"]]


def causes(game: Any, markets: Markets, free: tuple[str, ...], failed: Bool[Array, ""]) -> Causes:
    """What rules out a finite estimate, and after a search that `failed`, what is likely to.

    A search can stop by itself far out on the way to infinity, so its status is no proof.
    """
    names = game.param_names()
    counted = markets.available & (markets.mass > 0)[:, None]
    acts, was_in = markets.actions > 0, jnp.asarray(markets.previous) > 0
    found = {cause: jnp.zeros(len(names), bool) for cause in ("no_exit", "no_entry", "predicted")}

    def mark(cause: str, name: str, holds: Bool[Array, ""]) -> None:
        found[cause] = found[cause].at[names.index(name)].set(holds)

    # A payoff of the user's own does not say which parameter goes with which term.
    owners = _owners(game.payoff) if game.has_linear_replies() else {}
    levels = [who for name, (term, who) in owners.items() if term == INTERCEPT and name in free]

    def proved(who: np.ndarray) -> Bool[Array, ""]:
        """Whether intercepts can move these players, and no others, along with a parameter."""
        moved = sum((own for own in levels if not (own & ~who).any()), np.zeros_like(who))
        return failed | np.array_equal(moved, who)

    players = np.eye(markets.n_players, dtype=bool)
    entries = {f"{name}.entry": who for name, who in zip(markets.players, players, strict=True)}
    everyone = np.ones(markets.n_players, bool)
    for name, who in (entries if game.entry.ndim else {"entry": everyone}).items():
        if name in free:
            inside, outside = (counted & who[None] & last for last in (was_in, ~was_in))
            mark("no_exit", name, inside.any() & ~(inside & ~acts).any() & proved(who))
            mark("no_entry", name, outside.any() & ~(outside & acts).any())

    for name, (term, who) in owners.items():
        if name in free and term != INTERCEPT:
            values, rows = markets.covariates[:, :, markets.terms.index(term)], counted & who[None]
            cells = [rows & own[None] & last for own in players[who] for last in (was_in, ~was_in)]
            at_one_value = _splits(values, acts, rows[None]) & proved(who)
            mark("predicted", name, at_one_value | failed & _splits(values, acts, jnp.stack(cells)))
    return found


def _owners(payoff: LinearPayoff) -> dict[str, tuple[str, Bool[np.ndarray, " players"]]]:
    """Each coefficient's term, and the players who have it."""
    places = np.array(payoff.term_places, int)[:, 0]
    return {
        payoff.names[place]: (term, places[:, k] == place)
        for k, term in enumerate(payoff.terms)
        for place in np.unique(places[:, k])
        if place >= 0
    }


def _splits(
    values: Float[Array, "markets players"],
    acts: Choices,
    cells: Bool[Array, "cells markets players"],
) -> Bool[Array, ""]:
    """Whether in every cell those who act lie on one side of some value, and the rest on the
    other. Both may occur at the value itself, which is quasi-complete separation."""

    def ends(chosen: Choices) -> tuple[Float[Array, " cells"], Float[Array, " cells"]]:
        kept = cells & chosen[None]
        least, most = (jnp.where(kept, values[None], far) for far in (jnp.inf, -jnp.inf))
        return least.min((1, 2)), most.max((1, 2))

    def above(upper: tuple[Array, Array], lower: tuple[Array, Array]) -> Bool[Array, ""]:
        return jnp.all(upper[0] >= lower[1]) & jnp.any(upper[1] > lower[0])

    acting, idle = ends(acts), ends(~acts)
    return above(acting, idle) | above(idle, acting)
