"""`States`: the state variables, the chains that they follow, and last period's positions."""

import dataclasses
import math
import os
from collections.abc import Mapping, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from diffgames.arrays import module_for
from diffgames.data import Market, Markets, subsets
from diffgames.data.markets import require_names, taken
from diffgames.equilibria.markov.seating import Seating, seating_of
from diffgames.games import lagged
from diffgames.games.dynamic import chains as moving_by
from diffgames.games.dynamic import grid as grids
from diffgames.games.dynamic import kinds as grouping
from diffgames.games.dynamic import room
from diffgames.games.dynamic.chains import Chain, Steps
from diffgames.games.pools import Stage
from diffgames.inputs import (
    DataError,
    as_names,
    is_concrete,
    limits,
    quoted,
    require_count,
    require_known,
)
from diffgames.parameters import Known, Parametric, replaced


class States(Parametric, plain=True):
    """A dynamic game's states: a point of the state variables, and last period's actions.

    Points are all combinations of the terms' sorted values, with the last term changing fastest.
    Of like players' last actions, a state holds a player's own and the counts of its rivals'.

    Args:
        moving: The terms or columns that change over time. The others are fixed for a market.
        transition: A matrix with a row for each point, or one such matrix for each of `profiles`.
            A data frame or a file is matched by its labels. Without it, the panel's frequencies
            estimate it, and enter the standard errors. A dict by name gives each variable its own,
            and they then move independently; one with None, or with no entry, is estimated.
        values: `{name: values}`, where the panel does not show them all.
        bins: `{name: number}` of bins with equal shares, or the edges between bins. A bin stands
            for the mean of its rows.
        by_profile: Whether an estimated transition depends on today's actions.
        kinds: Under `jit`, the most distinct sets of fixed terms. By default, the panel's number.
        last_actions: False leaves those out of the state, so actions only move the other variables.

    >>> panel = dg.designs.dynamic_entry(firms=2).draw(0, 50)
    >>> states = dg.States(panel, moving=["size"], transition=jnp.eye(5))
    >>> states.n_states, states.points["size"].tolist()
    (20, [1.0, 2.0, 3.0, 4.0, 5.0])
    """

    grid: Known
    chains: tuple[Chain, ...]
    players: tuple[str, ...] = eqx.field(static=True)
    terms: tuple[str, ...] = eqx.field(static=True)
    n_actions: int = eqx.field(static=True)
    alike: bool = eqx.field(static=True)
    last_actions: bool = eqx.field(static=True)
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
        last_actions: bool = True,
    ) -> None:
        if not (isinstance(panel, Markets) and is_concrete(panel)):
            raise DataError(
                "States needs Markets, outside jit. Build them with Markets.from_table."
            )
        limits.require_few_actions(panel.n_actions)
        self.players, self.terms, self.n_actions = panel.players, panel.terms, panel.n_actions
        self.alike, self.last_actions = panel.alike, bool(last_actions)
        self._require_form(panel)
        with jax.ensure_compile_time_eval():
            if self.last_actions and (rows := lagged.known(panel)) is not None:
                panel = taken(panel, np.flatnonzero(rows))
            panel = subsets.weighed(panel)
            variables = _variables(panel, as_names(moving), values, bins)
        room.require_for_states(self.seating, math.prod(len(each.levels) for each in variables))
        self.grid = Known(grid := grids.product(variables, panel.n_players))
        marks = (grouping.marks_of(panel.rows(), grid.places, kept) for kept in (False, True))
        require_count("kinds", 1 if kinds is None else kinds, most=limits.MARKETS)
        self.kinds = (kinds, kinds) if kinds else tuple(map(grouping.count, marks))  # type: ignore[assignment]
        self.chains = _chains(self, panel, variables, transition, by_profile)
        self.require_followed(panel)
        self.check_markets(panel)

    @property
    def seating(self) -> Seating:
        """How the profiles are numbered."""
        return seating_of(len(self.players), self.n_actions, self.alike, self.last_actions)

    @property
    def n_states(self) -> int:
        """The number of points times that of last profiles."""
        return len(self.grid.value.values) * self.seating.n_last

    @property
    def points(self) -> dict[str, Float[Array, " points"]]:
        """Each moving variable's value at each point."""
        return dict(zip(self.grid.value.names, self.grid.value.levels.T, strict=True))

    @property
    def profiles(self) -> Int[np.ndarray, "profiles players"]:
        """Today's profiles, in the order of a transition for each. Like players' are sorted."""
        return self.seating.outcomes.copy()

    @property
    def transition(self) -> Float[Array, "#profiles points points"]:
        """The probability of each next point."""
        return moving_by.product(self.chains)

    def _require_form(self, markets: Markets) -> None:
        require_names(markets, "A dynamic game")
        if self.last_actions and markets.previous is None:
            raise DataError(
                "A dynamic game needs last period's actions. Build the markets with market= and "
                "period=, or with previous=. If they do not matter, pass last_actions=False."
            )
        if self.alike and is_concrete(markets.available, markets.covariates):
            _require_slots(markets)

    def check_markets(self, markets: Markets) -> None:
        """Refuse markets that are no panel of these states."""
        self._require_form(markets)
        form = self.players, self.terms, self.n_actions
        if (markets.players, markets.terms, markets.n_actions) != form:
            raise DataError(
                f"The states were built for the players {quoted(self.players)}, the terms "
                f"{quoted(self.terms)} and {self.n_actions} actions. Build them from these markets."
            )
        grid = self.grid.value
        if not is_concrete(grid, markets) or not np.isfinite(markets.covariates).all():
            return
        counted, covariates = np.asarray(markets.weights) > 0, np.asarray(markets.covariates)
        if self.last_actions:
            counted &= np.asarray(markets.previous)[:, 0] >= 0
        if (lost := counted & ~grid.locate(covariates, markets.available)[1]).any():
            row = int(np.argmax(lost))
            shown = {self.terms[k]: covariates[row, :, k].tolist() for k in grid.places}
            raise DataError(
                f"Row {row + 1} is in no state: its state variables are {shown}. Give States "
                "values= or bins= that cover it."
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

    def rows(self, market: Market) -> Market:
        """One market in each state."""
        grid, last = self.grid.value, self.seating.last
        copies = jax.tree.map(lambda x: jnp.broadcast_to(x, (self.n_states, *x.shape)), market)
        moving = jnp.repeat(grid.values * market.available[:, None], len(last), axis=0)
        previous = jnp.asarray(np.tile(last, (len(grid.values), 1)))
        return dataclasses.replace(
            copies,
            actions=previous,
            covariates=copies.covariates.at[:, :, np.array(grid.places, int)].set(moving),
            previous=previous if self.last_actions else None,
        )

    def of_rows(
        self, rows: Market
    ) -> tuple[Int[Array, "markets #players"], Bool[Array, " markets"]]:
        """Each player's state in each row, and whether it has one."""
        point, found = self.grid.value.locate(rows.covariates, rows.available)
        last = jnp.asarray(rows.previous) if self.last_actions else 0 * rows.actions
        state = point[:, None] * self.seating.n_last + self.seating.states(jnp.maximum(last, 0))
        return state, found & (last >= 0).all(1) & (rows.available.all(1) | (not self.alike))

    def steps(self, panel: Markets, by_profile: bool) -> Steps:
        """Each row's step from the period before."""
        if panel.history is None or panel.previous is None:
            raise DataError(
                "A transition can be estimated only from markets that were built with market= and "
                "period=. Do that, or give States a transition=."
            )
        before, seen = self.grid.value.locate(panel.history.covariates, panel.available)
        after = self.grid.value.locate(panel.covariates, panel.available)[0]
        last = module_for(panel.previous).asarray(panel.previous)
        known = (last[:, 0] >= 0) | (not by_profile)
        return Steps(before, after, self.seating.outcome(last * (last > 0)), seen & known)

    def first_stage(self, panel: Markets) -> Stage:
        """The frequencies of the moves in this panel, in the chains that are estimated."""
        own = (chain for chain in self.chains if chain.names)
        found = [x.stage(self.steps(panel, x.shape[0] > 1), panel.mass) for x in own]
        none = Stage(jnp.zeros(0), jnp.zeros((panel.n_markets, 0)), jnp.bool_(True))
        values, influence, covered = zip(none, *found, strict=True)
        return Stage(jnp.concatenate(values), jnp.hstack(influence), jnp.stack(covered).all())

    def as_given(self, frequencies: Float[Array, " moves"]) -> "States":
        """The states with the transition that these frequencies make, as a known one."""
        return replaced(
            self, chains=tuple(map(Chain.as_given, self.with_vector(frequencies).chains))
        )

    def followed(self) -> Bool[Array, "#profiles points"]:
        """Which rows of the transition are given, or are shown by the panel."""
        points = np.arange(len(self.grid.value.values))
        each = (chain.followed()[:, chain.level(points)] for chain in self.chains)
        return jnp.stack(jnp.broadcast_arrays(*each)).all(0)

    def require_followed(self, markets: Markets) -> None:
        """Refuse markets at a point that the estimated transition says nothing about."""
        if not self.param_names() or not is_concrete(self, markets):
            return
        point, found = self.grid.value.locate(markets.covariates, markets.available)
        with jax.ensure_compile_time_eval():
            known, counted = np.asarray(self.followed().any(0)), np.asarray(markets.occurrences) > 0
        if len(ends := np.unique(point[found & counted & ~known[point]])):
            shown = ", ".join(f"{name} = {x[ends[0]]:g}" for name, x in self.points.items())
            more = f", nor {len(ends) - 1} other points" * (len(ends) > 1)
            raise DataError(
                f"Nothing is seen to follow {shown}{more}, so the panel cannot tell what the "
                "players expect there. Give States a transition=, or bins= that pool it with its "
                "neighbours."
            )

    def __repr__(self) -> str:
        source = "estimated" if self.param_names() else "given"
        moving = quoted(getattr(self.grid.value, "names", ())) or "none"
        return f"States({self.n_states} states; moving: {moving}; transition {source})"


def _require_slots(markets: Markets) -> None:
    if not (present := np.asarray(markets.available)).all():
        raise DataError(
            f"Like firms need data in every slot, and {markets.players[np.argmin(present.all(0))]} "
            "cannot act in some market. Give an empty slot the action 0. For another number of "
            "slots, build another game."
        )
    covariates = np.asarray(markets.covariates)
    if (differs := (np.abs(covariates - covariates[:, :1]) > 0).any((0, 1))).any():
        raise DataError(
            f"{quoted(np.array(markets.terms)[differs].tolist())} differs between like firms, "
            "whose states say only how many hold each position. Remove it, or leave out alike=True."
        )


def _variables(
    panel: Markets, moving: tuple[str, ...], values: object, bins: object
) -> list[grids.Variable]:
    options = []
    for option, given in (("values", values), ("bins", bins)):
        if not isinstance(given, Mapping | None) and len(moving) != 1:
            raise DataError(f"{option} must be a dict from a name in moving= to its {option}.")
        named = given if isinstance(given, Mapping) else {} if given is None else {moving[0]: given}
        require_known("state variable", named, moving)
        options.append(named)
    if twice := set(options[0]) & set(options[1]):
        raise DataError(f"{quoted(twice)} has both values= and bins=. Give one of them.")
    return [x for name in dict.fromkeys(moving) for x in grids.variables_of(panel, name, *options)]


def _chains(
    states: States,
    panel: Markets,
    variables: list[grids.Variable],
    transition: object,
    by_profile: bool,
) -> tuple[Chain, ...]:
    """One chain over the points, or one for each variable if the transition is a dict."""

    def chain(own: object, levels: np.ndarray, stride: int, stem: str) -> Chain:
        size, outcomes = len(levels), len(states.seating.outcomes)
        if isinstance(own, str | os.PathLike) or hasattr(own, "columns"):
            from diffgames.tables import transitions  # pandas is slow to import

            own = transitions.read(own, levels, panel.players, panel.n_actions, outcomes)
        if own is not None or size == 1:
            return moving_by.given(np.ones((1, 1)) if own is None else own, size, outcomes, stride)
        shape = (outcomes if by_profile else 1, size, size)
        return moving_by.estimated(states.steps(panel, by_profile), panel, shape, stride, stem)

    if not isinstance(transition, Mapping):
        return (chain(transition, np.asarray(states.grid.value.levels), 1, "transition"),)
    names = [name for each in variables for name in (each.source, each.name)]
    require_known("state variable", transition, dict.fromkeys(names))
    return tuple(
        chain(
            transition.get(each.name, transition.get(each.source)),
            each.levels[:, None],
            math.prod(len(later.levels) for later in variables[k + 1 :]),
            f"transition.{each.name}",
        )
        for k, each in enumerate(variables)
    ) or _chains(states, panel, variables, None, False)
