"""From what a user gives a mixture to its types, or to an error."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from diffgames.data import INTERCEPT, Markets
from diffgames.games.dynamic.game import DynamicGame
from diffgames.games.game import AbstractGame, require_game
from diffgames.games.hidden import directions
from diffgames.games.hidden.types import LEAST_STAY, MOST_STAY, Types, most_nodes
from diffgames.inputs import (
    DataError,
    checks,
    is_concrete,
    limits,
    quoted,
    require_count,
    require_known,
)
from diffgames.parameters import with_parts

NODES = (31, 15, 9)  # by the number of random coefficients
INCUMBENTS = "incumbents"


def require_mixable(game: AbstractGame) -> None:
    """Refuse a game that has no plain likelihood."""
    require_game(game, "Mixture")
    if game.offers("hidden_types"):
        raise DataError("The game is a mixture already. Give one Mixture more types= or varying=.")
    if not game.offers("play"):
        raise DataError(f"A mixture needs a game with a likelihood. {game.withheld()['play']}")
    if any(part.is_penalised or part.has_networks for part in with_parts(game)):
        raise DataError(
            "A mixture needs a known distribution of shocks, and a payoff with no networks. Use "
            "Logistic or Normal, and a LinearPayoff or your own."
        )


def initial_of(
    game: AbstractGame, initial: str | None, moving: bool, by: Sequence[str]
) -> str | None:
    """How a dynamic game's first state bears on the type."""
    if not isinstance(game, DynamicGame):
        if moving or initial:
            raise DataError("stay= and initial= need a DynamicGame. Leave them out.")
        return None
    initial = initial or ("stationary" if moving else "logit")
    require_known("initial condition", [initial], ["logit", "stationary"])
    moves = np.array(game.moves or np.ones((2, 2)), bool)
    reach = np.linalg.matrix_power(1.0 * moves + np.eye(len(moves)), len(moves))
    if initial == "stationary" and not reach.all():
        raise DataError(
            "Under these moves= some positions are left for good, so the first state is no draw "
            "from the long run. Pass initial='logit'."
        )
    if initial == "stationary" and moving and by:
        raise DataError(
            "In the long run a type that moves is at each level equally often, whatever by= holds. "
            "Leave that out, or pass initial='logit'."
        )
    return initial


def state_variables(game: DynamicGame) -> tuple[str, ...]:
    """The names of what a first state holds, as the odds read it."""
    return *game.moving_variables(), *[INCUMBENTS] * game.states.last_actions


def types_of(
    game: AbstractGame,
    types: int | str | Sequence[float],
    varying: Sequence[str],
    variables: Sequence[str],
    stay: float | None,
    nodes: int | None,
) -> tuple[Types, directions.Members]:
    """The types, all alike so far, and the parameters in which they are to differ."""
    normal, levels = isinstance(types, str), None
    if isinstance(types, str):
        require_known("distribution of types", [types], ["normal"])
        variables = [name for name in variables if name != INTERCEPT]
    elif np.ndim(types):
        levels = tuple(checks.floats("types", types, (np.size(types),)).tolist())
        if len(levels) < 2 or not (np.isfinite(levels).all() and (np.diff(levels) > 0).all()):
            raise DataError("types must list two levels or more, each above the last.")
    else:
        require_count("types", types, 2, most=limits.TYPES)  # type: ignore[arg-type]
    count = 0 if normal else len(levels) if levels else int(types)  # type: ignore[arg-type]
    limits.require_within("types", count, limits.TYPES, "Use fewer, or types='normal'.")
    members = directions.of(game, varying, apart=not normal)
    if normal:
        _require_normal(game, len(members), bool(varying), stay)
        require_count(
            "nodes", NODES[0] if nodes is None else nodes, 3, most=most_nodes(len(members))
        )
    elif nodes is not None:
        raise DataError("nodes= belongs to types='normal'. Leave it out.")
    if stay is not None:
        _require_moving(game, stay, members)
    found = Types(
        shifts=jnp.asarray(np.zeros((1 if normal or levels else count - 1, len(members)))),
        odds=jnp.asarray(np.zeros((len(members) if normal else count - 1, len(variables)))),
        stay=None if stay is None else jnp.asarray(checks.floats("stay", stay, ())),
        count=count,
        levels=levels,
        directions=tuple(members),
        variables=tuple(variables),
        nodes=(nodes or NODES[len(members) - 1]) if normal else None,
        nodes_given=nodes is not None or not normal,
    )
    return found, tuple(members.values())


def _require_normal(game: AbstractGame, size: int, varying: bool, stay: float | None) -> None:
    if stay is not None:
        raise DataError(
            "A type that moves has levels. Give types= a list or a number, or leave out stay=."
        )
    if not varying and "market_effect" in game.param_names():
        raise DataError(
            "The game has a market_effect that is drawn anew in each row, so it takes no normal "
            "shift as well. Build it without one, or use a number of types."
        )
    limits.require_within("random coefficients", size, len(NODES), "Use a number of types.")


def _require_moving(game: AbstractGame, stay: float, members: dict[str, tuple[str, ...]]) -> None:
    if is_concrete(stay) and not LEAST_STAY <= checks.floats("stay", stay, ()) <= MOST_STAY:
        raise DataError(
            f"stay is a probability from {LEAST_STAY} to {MOST_STAY}. For a type that lasts, "
            "leave it out."
        )
    known = {*vars(game)["payoff"].param_names(), directions.SHIFT}
    if others := [name for own in members.values() for name in own if name not in known]:
        raise DataError(
            f"A type that moves can change only the payoff's parameters, and not {quoted(others)}. "
            "Leave that out of varying=, or leave out stay=."
        )


def require_whole_markets(markets: Markets) -> None:
    """Refuse a sample that splits a market's periods, which are one observation of its type."""
    joined = markets.joined
    given = joined, markets.weights, markets.counts, markets.clusters
    if joined is None or not is_concrete(given):
        return
    counted = np.asarray(markets.weights) * np.asarray(markets.counts) > 0
    _, first, unit = np.unique(np.asarray(joined.market)[counted], True, True)
    for option, values in zip(("weights", "counts", "cluster"), given[1:], strict=True):
        if values is not None and ((own := np.asarray(values)[counted]) != own[first[unit]]).any():
            raise DataError(
                f"{option}= differs between the rows of a market, but under a mixture they "
                "share a type, and so count as one observation. Give each market one value."
            )
