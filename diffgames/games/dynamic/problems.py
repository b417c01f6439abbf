"""From a dynamic game's parts to the equilibrium problem of one market type."""

from __future__ import annotations

import dataclasses
import functools
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from diffgames.data import Market, Markets
from diffgames.equilibria.markov.problem import Markov
from diffgames.games import lagged
from diffgames.inputs import DataError

if TYPE_CHECKING:
    from diffgames.games.dynamic.game import DynamicGame


def of_market(game: DynamicGame, market: Market) -> Markov:
    """The problem of markets of this one's kind."""
    states, seating = game.states, game.states.seating
    stride = 1 if has_own_flows(game, market) else seating.n_last
    rows = jax.tree.map(lambda leaf: leaf[::stride], game.state_rows(market))
    flows = jax.vmap(functools.partial(_flows, game))(rows)
    flows = flows.reshape(-1, seating.n_last // stride, seating.n_profiles, seating.deciders)
    entry, scrap = (jnp.broadcast_to(_value(game, x), seating.deciders) for x in ("entry", "scrap"))
    return Markov(
        flows=flows,
        entry=entry,
        scrap=scrap,
        transition=states.transition,
        discount=jnp.where(_value(game, "discount") < 1, _value(game, "discount"), jnp.nan),
        available=1.0 * market.available,
        shock=game.shock,
        n_actions=states.n_actions,
        alike=states.alike,
        remembers=states.last_actions,
        moves=game.moves,
        final=game.final,
    )


def _value(game: DynamicGame, stem: str) -> Array:
    value = getattr(game, stem)
    return jnp.zeros(()) if value is None else getattr(value, "value", value)


def _flows(game: DynamicGame, market: Market) -> Float[Array, "*profiles deciders"]:
    if not game.states.alike:
        return game.payoff.table(market)
    listed = jnp.asarray(game.states.seating.profiles)
    return jax.vmap(lambda actions: game.payoff.realised(market, actions)[:1])(listed)


def has_own_flows(game: DynamicGame, market: Market) -> bool:
    """Whether the payoff depends on last period's actions, as only a user's own can."""
    return not game.payoff.is_plain and lagged.are_read(functools.partial(_flows, game), market)


def require_stated(game: DynamicGame, markets: Markets) -> None:
    """Refuse a payoff that reads what is not in the state."""
    if not game.states.last_actions and has_own_flows(game, market := markets.market(0)):
        # Any other fault of the payoff's shows itself here.
        jax.eval_shape(lambda: _flows(game, dataclasses.replace(market, previous=market.actions)))
        raise DataError(
            "The payoff reads market.previous, which is not in these states. Leave out "
            "last_actions=False."
        )
