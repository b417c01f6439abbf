"""What a mixture predicts in each row of a panel, and panels that are drawn from it."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from diffgames.data import Market, Markets
from diffgames.data.peers import SOLVED
from diffgames.games import lagged, validity
from diffgames.games.dynamic import simulation, solved
from diffgames.games.hidden.panels import Gains, Panel
from diffgames.games.hidden.seen import TYPE
from diffgames.games.mixture import Mixed
from diffgames.inputs import is_concrete, warn
from diffgames.numerics import blocks

if TYPE_CHECKING:
    from diffgames.games.hidden.game import Mixture

OfPanel = Callable[["Mixture", Panel, Gains], Float[Array, "markets ..."]]


def in_rows(game: Mixture, function: OfPanel, markets: Markets) -> Float[Array, "markets ..."]:
    """The function in each row, whatever its weight; NaN in one that is an initial state."""
    counted = lagged.unweighted(game, markets)
    found = solved.run(game, _of_markets, counted, function)
    if is_concrete(found) and jnp.isnan(found).any():
        warn(
            "Some results are NaN, as an equilibrium was not found under some type. Check the "
            "parameters and covariates for NaN, or try nearer parameters."
        )
    return jnp.where((counted.counts > 0).reshape(-1, *[1] * (found.ndim - 1)), found, jnp.nan)


def _of_markets(game: Mixture, markets: Markets, function: OfPanel) -> Array:
    panel = Panel.of(game, markets)
    return function(game, panel, panel.played(game))


def by_state(game: Mixture, panel: Panel, gains: Gains) -> tuple[Array, Array]:
    """In a dynamic game, the types' probabilities in each row, given the market's earlier periods,
    and under each type the players' in each kind and state."""
    tables = panel.tables(game, gains)
    assert tables is not None
    return panel.ahead(game, *panel.by_type(game, tables)).T, jnp.exp(tables.logs)


def plays(game: Mixture, panel: Panel, gains: Gains) -> Mixed:
    """The same in each row."""
    assert panel.cells is not None
    weights, tables = by_state(game, panel, gains)
    return Mixed(weights, panel.cells.pools.plays(tables, panel.markets.available))


def _mean(mixed: Mixed) -> Float[Array, "markets ..."]:
    return jnp.einsum("kn,kn...->n...", *mixed)


def of_players(
    game: Mixture, panel: Panel, gains: Gains
) -> Float[Array, "markets players actions"]:
    """Each player's probability of each position."""
    return _mean(plays(game, panel, gains))


def of_profiles(game: Mixture, panel: Panel, gains: Gains) -> Float[Array, "markets *profiles"]:
    """The probability of each profile."""
    return _mean(plays(game, panel, gains).map(solved.as_profiles))


def of_counts(game: Mixture, panel: Panel, gains: Gains) -> Float[Array, "markets numbers"]:
    """The probability that 0, 1, ... players act."""
    return _mean(plays(game, panel, gains).map(solved.as_counts))


def log_likelihoods(game: Mixture, panel: Panel, gains: Gains) -> Float[Array, " markets"]:
    """Each row's, given its market's earlier periods."""
    return panel.given_earlier(game, *panel.by_type(game, panel.tables(game, gains)))


def posterior(game: Mixture, panel: Panel, gains: Gains) -> Float[Array, "markets types"]:
    """Each type's probability in each row, given all its market's periods."""
    return panel.posterior(game, gains)


def simulated(game: Mixture, markets: Markets, key: PRNGKeyArray) -> Markets:
    """`Mixture.simulate`."""
    if game.is_dynamic:
        return simulation.again(game, _replayed, markets, key)
    actions = solved.run(game, _drawn_actions, lagged.unweighted(None, markets), key)
    validity.require_drawn(actions)
    size = eqx.filter_eval_shape(game.game.simulate, markets, key).n_actions
    last = markets.history and markets.history.lagged(actions, jnp.asarray(markets.previous))
    return markets._replace(
        actions=actions, n_actions=size, previous=markets.previous if last is None else last
    )


def _drawn_actions(
    game: Mixture, markets: Markets, key: PRNGKeyArray
) -> Int[Array, "markets players"]:
    """In a static game, with one draw of the type for each market."""
    panel, (for_types, for_actions), types = (
        Panel.of(game, markets),
        jax.random.split(key),
        game.types,
    )
    if types.nodes is None or markets.peers is not None:  # who are solved at the nodes alone
        drawn = jax.random.categorical(for_types, types.log_weights(panel.variables), axis=0)
        values, places = jnp.asarray(types.values)[drawn], jnp.arange(markets.n_markets)
        if (each := game.solved_in(markets).columns.get(SOLVED)) is not None:
            own = jax.tree.map(lambda leaf: leaf[places, drawn[panel.units.head]], each)
            markets = markets._replace(columns=markets.columns | {SOLVED: own})
    else:
        means = panel.variables @ types.odds.T
        values = (means + jax.random.normal(for_types, means.shape)) * types.shifts

    def draw(market: Market, value: Array, key: PRNGKeyArray) -> Int[Array, " players"]:
        return game.shifted(value).draw_actions(market, key)

    keys, rows = jax.random.split(for_actions, markets.n_markets), markets.rows()
    given = rows, values[panel.units.head], keys
    return blocks.map_rows(lambda row: draw(*row), given, game.game.markets_at_once(rows))


def _with_types(game: Mixture, markets: Markets, key: PRNGKeyArray, in_state: bool) -> Markets:
    """The markets with a draw of each one's first type, given its state or else its odds alone."""
    panel = Panel.of(game, markets)
    logs = game.types.log_weights(panel.variables).T
    if in_state and game.initial == "stationary":
        logs = jnp.log(panel.by_type(game, panel.tables(game, panel.played(game)))[0])
    drawn = jax.random.categorical(key, logs)[panel.units.head]
    return markets._replace(columns=markets.columns | {TYPE: drawn})


def new_panel(
    game: Mixture, markets: Markets, key: PRNGKeyArray, periods: int, stationary: bool
) -> Markets:
    """`Mixture.simulate_panel`."""
    for_types, for_rest = jax.random.split(key)
    typed = _with_types(game, markets._replace(history=None), for_types, not stationary)
    found = simulation.panel(game.seen, typed, for_rest, periods, stationary)
    return found._replace(columns={name: found.columns[name] for name in markets.columns})


def _replayed(game: Mixture, markets: Markets, key: PRNGKeyArray) -> Markets:
    """A dynamic game's markets, played again from their first states."""
    for_types, for_rest = jax.random.split(key)
    typed = _with_types(game, markets, for_types, True)
    return simulation.replayed(game.seen, typed, for_rest)._replace(columns=markets.columns)
