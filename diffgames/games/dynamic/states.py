"""`States`: the moving terms, and the Markov chain that they follow."""

import dataclasses
import math
import os
from collections.abc import Mapping, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from diffgames.data import Market, Markets, subsets
from diffgames.data.markets import taken
from diffgames.equilibria import profiles
from diffgames.games import lagged
from diffgames.games.dynamic import grid as grids
from diffgames.games.dynamic import kinds as grouping
from diffgames.games.pools import Stage
from diffgames.inputs import (
    DataError,
    as_names,
    checks,
    is_concrete,
    limits,
    quoted,
    require_count,
    require_known,
)
from diffgames.numerics import device
from diffgames.parameters import Known, Parametric, replaced

ALL_MOVES = 256  # up to here every move is a parameter, so that other samples fit too
BYTES_PER_MOVE = 48  # and row: its influence on that frequency, and the copies
BYTES_PER_PAIR = 48  # of states: the system for the values, its inverse and their copies


class States(Parametric, plain=True):
    """A dynamic game's states: a point of the moving terms, and last period's profile of actions.

    Points are all combinations of the terms' sorted values, with the last term changing fastest.

    Args:
        moving: The terms or columns that change over time. The others are fixed for a market.
        transition: A matrix with a row for each point, or one such matrix for each profile of
            today's actions. A data frame or a file is matched by its labels. Without it, the
            panel's frequencies estimate it, and enter the errors.
        values: `{name: values}`, where the panel does not show them all.
        bins: `{name: number}` of bins with equal shares, or the edges between bins. A bin stands
            for the mean of its rows.
        by_profile: Whether an estimated transition depends on today's actions.
        kinds: Under `jit`, the most distinct sets of fixed terms. By default, the panel's number.

    >>> panel = dg.designs.dynamic_entry(firms=2).draw(0, 50)
    >>> states = dg.States(panel, moving=["size"], transition=jnp.eye(5))
    >>> states.n_states, states.points["size"].tolist()
    (20, [1.0, 2.0, 3.0, 4.0, 5.0])
    """

    grid: Known
    stated: Known  # the transition, or else the places of the `frequencies` in it
    frequencies: Float[Array, " moves"] | None
    shape: tuple[int, int, int] = eqx.field(static=True)  # the transition's
    names: tuple[str, ...] = eqx.field(static=True)
    players: tuple[str, ...] = eqx.field(static=True)
    terms: tuple[str, ...] = eqx.field(static=True)
    kinds: tuple[int, int] = eqx.field(static=True)  # without the kept columns, and with them

    def __init__(
        self,
        panel: Markets,
        moving: Sequence[str] = (),
        transition: object = None,
        *,
        values: Mapping[str, ArrayLike] | None = None,
        bins: Mapping[str, int | ArrayLike] | None = None,
        by_profile: bool = False,
        kinds: int | None = None,
    ) -> None:
        if not (isinstance(panel, Markets) and is_concrete(panel)):
            raise DataError(
                "States needs Markets, outside jit. Build them with Markets.from_table."
            )
        require_panel(panel)
        self.players, self.terms = panel.players, panel.terms
        with jax.ensure_compile_time_eval():
            if (rows := lagged.known(panel)) is not None:
                panel = taken(panel, np.flatnonzero(rows))
            panel = subsets.weighed(panel)
            grid = _grid(panel, as_names(moving), values, bins)
        self.grid, points, size = Known(grid), len(grid.values), 2**panel.n_players
        marks = (grouping.marks_of(panel.rows(), grid.places, kept) for kept in (False, True))
        require_count("kinds", 1 if kinds is None else kinds, most=limits.MARKETS)
        self.kinds = (kinds, kinds) if kinds else tuple(map(grouping.count, marks))  # type: ignore[assignment]
        self.frequencies, self.names = None, ()
        if isinstance(transition, str | os.PathLike) or hasattr(transition, "columns"):
            from diffgames.tables import transitions  # pandas is slow to import

            transition = transitions.read(transition, np.asarray(grid.levels), panel.players)
        if transition is not None or points == 1:
            matrices = _transition(
                np.ones((1, 1)) if transition is None else transition, points, size
            )
            self.stated, self.shape = Known(matrices), matrices.shape  # type: ignore[assignment]
        else:
            self.shape = (size if by_profile else 1, points, points)
            self.stated, self.frequencies, self.names = _estimated(self, panel)
        self.check_markets(panel)

    @property
    def n_states(self) -> int:
        """The number of points times that of profiles."""
        return self.shape[1] * 2 ** len(self.players)

    @property
    def points(self) -> dict[str, Float[Array, " points"]]:
        """Each moving variable's value at each point."""
        return dict(zip(self.grid.value.names, self.grid.value.levels.T, strict=True))

    @property
    def transition(self) -> Float[Array, "#profiles points points"]:
        """The probability of each next point. One that the panel never reaches stays put. After a
        profile that was never played at a point, it moves as it does after the others."""
        if self.frequencies is None:
            return self.stated.value
        seen = jnp.zeros(math.prod(self.shape)).at[self.stated.value].set(self.frequencies)
        seen = seen.reshape(self.shape)
        for fallback in (seen.sum(0), jnp.eye(self.shape[1])):
            seen = jnp.where(seen.sum(2, keepdims=True) > 0, seen, fallback)
        return seen / seen.sum(2, keepdims=True)

    def param_names(self) -> tuple[str, ...]:
        return self.names

    def check_markets(self, markets: Markets) -> None:
        """Refuse markets that are no panel of these states."""
        require_panel(markets)
        if (markets.players, markets.terms) != (self.players, self.terms):
            raise DataError(
                f"The states were built for the players {quoted(self.players)} and the terms "
                f"{quoted(self.terms)}. Build them from these markets."
            )
        grid = self.grid.value
        if not is_concrete(grid, markets) or not np.isfinite(markets.covariates).all():
            return
        counted, covariates = np.asarray(markets.weights) > 0, np.asarray(markets.covariates)
        counted &= np.asarray(markets.previous)[:, 0] >= 0
        if (lost := counted & ~grid.locate(covariates, markets.available)[1]).any():
            row = int(np.argmax(lost))
            shown = {self.terms[k]: covariates[row, :, k].tolist() for k in grid.places}
            raise DataError(
                f"Row {row + 1} is in no state: its moving terms are {shown}. Give States values= "
                "or bins= that cover it."
            )
        if markets.history is not None:
            earlier = np.asarray(markets.history.covariates)
            # An absent player's terms are 0, so a change from or to 0 may only be its arrival.
            present = np.asarray(markets.available) & earlier.any(2) & counted[:, None]
            changes = present[:, :, None] & (np.abs(earlier - covariates) > 1e-9 * np.abs(earlier))
            if varying := set(np.flatnonzero(changes.any((0, 1)))) - set(grid.places):
                raise DataError(
                    f"{quoted(self.terms[k] for k in sorted(varying))} changes over time within a "
                    "market, but is not in moving=. Add it there, with bins= if it is continuous, "
                    "or replace it by its mean in each market."
                )

    def __repr__(self) -> str:
        source = "given" if self.frequencies is None else "estimated"
        moving = quoted(getattr(self.grid.value, "names", ())) or "none"
        return f"States({self.n_states} states; moving: {moving}; transition {source})"


