"""Panels in which the state predicts an action perfectly, so that no finite estimate exists."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Array, Bool, Float

from diffgames.arrays import put, xp
from diffgames.data import INTERCEPT, Markets
from diffgames.games.dynamic.identification import moving_alone, owners

if TYPE_CHECKING:
    from diffgames.games.dynamic.game import DynamicGame

Choices = Bool[Array, "markets players"]
# For each cause, the parameters that it sends to infinity.
Causes = dict[str, Bool[Array, " params"]]


def causes(
    game: DynamicGame, markets: Markets, free: tuple[str, ...], failed: Bool[Array, ""]
) -> Causes:
    """What rules out a finite estimate, and after a search that `failed`, what is likely to.

    A search can stop by itself far out on the way to infinity, so its status is no proof.
    """
    names = game.param_names()
    counted = markets.available & (markets.mass > 0)[:, None]
    found = {cause: xp.zeros(len(names), bool) for cause in ("no_exit", "no_entry", "predicted")}
    last = xp.asarray(markets.previous) if game.states.last_actions else 0 * markets.actions
    moves = np.array(game.moves or np.ones((markets.n_actions,) * 2), bool)
    may_fall, may_rise = (
        xp.asarray(x.any(1))[last] for x in (np.tril(moves, -1), np.triu(moves, 1))
    )

    def mark(cause: str, name: str, holds: Bool[Array, ""]) -> None:
        found[cause] = put(found[cause], names.index(name), holds)

    def proved(who: np.ndarray) -> Bool[Array, ""]:
        """Whether intercepts can move these players, and no others, along with a parameter."""
        return failed | bool(moving_alone(game, INTERCEPT, who, free))

    def never(could: Choices, did: Choices, who: np.ndarray) -> Bool[Array, ""]:
        return (rows := counted & who[None] & could).any() & ~(rows & did).any()

    for name, who in (owners(game, "entry") | owners(game, "scrap")).items():
        if name in free:
            # Entry's parameter bears on rises directly, and on falls together with the intercepts.
            direct = name in game.names_of("entry")
            mark(
                "no_exit",
                name,
                never(may_fall, markets.actions < last, who) & (proved(who) | (not direct)),
            )
            mark(
                "no_entry",
                name,
                never(may_rise, markets.actions > last, who) & (proved(who) | direct),
            )

    acts, choosing = markets.actions > 0, counted & (may_fall | may_rise)
    terms = [term for term in markets.terms if term != INTERCEPT and markets.n_actions == 2]
    for term, name, who in ((x, *own) for x in terms for own in owners(game, x).items()):
        if name in free:
            values, rows = markets.covariates[:, :, markets.terms.index(term)], choosing & who[None]
            alone = np.eye(markets.n_players, dtype=bool)[who]
            groups = who[None] if markets.alike else alone
            cells = [rows & own[None] & (last == k) for own in groups for k in (0, 1)]
            at_one_value = _splits(values, acts, rows[None]) & proved(who)
            mark("predicted", name, at_one_value | failed & _splits(values, acts, xp.stack(cells)))
    return found


def _splits(
    values: Float[Array, "markets players"],
    acts: Choices,
    cells: Bool[Array, "cells markets players"],
) -> Bool[Array, ""]:
    """Whether in every cell those who act lie on one side of some value, and the rest on the
    other. Both may occur at the value itself, which is quasi-complete separation."""

    def ends(chosen: Choices) -> tuple[Float[Array, " cells"], Float[Array, " cells"]]:
        kept = cells & chosen[None]
        least, most = (xp.where(kept, values[None], far) for far in (xp.inf, -xp.inf))
        return least.min((1, 2)), most.max((1, 2))

    def above(upper: tuple[Array, Array], lower: tuple[Array, Array]) -> Bool[Array, ""]:
        return xp.all(upper[0] >= lower[1]) & xp.any(upper[1] > lower[0])

    acting, idle = ends(acts), ends(~acts)
    return above(acting, idle) | above(idle, acting)
