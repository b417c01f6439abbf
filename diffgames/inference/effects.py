"""Marginal effects: average derivatives of the probabilities, with the game solved again."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from diffgames.data import INTERCEPT, Market, Markets
from diffgames.data.peers import SOLVED
from diffgames.games import AbstractGame, hooks, lagged
from diffgames.games.symmetric.game import SymmetricEntryGame
from diffgames.inference import ranges
from diffgames.inference.counterfactual import average, game_of, require_static, with_errors
from diffgames.inputs import DataError, as_names, is_concrete, require_known, warn
from diffgames.numerics import compiled
from diffgames.parameters import replaced, with_parts
from diffgames.results import Fit


def _own_terms_alone(
    by_player: Callable[[Market], Array], market: Market, changed: Market
) -> Float[Array, "... players actions"]:
    """Each player's probabilities when only its own terms change."""

    def alone(player: Array) -> Array:
        own = (jnp.arange(len(market.players)) == player)[:, None]
        covariates = jnp.where(own, changed.covariates, market.covariates)
        return by_player(dataclasses.replace(market, covariates=covariates))[..., player, :]

    return jax.vmap(alone, out_axes=-2)(jnp.arange(len(market.players)))


def _parts(game: AbstractGame) -> tuple[str, ...]:
    """Like firms see the same shock, so none can be moved while its rivals are held."""
    return (
        ("",)
        if any(isinstance(x, SymmetricEntryGame) for x in with_parts(game))
        else ("", ".direct", ".through_rivals")
    )


def marginal_effects(
    fit: Fit, markets: Markets, terms: Sequence[str] | None = None, *, player: str | None = None
) -> ranges.Ranged:
    """Average derivatives of each player's probability of acting, named `player.term`.

    Each is the sum of `player.term.direct`, which holds the rivals' behaviour fixed, and
    `player.term.through_rivals`. A term that is common to the market moves for all who have it.
    Any other moves for one player: the one whose probability it is, or else `player`.

    Among players without names a term moves for all, and `player.term.multiplier` is the whole
    effect over the direct one: the social multiplier.

    In a `SymmetricEntryGame` it is the derivative of the mean number of firms, and has no parts.
    Where no rule is named and markets have several equilibria, see the result's `range(name)`.

    A column of the table moves every term that uses it, such as its square or an interaction.
    By default, terms that share a column give way to that column.

    >>> effects = dg.marginal_effects(fit, markets, ["size"])
    >>> bool(effects["A.size.direct"] > effects["A.size"] > 0)
    True
    """
    require_static(game_of(fit, markets), "marginal_effects")
    require_known("player", as_names(player), markets.players)
    moves = _named(markets, as_names(terms)) if as_names(terms) else _by_default(markets)
    owners = np.array([k for k, move in enumerate(moves) for _ in move.terms], int)
    everyone = np.eye(markets.n_players)
    directions: list[np.ndarray] = []
    picks, names = [], []
    for k, move in enumerate(moves):
        for i, name in enumerate(markets.players):
            mover = i if player is None else markets.players.index(player)
            who = np.array(move.users) * (
                1.0 if player is None and move.common else everyone[mover]
            )
            if not who.any():
                continue
            direction = np.outer(who, owners == k)
            if not (directions and np.array_equal(direction, directions[-1])):
                directions.append(direction)
            picks.append((len(directions) - 1, i))
            names += [f"{name}.{move.name}{part}" for part in _parts(fit.game)]
    if not picks:
        raise DataError("No player has any of these terms. Name a term of the payoff.")
    names += [f"{name}.multiplier" for name in names[::3]] * (markets.peers is not None)
    places = np.array([markets.terms.index(term) for move in moves for term in move.terms])
    slopes = np.concatenate([move.slopes for move in moves], axis=2)
    markets = lagged.counted(fit.game, markets)
    given = fit, markets._replace(recipe=None), np.array(directions), slopes, places, tuple(picks)
    values, covariance, _, ends = ranges.over_equilibria(
        [(fit.game, markets)], lambda: _slopes(*given, False), lambda: _slopes(*given, True)
    )
    degrees = fit.degrees_of_freedom
    result = ranges.Ranged(tuple(names), values, covariance, degrees_of_freedom=degrees, ends=ends)
    result._warn_if_withheld()
    return result


class _Move(NamedTuple):
    """A term or a column: who has it, and how fast each of its terms changes with it."""

    name: str
    users: tuple[bool, ...]
    common: bool
    terms: tuple[str, ...]
    slopes: Float[np.ndarray, "markets players terms"]


def _named(markets: Markets, names: tuple[str, ...]) -> list[_Move]:
    spreading = markets.sources.spreading(markets.terms) if markets.sources else ()
    require_known("term", names, dict.fromkeys([*markets.terms, *spreading]))
    return [_move(markets, name) for name in names]