def require_panel(markets: Markets) -> None:
    """Refuse markets with no last actions, or with more than two actions."""
    if markets.previous is None:
        raise DataError(
            "A dynamic game needs last period's actions. Build the markets with market= and "
            "period=, or with previous=."
        )
    if markets.n_actions != 2:
        raise DataError(
            f"A dynamic game needs two actions, and the data have {markets.n_actions}. Recode the "
            "action as 0 and 1: I(stores > 0) on the left of a formula does that."
        )


def require_room(n_states: int, n_kinds: int = 1, more: float = 0.0) -> None:
    """Refuse so many states that their linear systems, and `more` bytes, would not fit."""
    needed = (BYTES_PER_PAIR + 16 * (n_kinds - 1)) * n_states**2 + more
    if needed > (room := device.current().memory):
        games = f" in each of {n_kinds:,} kinds of market" if n_kinds > 1 else ""
        raise DataError(
            f"There are {n_states:,} states{games}, which need about {needed / 1e9:,.0f} GB, and "
            f"this device has {room / 1e9:.0f} GB. Use fewer bins or moving terms, round the fixed "
            "terms, or pool the small players: each player doubles the states."
        )


def require_room_for_moves(states: States, n_rows: int) -> None:
    """Refuse an estimated transition whose influence on each row would not fit."""
    moves, room = len(states.names), device.current().memory
    if (needed := BYTES_PER_MOVE * n_rows * moves) > room:
        raise DataError(
            f"The {moves:,} estimated moves of the transition, in {n_rows:,} rows, need about "
            f"{needed / 1e9:.1f} GB for the standard errors, and this device has {room / 1e9:.1f} "
            "GB. Use fewer bins, or give States a transition=, such as states.transition."
        )


