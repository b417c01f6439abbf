"""What changes when markets do: counterfactuals and marginal effects, with the game solved again.

Errors reflect the uncertainty in the parameters, and take the given markets as fixed.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffgames.data.errors import DataError, is_concrete, require_known, warn
from diffgames.data.markets import INTERCEPT, Market, Markets
from diffgames.data.options import as_names
from diffgames.games.game import AbstractGame
from diffgames.games.neural_payoff import NeuralPayoff
from diffgames.inference.functions import propagate, require_usable
from diffgames.numerics import blocks
from diffgames.numerics.compilation import compiled
from diffgames.results import summary, text
from diffgames.results.estimates import Estimates
from diffgames.results.fit import Fit


class Counterfactual(Estimates):
    """Changes in average probabilities, with the levels `before` and `after`."""

    before: Float[Array, " outcomes"]
    after: Float[Array, " outcomes"]

    def __repr__(self) -> str:
        if not self._is_one():
            return Estimates.__repr__(self)
        levels = zip(summary.rows(self), self.before.tolist(), self.after.tolist(), strict=True)
        rows = [
            [row[0], f"{before:.4f}", f"{after:.4f}", *row[1:]] for row, before, after in levels
        ]
        return text.grid(["", "before", "after", "change", *summary.HEADER[2:]], rows)


def counterfactual(fit: Fit, markets: Markets, changed_markets: Markets) -> Counterfactual:
    """The change in each player's probability of acting, and in that of each number acting.

    The first are named as the players are, and the second "count[0]", "count[1]" and so on.

    >>> alone = dg.counterfactual(fit, markets, markets.without("A"))
    >>> alone.names, bool(alone["B"] > 0)
    (('A', 'B', 'count[0]', 'count[1]', 'count[2]'), True)
    """
    game = game_of(fit, markets, changed_markets)
    before, after, covariance, several = _compare(fit, markets, changed_markets)
    if is_concrete(several) and several > 0:
        warn(
            f"{several:.0f} of the changed markets have several equilibria, so the result depends "
            "on which is played. Compare fits with different selection= rules."
        )
    names = game._outcome_names(markets)
    return Counterfactual(names, after - before, covariance, before, after)


def marginal_effects(
    fit: Fit, markets: Markets, terms: Sequence[str] | None = None, *, player: str | None = None
) -> Estimates:
    """Average derivatives of each player's probability of acting, named `player.term`.

    Each is the sum of `player.term.direct`, which holds the rivals' behaviour fixed, and
    `player.term.through_rivals`. A term that is common to the market moves for all who have it.
    Any other moves for one player: the one whose probability it is, or else `player`.

    >>> effects = dg.marginal_effects(fit, markets, ["size"])
    >>> bool(effects["A.size.direct"] > effects["A.size"] > 0)
    True
    """
    game_of(fit, markets)
    terms = as_names(terms) or tuple(term for term in markets.terms if term != INTERCEPT)
    require_known("term", terms, markets.terms)
    require_known("player", as_names(player), markets.players)
    uses, everyone = np.array(markets.uses), np.eye(markets.n_players)
    directions: list[np.ndarray] = []
    picks, names = [], []
    for term in terms:
        column = uses * (np.array(markets.terms) == term)
        for i, name in enumerate(markets.players):
            mover = i if player is None else markets.players.index(player)
            together = player is None and term in markets.common
            direction = column * (1.0 if together else everyone[mover][:, None])
            if not direction.any():
                continue
            if not (directions and np.array_equal(direction, directions[-1])):
                directions.append(direction)
            picks.append((len(directions) - 1, i))
            names += [f"{name}.{term}{part}" for part in ("", ".direct", ".through_rivals")]
    if not picks:
        raise DataError("No player has any of these terms. Name a term of the payoff.")
    return Estimates(tuple(names), *_slopes(fit, markets, np.array(directions), tuple(picks)))


def game_of(fit: Fit, *samples: Markets) -> AbstractGame:
    """The fitted game, checked against these markets."""
    require_usable(fit)
    if getattr(fit, "game", None) is None:
        raise DataError(
            "This fit holds no game to solve again: its estimator leaves the shock law open, or it "
            "was saved with a payoff or law of your own. Use MaximumLikelihood, with FlexibleShock "
            "if the law is unknown."
        )
    if isinstance(getattr(fit.game, "payoff", None), NeuralPayoff):
        warn("The networks have no errors, so this result has none. Use a LinearPayoff for those.")
    for markets in samples:
        if not isinstance(markets, Markets):
            raise DataError("Give Markets, such as markets.without(player) or markets.with_term().")
        fit.game._check(markets)
    return fit.game


def with_errors(
    fit: Fit, function: Callable[[Any], tuple[Array, Any]]
) -> tuple[Float[Array, " values"], Float[Array, "values values"], Any]:
    """`function` of the fitted game, its covariance, and whatever else it returns."""
    known = set(fit.game._names())

    def at(vector: Array) -> tuple[Array, Any]:
        params = {name: x for name, x in zip(fit.names, vector, strict=True) if name in known}
        values, rest = function(fit.game.with_params(params))
        return values, (values, rest)

    jacobian, (values, rest) = jax.jacfwd(at, has_aux=True)(fit.estimates)
    unknown_errors = 0.0 if known <= set(fit.names) else jnp.nan
    return values, propagate(jacobian, fit.covariance) + unknown_errors, rest


def _average(function: Callable[[Market], Array], markets: Markets) -> Array:
    each = blocks.map_rows(function, markets.rows())
    return jnp.tensordot(markets.mass / markets.mass.sum(), each, axes=1)


@compiled
def _compare(fit: Fit, markets: Markets, changed: Markets) -> tuple[Array, Array, Array, Array]:
    def change(game: AbstractGame) -> tuple[Array, tuple[Array, Array]]:
        before, after = (_average(game._outcomes, sample) for sample in (markets, changed))
        return after - before, (before, after)

    _, covariance, (before, after) = with_errors(fit, change)
    several = fit.game._diagnostics(changed).get("multiple_equilibria", jnp.zeros(()))
    return before, after, covariance, several


@compiled
def _slopes(
    fit: Fit,
    markets: Markets,
    directions: Float[Array, "directions players terms"],
    picks: tuple[tuple[int, int], ...],
) -> tuple[Array, Array]:
    def effects(game: AbstractGame) -> tuple[Array, None]:
        def slopes(market: Market) -> Float[Array, "2 players directions"]:
            def acting(steps: Float[Array, " directions"]) -> Float[Array, "2 players"]:
                shift = jnp.tensordot(steps, directions, axes=1) * market.available[:, None]
                moved = dataclasses.replace(market, covariates=market.covariates + shift)
                both = game._choice_probabilities(moved), game._direct_probabilities(market, moved)
                return 1 - jnp.stack(both)[:, :, 0]

            return jax.jacfwd(acting)(jnp.zeros(len(directions)))

        direction, player = np.array(picks).T
        total, direct = _average(slopes, markets)[:, player, direction]
        return jnp.stack([total, direct, total - direct], axis=1).ravel(), None

    return with_errors(fit, effects)[:2]