def _by_default(markets: Markets) -> list[_Move]:
    """Every term that can move on its own, and the columns that the others share."""
    sources = markets.sources
    names: dict[str, None] = {}
    shared = {} if sources is None else {name: sources.terms_of(name) for name in sources.numeric}
    for term in markets.terms:
        columns = [name for name, own in shared.items() if term in own]
        tied = any(len(shared[name]) > 1 for name in columns)
        names |= dict.fromkeys(columns if tied else [term])
    moves = []
    for name in names:
        try:
            moves += [_move(markets, name)] * (name != INTERCEPT)
        except DataError as error:
            if not is_concrete(markets):
                raise
            warn(f"{name!r} is left out of the marginal effects. {error}")
    return moves


def _move(markets: Markets, name: str) -> _Move:
    sources = markets.sources
    if sources and name in sources.spreading(markets.terms):
        from diffgames.tables import changes  # pandas and formulaic are slow to import

        users, terms = sources.readers[sources.names.index(name)], sources.terms_of(name)
        return _Move(name, users, name in sources.common, terms, changes.slopes(markets, name))
    if sources:
        sources.warn_of_held(name)
    users = tuple(own[markets.terms.index(name)] for own in markets.uses)
    ones = np.ones((markets.n_markets, markets.n_players, 1))
    return _Move(name, users, name in markets.common, (name,), ones)


@compiled
def _slopes(
    fit: Fit,
    markets: Markets,
    directions: Float[Array, "directions players moves"],
    rates: Float[Array, "markets players moves"],
    places: Int[Array, " moves"],
    picks: tuple[tuple[int, int], ...],
    ranged: bool,
) -> ranges.Found:
    """Each move changes the term at its place, at its rate. A direction is a set of moves."""
    to_terms = jax.nn.one_hot(places, len(markets.terms))
    direction, player = np.array(picks).T

    def shifted(rows: PyTree, rate: Array, steps: Float[Array, " directions"]) -> PyTree:
        moves = jnp.broadcast_to(jnp.tensordot(steps, directions, axes=1), rate.shape) * rate
        return replaced(
            rows, covariates=rows.covariates + moves @ to_terms * rows.available[..., None]
        )

    def slopes(game: AbstractGame, market: Market, rate: Array, tilt: PyTree) -> Array:
        def by_player(market: Market, changed: Market | None = None) -> Array:
            if ranged:
                return game.possible_plays(market, changed).acting
            if changed is None:
                return hooks.by_player(game, market)
            return game.direct_probabilities(market, changed)

        def acting(steps: Float[Array, " directions"]) -> Float[Array, "2 ... players"]:
            moved = shifted(market, rate, steps)
            if tilt is not None:
                solved: PyTree = market.columns[SOLVED]
                own = (x + slope @ steps for x, slope in zip(solved, tilt, strict=False))
                solved = solved._replace(**dict(zip(solved._fields, own, strict=False)))
                moved = replaced(moved, columns=market.columns | {SOLVED: solved})
            if game.offers("direct_probabilities"):
                both = jnp.stack([by_player(moved), by_player(market, moved)])
            else:
                both = jnp.stack([by_player(moved), _own_terms_alone(by_player, market, moved)])
            return both @ np.arange(both.shape[-1]) if len(_parts(game)) == 1 else 1 - both[..., 0]

        total, direct = jax.jacfwd(acting)(jnp.zeros(len(directions)))[..., player, direction]
        parts = jnp.stack([total, direct, total - direct][: len(_parts(game))], axis=-1)
        if not ranged:
            return parts.ravel()
        return game.possible_plays(market).ends(parts.reshape(*parts.shape[:2], -1))

    def effects(game: AbstractGame) -> tuple[Array, Array]:
        size = ranges.BLOCK if ranged else None
        before, tilts = game.solved_in(game.with_posterior(markets)[0], None, ranged), None

        def faced(steps: Float[Array, " directions"]) -> PyTree:
            return game.solved_in(shifted(before, rates, steps), before, ranged).columns[SOLVED][:2]

        if markets.peers is not None:  # whose gains move with the other rows' terms too
            along = jax.linearize(faced, jnp.zeros(len(directions)))[1]
            each = jax.lax.map(along, jnp.eye(len(directions)))  # in turn, to save memory
            tilts = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), each)
        values = average(game, functools.partial(slopes, game), before, rates, tilts, size=size)
        if markets.peers is not None:
            values = jnp.concatenate([values, _multipliers(values)], axis=-1)
        return values, jnp.zeros((0, *values.shape))

    return ranges.with_errors(fit, effects) if ranged else ranges.Found(*with_errors(fit, effects))


def _multipliers(values: Float[Array, "*ends effects"]) -> Float[Array, "*ends moves"]:
    """Each whole effect over its direct part. For ranges, the least and the greatest such ratio."""
    if values.ndim == 1:
        return values[::3] / values[1::3]
    ratios = values[:, None, ::3] / values[None, :, 1::3]
    return jnp.stack([ratios.min((0, 1)), ratios.max((0, 1))])
