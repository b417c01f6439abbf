"""How the others respond when one player comes to act more often (Yoon, 2020, section 5.2)."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffgames.data import Market, Markets
from diffgames.equilibria import profiles, search
from diffgames.equilibria.profiles import Values
from diffgames.games import hooks, lagged
from diffgames.inference.counterfactual import Counterfactual, game_of, require_static, with_errors
from diffgames.inputs import DataError, checks, is_concrete, require_known, warn
from diffgames.numerics import blocks, compiled, without_derivatives
from diffgames.parameters import parts, replaced
from diffgames.payoffs import AbstractPayoff
from diffgames.results import Fit

if TYPE_CHECKING:
    from diffgames.games import AbstractGame

REACH = 40.0  # the largest subsidy or tax that is tried, in units of the shock
HALVINGS, TOLERANCE = 32, 1e-4


class _Subsidised(AbstractPayoff):
    """A payoff, plus an amount for each player who acts."""

    payoff: AbstractPayoff
    subsidies: Float[Array, " players"]

    def expected(self, market: Market, beliefs: Values) -> Values:
        return self.payoff.expected(market, beliefs).at[:, 1:].add(self.subsidies[:, None])

    def table(self, market: Market) -> Float[Array, "*profiles players"]:
        table = self.payoff.table(market)
        acts = profiles.all_profiles(len(market.players), market.n_actions) > 0
        return table + (acts * self.subsidies[None]).reshape(table.shape)

    def cross_effect_bounds(self, market: Market) -> Float[Array, "players players"]:
        return self.payoff.cross_effect_bounds(market)

    def is_multilinear(self) -> bool:
        return self.payoff.is_multilinear()

    def is_aggregative(self) -> bool:
        return self.payoff.is_aggregative()


def rival_response(
    fit: Fit,
    markets: Markets,
    rival: str,
    rise: float = 0.1,
    *,
    proportional: bool = False,
    at_means: bool = True,
) -> Counterfactual:
    """The change in each other player's probability of acting when the rival's rises.

    The rival's payoff from acting is raised until its probability has risen by `rise`, and the game
    is solved again. A player's name is its change, and `player.relative` is that over its level.

    Args:
        proportional: Whether the rival's probability rises by `rise` times itself, or by `rise`.
        at_means: Put each term at its mean. The odds of the orders, and kept columns, stay as they
            are in each market. False averages over the markets as they are.

    >>> response = dg.rival_response(fit, markets, "B", 0.1)
    >>> response.names, bool(response["A"] < 0)
    (('A', 'A.relative'), True)
    """
    require_static(game := game_of(fit, markets), "rival_response")
    require_known("player", [rival], markets.players)
    if markets.n_players < 2 or not isinstance(getattr(game, "payoff", None), AbstractPayoff):
        raise DataError(
            "rival_response needs two or more players, and a game with a payoff to raise. For "
            "other games, change a term and use dg.counterfactual."
        )
    change = jnp.asarray(checks.floats("rise", rise, ()))
    options = (markets.players.index(rival), bool(proportional), bool(at_means))
    changes, covariance, (before, reached, several) = _response(
        fit, markets._replace(recipe=None), change, *options
    )
    if is_concrete(several) and several > 0:
        warn(
            f"No selection rule was named, and {several:.0f} markets have several equilibria "
            "before or after the rise, so the result is NaN. Fit a game with selection=, or change "
            "a term with dg.counterfactual, which gives the range over equilibria."
        )
    elif is_concrete(reached) and not reached:
        warn(
            f"No change in {rival}'s payoff moves its probability by that much: it would leave "
            "[0, 1], or it jumps with the equilibrium. The result is NaN. Try a smaller rise."
        )
    others = [player for player in markets.players if player != rival]
    names = tuple(player + end for player in others for end in ("", ".relative"))
    after, degrees = before + changes, fit.degrees_of_freedom
    return Counterfactual(names, changes, covariance, before, after, degrees_of_freedom=degrees)


def _at_means(game: AbstractGame, markets: Markets) -> Market:
    rows, mass = markets.rows(), markets.mass[:, None] * markets.available
    means = jnp.einsum("np,npk->pk", mass, markets.covariates) / mass.sum(0)[:, None]
    # A mean lies in no cell, so sieves go on reading each market's own values.
    sieves = [getattr(part, "sieve", None) for part in parts(game, object)]
    held = {name: rows.column(name) for sieve in sieves if sieve for name in sieve.columns}
    covariates = means[None] * markets.available[..., None]
    return dataclasses.replace(rows, covariates=covariates, columns=rows.columns | held)


@compiled
def _response(
    fit: Fit, markets: Markets, rise: Array, rival: int, proportional: bool, at_means: bool
) -> tuple[Array, Array, tuple[Array, Array, Array]]:
    markets = lagged.counted(fit.game, markets)
    rows = _at_means(fit.game, markets) if at_means else markets.rows()
    own, others = np.eye(markets.n_players)[rival], np.arange(markets.n_players) != rival

    def raised(game: Any, subsidy: Array) -> Any:
        return replaced(game, payoff=_Subsidised(game.payoff, subsidy * own))

    def acting(game: AbstractGame, subsidy: Array) -> Float[Array, " players"]:
        each = blocks.map_rows(lambda row: hooks.by_player(raised(game, subsidy), row), rows)
        return 1 - markets.mass @ each[:, :, 0] / markets.mass.sum()

    def target(before: Array) -> Array:
        return before[rival] + rise * (before[rival] if proportional else 1.0)

    frozen, zero = without_derivatives(fit.game), jnp.zeros(())
    aim = target(acting(frozen, zero))
    subsidy = search.crossing(
        lambda x: acting(frozen, x)[rival] - aim, zero - REACH, zero + REACH, True, HALVINGS
    )
    found, slopes = jax.jvp(lambda x: acting(frozen, x), (subsidy,), (zero + 1,))
    reached = jnp.abs(found[rival] - aim) < TOLERANCE
    several = zero
    if frozen.assumed_rule():
        seen, ends = markets._replace(covariates=rows.covariates), jnp.stack([zero, subsidy])
        marked = jax.lax.map(lambda x: raised(frozen, x).has_several(seen), ends)
        several = markets.occurrences @ marked.any(0)

    def change(game: AbstractGame) -> tuple[Array, Array]:
        before, after = jax.lax.map(lambda x: acting(game, x), jnp.stack([zero, subsidy]))
        # A Newton step on the subsidy, which carries the implicit derivative.
        after = after + slopes * (target(before) - after[rival]) / slopes[rival]
        changes = jnp.stack([after - before, after / before - 1], axis=1)[others].ravel()
        levels = jnp.stack([before, jnp.ones_like(before)], axis=1)[others].ravel()
        return changes * jnp.where(reached & (several == 0), 1.0, jnp.nan), levels

    changes, covariance, levels = with_errors(fit, change)
    return changes, covariance, (levels, reached, several)
