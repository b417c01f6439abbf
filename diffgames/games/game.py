"""The base class of games. A game is written for one market, and `vmap` supplies the rest."""

import collections
import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from diffgames.data import Market, Markets
from diffgames.equilibria.listing import Equilibria
from diffgames.games import hooks, lagged, validity
from diffgames.games.hooks import Hooks
from diffgames.inputs import DataError, as_key, is_concrete, quoted, warn
from diffgames.numerics import blocks, compiled


class AbstractGame(Hooks):
    """A game. A subclass defines `play`, and gets probabilities, simulation and estimators.

    Its float fields are the parameters, and their values are where an estimator starts. Results
    are NaN in a market whose equilibrium was not solved.

    >>> class Herd(dg.AbstractGame):
    ...     slope: float = 0.0
    ...     def play(self, market):
    ...         go = market.available.all() * jax.nn.sigmoid(self.slope * market.column("size"))
    ...         return jnp.diag(jnp.array([1 - go, go]))
    >>> Herd().probabilities(markets)[0].tolist()
    [[0.5, 0.0], [0.0, 0.5]]
    """

    def __check_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            # A whole number in a float field is a parameter too. As arrays, they compile once.
            whole = type(value) is int and field.type in (float, "float")
            if (whole or isinstance(value, float)) and not field.metadata.get("static"):
                object.__setattr__(self, field.name, jnp.asarray(np.float64(value)))
        counted = collections.Counter(self.param_names())
        if repeated := [name for name, times in counted.items() if times > 1]:
            raise DataError(f"Two parameters are both named {quoted(repeated)}. Rename one.")
        _require_consistent(self)

    def describe(self) -> str:
        """The game in a few words, for a fit's title."""
        return type(self).__name__

    def probabilities(self, markets: Markets) -> Float[Array, "markets *profiles"]:
        """The probability of each whole profile of actions."""
        return over_markets(self, validity.checked_play, markets)

    def choice_probabilities(self, markets: Markets) -> Float[Array, "markets players actions"]:
        """The probability of each player's own action."""
        return over_markets(self, hooks.by_player, markets)

    def count_probabilities(self, markets: Markets) -> Float[Array, "markets numbers"]:
        """The probability that 0, 1, ... players take an action other than 0."""
        return over_markets(self, hooks.by_count, markets)

    def log_likelihood(self, markets: Markets) -> Float[Array, " markets"]:
        """The log probability of what happened in each market."""
        return over_markets(self, hooks.log_likelihood, markets)

    def equilibria(self, markets: Markets) -> Equilibria:
        """Each market's equilibria, along a leading axis."""
        if not self.offers("equilibria_in"):
            raise DataError(
                f"{type(self).__name__} does not list its equilibria. Give it a method "
                "equilibria_in(market) that returns dg.Equilibria."
            )
        return over_markets(self, type(self).equilibria_in, markets)

    def simulate(self, markets: Markets, key: PRNGKeyArray) -> Markets:
        """The same markets with actions drawn from the game."""
        keys = jax.random.split(as_key(key, "simulate"), markets.n_markets)
        actions = over_markets(self, type(self).draw_actions, markets, keys)
        if is_concrete(actions) and (np.asarray(actions) < 0).any():
            validity.require_valid(self, markets)
        validity.require_drawn(actions)
        return markets._replace(actions=actions)

    def resimulate(self, markets: Markets, key: PRNGKeyArray) -> Markets:
        """A whole new sample. Where actions move the state, later states are drawn too."""
        return self.simulate(markets, key)


def _require_consistent(game: AbstractGame) -> None:
    """Refuse a class that has half of a pair of methods, or changes a built-in game's `play`."""
    kind = type(game)
    for pair in (("has_several", "assumed_rule"), ("outcome_names", "outcome_values")):
        if len(lacking := [name for name in pair if not game.offers(name)]) == 1:
            raise DataError(
                f"{kind.__name__} has only one of {quoted(pair)}, which would be ignored. Define "
                f"{quoted(lacking)} too."
            )
    tested = next(each for each in kind.__mro__ if "checks_play" in vars(each))
    if not game.checks_play and kind.play is not vars(tested)["play"]:
        raise DataError(
            f"{kind.__name__} changes the play of {tested.__name__}, whose other methods would "
            "ignore that. Subclass dg.AbstractGame, and hold that game as a field."
        )


def require_game(game: object, user: str) -> None:
    """Refuse what is no game."""
    if not isinstance(game, AbstractGame):
        found = f"the class {game.__name__}" if isinstance(game, type) else type(game).__name__
        raise DataError(f"{user} needs a game, such as dg.BayesianGame(payoff), not {found}.")


def over_markets(
    game: AbstractGame, function: Callable[..., PyTree], markets: Markets, *per_market: Array
) -> PyTree:
    """`function(game, market, *per_market)`, compiled and applied to all markets."""
    if not isinstance(markets, Markets):
        raise DataError("A game needs Markets. Build them with Markets.from_table.")
    with jax.ensure_compile_time_eval():
        validity.check(game, markets)
    solved = markets if markets.peers is None else _solved_in(game, markets._replace(recipe=None))
    result = _compiled(game, function, solved.rows(), per_market)
    readable = eqx.is_inexact_array(result) and is_concrete(result)
    if readable and (gaps := np.isnan(result).reshape(len(result), -1).any(1).sum()):
        validity.require_valid(game, markets)
        game.require_solvable(markets)
        warn(
            f"The equilibrium was not solved in {gaps} markets, whose results are NaN. Check "
            "the parameters and covariates for NaN, and that the payoff is smooth."
        )
    if eqx.is_inexact_array(result) and (rows := lagged.usable(game, markets)) is not None:
        return jnp.where(rows.reshape(-1, *[1] * (result.ndim - 1)), result, jnp.nan)
    return result


@compiled
def _solved_in(game: AbstractGame, markets: Markets) -> Markets:
    return game.solved_in(markets)


@compiled
def _compiled(
    game: AbstractGame, function: Callable[..., PyTree], rows: Market, extras: tuple[Array, ...]
) -> PyTree:
    size = game.markets_at_once(rows)
    return blocks.map_rows(lambda row: function(game, row[0], *row[1]), (rows, extras), size)
