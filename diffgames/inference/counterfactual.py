"""What changes when markets or parameters do, with the game solved again.

Errors reflect the uncertainty in the parameters, and take the given markets as fixed.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from diffgames.data import Market, Markets, subsets
from diffgames.games import AbstractGame, lagged, validity
from diffgames.inference import ranges
from diffgames.inference.functions import propagate, require_usable, single_value
from diffgames.inputs import (
    DataError,
    checks,
    is_concrete,
    limits,
    require_count,
    require_known,
    warn,
)
from diffgames.numerics import blocks, compiled
from diffgames.parameters import with_parts
from diffgames.results import Fit, text

if TYPE_CHECKING:
    import pandas as pd

    from diffgames.games.dynamic.game import DynamicGame


class Counterfactual(ranges.Ranged):
    """Changes in average probabilities and profits, with the levels `before` and `after`."""

    before: Float[Array, " outcomes"]
    after: Float[Array, " outcomes"]

    def _grid(self) -> text.Grid:
        header, rows = super()._grid()
        levels = (
            ["." if np.isnan(x) else f"{x:.4f}" for x in each.tolist()]
            for each in (self.before, self.after)
        )
        rows = [[row[0], *own, *row[1:]] for row, *own in zip(rows, *levels, strict=True)]
        return text.Grid(["", "before", "after", "change", *header[2:]], rows)


class DynamicCounterfactual(Counterfactual):
    """Also where the state variables end up, which the `long_run` rows average over."""

    points: dict[str, Float[Array, " points"]]
    shares: Float[Array, "3 points"]  # in the data, and in the long run before and after

    def long_run_distribution(self, name: str) -> pd.DataFrame:
        """A pandas table of a state variable's values, with the share of markets at each in the
        `data`, and in the long run `before` and `after` the change."""
        import pandas as pd

        self._require_one("long_run_distribution")
        require_known("state variable", [name], self.points)
        values, shares = self._distribution(name)
        return pd.DataFrame(shares.T, pd.Index(values, name=name), ["data", "before", "after"])

    def _distribution(self, name: str) -> tuple[np.ndarray, Float[np.ndarray, "3 values"]]:
        values, places = np.unique(self.points[name], return_inverse=True)
        return values, np.array([np.bincount(places, row) for row in np.asarray(self.shares)])

    def _remarks(self) -> list[str]:
        lines = []
        for name in self.points if "long_run.firms" in self.names else ():
            values, shares = self._distribution(name)
            data, before, after = (", ".join(f"{abs(x):.3f}" for x in row) for row in shares)
            lines.append(
                f"The long_run rows average over the long-run distribution of {name}, whose values "
                f"{', '.join(f'{x:g}' for x in values)} have the shares {before}"
                + f" before the change and {after} after it" * (after != before)
                + f". In the data they have {data}."
            )
        return lines


Changes = Mapping[str, ArrayLike | Callable[[dict[str, Array]], ArrayLike]]

PERIODS = 10


def counterfactual(
    fit: Fit,
    markets: Markets,
    changed_markets: Markets | None = None,
    *,
    params: Changes | None = None,
    periods: int | None = None,
    start: str | None = None,
) -> Counterfactual:
    """The change in each player's probability of acting, and in that of each number acting.

    The first are named as the players are, and the second "count[0]", "count[1]" and so on. A game
    with a payoff adds its mean without shocks, "profit.<player>". A dynamic game follows its fitted
    equilibrium. It adds "value.<player>", "long_run.firms", "long_run.entry_rate",
    "long_run.exit_rate", the expected number of firms "path[k]" in each period, and "path.mean".
    With several positions it adds their total: "long_run.units", "units[k]" and "units.mean".

    For players without names it gives the mean over them, and "<action>.direct", which holds each
    one's peers as they were. The ratio of the two changes is the social multiplier.

    Under a `Mixture`, results average over each market's posterior, which the change leaves alone.

    Where a static game names no rule and markets have several equilibria, `range(name)` gives the
    least and the greatest change. Each market may play another equilibrium after it than before.

    Args:
        params: New values by name. Each is a number, or a `function(params)` of the estimates.
        periods: The length of a dynamic game's path; 10 by default.
        start: That path starts in each market's "last" state, the default, or in its "first".

    >>> alone = dg.counterfactual(fit, markets, markets.without("A"))
    >>> alone.names, bool(alone["B"] > 0)
    (('A', 'B', 'count[0]', 'count[1]', 'count[2]', 'profit.A', 'profit.B'), True)
    >>> bool(dg.counterfactual(fit, markets, params={"rivals": 0.0})["count[2]"] > 0)
    True
    """
    if changed_markets is None and not params:
        raise DataError("Say what changes: give changed markets, or params={name: value}.")
    changed = markets if changed_markets is None else changed_markets
    game, changes = game_of(fit, markets, changed), _checked(params, fit)
    if game.is_dynamic:
        return _over_time(fit, markets, changed_markets, changes, periods, start or "last")
    if (periods, start) != (None, None):
        raise DataError("periods and start describe a dynamic game's path. Leave them out.")
    markets, changed = (lagged.counted(game, each) for each in (markets, changed))
    given = fit, markets._replace(recipe=None), changed._replace(recipe=None), changes
    values, covariance, (before, after), ends = ranges.over_equilibria(
        [(game, markets), (_changed(game, changes), changed)],
        lambda: _compare(*given),
        lambda: _compare_ends(*given),
    )
    names, degrees = game.outcome_names(markets), fit.degrees_of_freedom
    result = Counterfactual(
        names, values, covariance, before, after, degrees_of_freedom=degrees, ends=ends
    )
    readable = not result._warn_if_withheld() and changes and is_concrete(after)
    if readable and np.isnan(after).any() and not np.isnan(before).any():
        warn("The game has no solution in some markets at the new parameters. Try nearer ones.")
    return result


def _checked(params: Changes | None, fit: Fit) -> Changes:
    if not isinstance(params, Mapping | None):
        raise DataError("params must be a dict from name to value, such as {'rivals': 0.0}.")
    rules = {name: x for name, x in (params or {}).items() if callable(x)}
    numbers = {name: x for name, x in (params or {}).items() if name not in rules}
    require_known("parameter", params or {}, fit.game.param_names())
    return rules | checks.named_numbers("params", numbers)


def _changed(game: AbstractGame, changes: Changes) -> AbstractGame:
    known, vector = game.param_names(), game.param_vector()
    values = {n: single_value(known, x, vector) if callable(x) else x for n, x in changes.items()}
    return game.with_params(values) if values else game


def _over_time(
    fit: Fit,
    markets: Markets,
    changed: Markets | None,
    changes: Changes,
    periods: int | None,
    start: str,
) -> Counterfactual:
    require_count("periods", periods := PERIODS if periods is None else periods, most=limits.COPIES)
    require_known("start", [start], ["last", "first"])
    samples = [lagged.counted(fit.game, each) for each in (markets, changed) if each is not None]
    with jax.ensure_compile_time_eval():
        for each in samples:
            fit.game.require_outlook(each)
        games = [fit.game.sized_for(each) for each in samples]
    bare = [each._replace(recipe=None) for each in samples]
    result, share = _outlooks(fit, games, bare, changes, periods, start)
    if is_concrete(share) and share < 1:
        warn(
            f"The fitted equilibrium vanishes {100 * share:.0f}% of the way to the change, so the "
            "result is NaN. Try a smaller change, or choose among the changed game's own "
            "equilibria with its methods equilibria and with_equilibrium."
        )
    return result


@compiled
def _outlooks(
    fit: Fit,
    games: list[DynamicGame],
    samples: list[Markets],
    changes: Changes,
    periods: int,
    start: str,
) -> tuple[Counterfactual, Array]:
    """Each of the `games` has room for the kinds of its sample."""
    names: list[str] = []

    def outlook(
        samples: Sequence[Markets], place: int, vector: Array
    ) -> tuple[Array, Array, Array]:
        found, share = games[place].with_vector(vector).outlook(samples[place], periods, start)
        points = found.pop("long_run.points")
        names[:] = found
        return jnp.stack(list(found.values())), share, points

    def change(game: AbstractGame) -> tuple[Array, tuple[Array, Array, Array]]:
        vectors = jnp.stack([game.param_vector(), _changed(game, changes).param_vector()])
        own = functools.partial(outlook, games[0].with_vector(vectors[0]).with_posterior(*samples))
        if len(samples) == 1:  # one copy of the solver compiles in half the time
            levels, shares, points = jax.lax.map(lambda vector: own(0, vector), vectors)
        else:
            both = zip(*map(own, (0, 1), vectors), strict=True)
            levels, shares, points = map(jnp.stack, both)
        return levels[1] - levels[0], (levels, shares.min(), jnp.vstack([points[0], points[1, 1:]]))

    moved, covariance, (levels, share, points) = with_errors(fit, change)
    found = tuple(names), moved, covariance, levels[0], levels[1], games[0].moving_variables()
    return DynamicCounterfactual(*found, points, degrees_of_freedom=fit.degrees_of_freedom), share


def _both(
    game: AbstractGame, markets: Markets, changed: Markets, changes: Changes, every: bool
) -> list[tuple[AbstractGame, Markets]]:
    """The game and its markets before the change and after it, so that each row stands alone."""
    (old, new), after = game.with_posterior(markets, changed), _changed(game, changes)
    old = game.solved_in(old, None, every)
    return [(game, old), (after, after.solved_in(new, old, every))]


@compiled
def _compare(fit: Fit, markets: Markets, changed: Markets, changes: Changes) -> ranges.Found:
    def outcomes(game: AbstractGame, markets: Markets) -> Array:
        return average(game, lambda row: game.outcome_values(row), markets)

    def change(game: AbstractGame) -> tuple[Array, Array]:
        levels = jnp.stack([outcomes(*x) for x in _both(game, markets, changed, changes, False)])
        return levels[1] - levels[0], levels

    return ranges.Found(*with_errors(fit, change))


@compiled
def _compare_ends(fit: Fit, markets: Markets, changed: Markets, changes: Changes) -> ranges.Found:
    def ends(game: AbstractGame, markets: Markets) -> Float[Array, "markets 2 outcomes"]:
        def in_market(market: Market) -> Array:
            possible = game.possible_plays(market)
            return possible.ends(possible.outcomes)

        return blocks.map_rows(in_market, subsets.weighed(markets).rows(), ranges.BLOCK)

    def change(game: AbstractGame) -> tuple[Array, Array]:
        each = [ends(*x) for x in _both(game, markets, changed, changes, True)]
        shares = [sample.mass / sample.mass.sum() for sample in (markets, changed)]
        levels = jnp.stack([jnp.tensordot(*x, axes=1) for x in zip(shares, each, strict=True)])
        moved = levels[1] - levels[0, ::-1]
        if each[0].shape != each[1].shape:
            return moved, levels
        # A market with the same equilibria as before goes on playing the one that it did.
        same = jnp.all(jnp.abs(each[1] - each[0]) < ranges.ROUNDING, axis=(1, 2))
        kept = jnp.tensordot(same * jnp.minimum(*shares), each[0], axes=1)
        return moved - (kept - kept[::-1]), levels

    return ranges.with_errors(fit, change)


def game_of(fit: Fit, *samples: Markets) -> AbstractGame:
    """The fitted game, checked against these markets."""
    require_usable(fit)
    if getattr(fit, "game", None) is None:
        raise DataError(
            "This fit holds no game to solve again. If it was saved with classes of your own, use "
            "dg.load(path, classes=[...]). If its estimator leaves the shock distribution open, "
            "use MaximumLikelihood with FlexibleShock."
        )
    if any(part.has_networks for part in with_parts(fit.game)):
        warn("The networks have no errors, so this result has none. Use a LinearPayoff for those.")
    for markets in samples:
        if not isinstance(markets, Markets):
            raise DataError("Give Markets, such as markets.without(player) or markets.with_term().")
        validity.check(fit.game, markets)
        validity.require_valid(fit.game, subsets.weighed(markets))
    return fit.game


def require_static(game: AbstractGame, user: str) -> None:
    """Refuse a game whose terms take only the values of its states."""
    if game.is_dynamic:
        raise DataError(
            f"{user} needs a static game. In a dynamic one, change a parameter or a fixed term "
            "with dg.counterfactual, or compare game.choice_probabilities(game.every_state(panel))."
        )


def with_errors(
    fit: Fit, function: Callable[[Any], tuple[Array, PyTree]]
) -> tuple[Float[Array, " values"], Float[Array, "values values"], PyTree]:
    """`function` of the fitted game, its covariance, and whatever else it returns."""
    known = set(fit.game.param_names())

    def at(vector: Array) -> tuple[Array, Any]:
        params = {name: x for name, x in zip(fit.names, vector, strict=True) if name in known}
        values, rest = function(fit.game.with_params(params))
        return values, (values, rest)

    jacobian, (values, rest) = jax.jacfwd(at, has_aux=True)(fit.estimates)
    unknown_errors = 0.0 if known <= set(fit.names) else jnp.nan
    return values, propagate(jacobian, fit) + unknown_errors, rest


def average(
    game: AbstractGame,
    function: Callable[..., Array],
    markets: Markets,
    *per_market: PyTree,
    size: int | None = None,
) -> Array:
    """The mean of `function(market, *per_market)`, by the markets' mass."""
    rows = subsets.weighed(markets).rows()
    size = size or game.markets_at_once(rows)
    each = blocks.map_rows(lambda row: function(*row), (rows, *per_market), size)
    return jnp.tensordot(markets.mass / markets.mass.sum(), each, axes=1)