def _grid(panel: Markets, moving: tuple[str, ...], values: object, bins: object) -> grids.Grid:
    options = []
    for option, given in (("values", values), ("bins", bins)):
        if not isinstance(given, Mapping | None) and len(moving) != 1:
            raise DataError(f"{option} must be a dict from a name in moving= to its {option}.")
        named = given if isinstance(given, Mapping) else {} if given is None else {moving[0]: given}
        require_known("moving term", named, moving)
        options.append(named)
    if twice := set(options[0]) & set(options[1]):
        raise DataError(f"{quoted(twice)} has both values= and bins=. Give one of them.")
    require_room(2**panel.n_players)
    found = [x for name in dict.fromkeys(moving) for x in grids.variables_of(panel, name, *options)]
    require_room(math.prod(len(each.levels) for each in found) * 2**panel.n_players)
    return grids.product(found, panel.n_players)


def _transition(given: object, points: int, size: int) -> Float[Array, "#profiles points points"]:
    matrices = checks.floats("transition", given)
    if matrices.shape[-2:] != (points, points) or matrices.size // points**2 not in (1, size):
        raise DataError(
            f"transition must have shape [{points}, {points}], for the {points} points of the "
            f"moving terms, or [{size}, {points}, {points}], not {list(matrices.shape)}. If the "
            "panel does not show every value, list them all with values=."
        )
    matrices = matrices.reshape(-1, points, points)
    sums = matrices.sum(2, keepdims=True)
    wrong = ~(abs(sums[..., 0] - 1) < 1e-6) | (matrices < 0).any(2)
    if is_concrete(wrong) and wrong.any():
        place = tuple(np.argwhere(wrong)[0])
        raise DataError(
            f"Row {place[1] + 1} of the transition sums to {sums[place][0]:.7g}, with a least "
            f"entry of {matrices[place].min():g}. Each row must hold the probabilities of the "
            "next point: divide it by its sum, or transpose the matrix."
        )
    return jnp.asarray(matrices / sums)


def profile_numbers(actions: Int[Array, "*markets players"]) -> Int[Array, "*markets"]:
    """Each profile's place among all."""
    return actions @ 2 ** np.arange(actions.shape[-1], dtype=np.int32)[::-1]


def state_rows(states: States, market: Market) -> Market:
    """One market in each state."""
    grid, last = states.grid.value, profiles.all_profiles(len(market.players), 2)
    copies = jax.tree.map(lambda x: jnp.broadcast_to(x, (states.n_states, *x.shape)), market)
    moving = jnp.repeat(grid.values * market.available[:, None], len(last), axis=0)
    return dataclasses.replace(
        copies,
        actions=jnp.zeros_like(copies.actions),
        covariates=copies.covariates.at[:, :, np.array(grid.places, int)].set(moving),
        previous=jnp.asarray(np.tile(last, (len(grid.values), 1))),
    )


def _moves(
    states: States, panel: Markets
) -> tuple[Int[Array, " markets"], Bool[Array, " markets"]]:
    """The place in the transition of each row's move from the period before, if that was seen."""
    grid, (size, points, _) = states.grid.value, states.shape
    if panel.history is None:
        raise DataError(
            "A transition can be estimated only from markets that were built with market= and "
            "period=. Do that, or give States a transition=."
        )
    before, seen = grid.locate(panel.history.covariates, panel.available)
    profile = profile_numbers(panel.previous) if size > 1 else 0  # type: ignore[arg-type]
    after = grid.locate(panel.covariates, panel.available)[0]
    return (profile * points + before) * points + after, seen


def _estimated(states: States, panel: Markets) -> tuple[Known, Array, tuple[str, ...]]:
    moves, seen = map(np.asarray, _moves(states, panel))
    mass, cells = (
        seen * np.asarray(panel.weights) * np.asarray(panel.counts),
        math.prod(states.shape),
    )
    if not mass.any():
        raise DataError("No market is seen in two periods running. Give States a transition=.")
    _require_departures(states, moves, mass, np.asarray(panel.occurrences) > 0)
    support = np.arange(cells) if cells <= ALL_MOVES else np.unique(moves[mass > 0])
    remedy = "Use fewer bins, or give States a transition=."
    limits.require_within("moves to estimate", len(support), limits.PARAMETERS, remedy)
    origins = np.bincount(moves // states.shape[1], mass, cells)[support // states.shape[1]]
    shares = np.bincount(moves, mass, cells)[support] / np.where(origins > 0, origins, 1.0)
    places = np.transpose(np.unravel_index(support, states.shape))[:, int(states.shape[0] == 1) :]
    names = tuple(f"transition[{','.join(map(str, place))}]" for place in places)
    return Known(jnp.asarray(support)), jnp.asarray(shares), names


def _require_departures(
    states: States, moves: np.ndarray, mass: np.ndarray, counted: np.ndarray
) -> None:
    """Refuse a point that some row is at, and that none is seen to leave or to stay at."""
    points = states.shape[1]
    if len(ends := np.setdiff1d(moves[counted] % points, moves[mass > 0] // points % points)):
        raise _nothing_follows(states, ends)


def _nothing_follows(states: States, ends: Int[np.ndarray, " points"]) -> DataError:
    point = ", ".join(f"{name} = {x[ends[0]]:g}" for name, x in states.points.items())
    more = f", nor {len(ends) - 1} other points" * (len(ends) > 1)
    return DataError(
        f"Nothing is seen to follow {point}{more}, so the panel cannot tell what the players "
        "expect there. Give States a transition=, or bins= that pool it with its neighbours."
    )


def first_stage(states: States, panel: Markets) -> Stage:
    """The frequencies of the moves in this panel, where the transition is estimated."""
    if states.frequencies is None:
        return Stage(jnp.zeros(0), jnp.zeros((panel.n_markets, 0)), jnp.bool_(True))
    (moves, seen), support, points = _moves(states, panel), states.stated.value, states.shape[1]
    made = seen[:, None] & (moves[:, None] == support[None])
    could = seen[:, None] & (moves[:, None] // points == support[None] // points)
    origins = panel.mass @ could
    origins = jnp.where(origins > 0, origins, 1.0)
    shares = panel.mass @ made / origins
    covered = jnp.all(made.any(1) | ~seen | (panel.mass == 0))
    return Stage(shares, (made - could * shares) / origins, covered)


def as_given(states: States, frequencies: Float[Array, " moves"]) -> States:
    """The states with the transition that these frequencies make, as a known one."""
    if states.frequencies is None:
        return states
    transition = replaced(states, frequencies=frequencies).transition
    return replaced(states, stated=Known(transition), frequencies=None, names=())


def followed(states: States) -> Bool[Array, "#profiles points"]:
    """Which rows of the transition are given, or are shown by the panel."""
    if states.frequencies is None:
        return jnp.ones(states.shape[:2], bool)
    rows, origins = states.shape[0] * states.shape[1], states.stated.value // states.shape[1]
    return jax.ops.segment_sum(states.frequencies, origins, rows).reshape(states.shape[:2]) > 0


def require_followed(states: States, markets: Markets) -> None:
    """Refuse markets at a point that the estimated transition says nothing about."""
    if states.frequencies is None or not is_concrete(states, markets):
        return
    point, found = states.grid.value.locate(markets.covariates, markets.available)
    if (unknown := found & (markets.occurrences > 0) & ~followed(states).any(0)[point]).any():
        raise _nothing_follows(states, np.unique(point[np.asarray(unknown)]))
