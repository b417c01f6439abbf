"""`Markets`: the data of a game, as one pytree."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from diffgames.data import changing
from diffgames.data.history import History
from diffgames.data.peers import TOGETHER, Peers, Together
from diffgames.inputs import (
    DataError,
    as_names,
    checks,
    is_concrete,
    limits,
    require_known,
    unknown,
)
from diffgames.tables.labels import Labels
from diffgames.tables.sources import Sources

INTERCEPT = "Intercept"

Variables = dict[str, Float[Array, " markets"]]


class Market(eqx.Module):
    """One market, as a payoff or a selection rule sees it.

    `market["size"]` is a term, one value per player, or a kept column, one value in all. In a
    panel, `previous` holds last period's actions.

    >>> market = markets.market(0)
    >>> market["size"].shape
    (2,)
    """

    actions: Int[Array, " players"]
    covariates: Float[Array, "players terms"]
    available: Bool[Array, " players"]
    columns: dict[str, Float[Array, ""]]
    players: tuple[str, ...] = eqx.field(static=True)
    terms: tuple[str, ...] = eqx.field(static=True)
    uses: tuple[tuple[bool, ...], ...] = eqx.field(static=True)
    n_actions: int = eqx.field(static=True)
    previous: Int[Array, " players"] | None = None
    __getattribute__ = object.__getattribute__  # as in `Parametric`

    def __getitem__(self, name: str) -> Float[Array, "..."]:
        if name in self.terms:
            return self.covariates[..., self.terms.index(name)]
        return self.column(name)

    def column(self, name: str) -> Float[Array, "..."]:
        """One number for the market: a kept column, one player's term ("player.term"), or a
        term's mean over the players who have it."""
        if name in self.columns:
            return self.columns[name]
        for i, player in enumerate(self.players):
            if name not in self.terms and (term := name.removeprefix(f"{player}.")) in self.terms:
                return self.covariates[..., i, self.terms.index(term)]
        if name not in self.terms:
            error = unknown("term or kept column", name, [*self.terms, *self.columns])
            raise DataError(f"{error} To carry a column along, pass keep=[{name!r}].")
        k = self.terms.index(name)
        has = self.available & np.array(self.uses)[:, k]
        total = jnp.where(has, self.covariates[..., k], 0.0).sum(-1)
        return total / jnp.maximum(has.sum(-1), 1).astype(total.dtype)


class Markets(eqx.Module):
    """What the players did in each market, and the covariates of their payoffs.

    Build it with `from_table` or `from_arrays`. `available` says who can act where, `uses` which
    terms are in each player's payoff, and `common` which terms are the same for all players. In a
    panel, a row is a market in one period, and `previous` holds the actions of the period before,
    or -1 where those are unknown. Where players have no names, a row is one of them.

    >>> table = {"A": [0, 1, 1, 0], "B": [1, 1, 0, 0], "size": [1.0, 3.0, 2.5, 0.5]}
    >>> small = dg.Markets.from_table(table, ["A ~ size", "B ~ size"])
    >>> small.players, small.terms, small.n_markets
    (('A', 'B'), ('Intercept', 'size'), 4)
    """

    actions: Int[Array, "markets players"]
    covariates: Float[Array, "markets players terms"]
    weights: Float[Array, " markets"]
    counts: Float[Array, " markets"]
    available: Bool[Array, "markets players"]
    clusters: Int[Array, "markets *ways"] | None
    columns: dict[str, Float[Array, " markets"]]
    n_dropped: Int[Array, ""]
    players: tuple[str, ...] = eqx.field(static=True)
    terms: tuple[str, ...] = eqx.field(static=True)
    uses: tuple[tuple[bool, ...], ...] = eqx.field(static=True)
    common: tuple[str, ...] = eqx.field(static=True)
    n_actions: int = eqx.field(static=True)
    has_absences: bool = eqx.field(static=True)
    # JSON, so that it compares by value and new data of the same form compile nothing.
    recipe: str | None = eqx.field(static=True, default=None)
    sources: Sources | None = None
    previous: Int[Array, "markets players"] | None = None
    history: History | None = None
    labels: Labels | None = None
    alike: bool = eqx.field(static=True, default=False)
    peers: Peers | None = None
    by_action: tuple[tuple[str, tuple[str, ...]], ...] = eqx.field(static=True, default=())
    __getattribute__ = object.__getattribute__

    @classmethod
    def from_table(
        cls,
        table: object,
        formulas: str | Sequence[str] | None = None,
        *,
        players: Sequence[str] | None = None,
        market: str | Sequence[str] | None = None,
        player: str | None = None,
        available: str | Mapping[str, str] | None = None,
        cluster: str | Sequence[str] | ArrayLike | None = None,
        weights: str | ArrayLike | None = None,
        counts: str | ArrayLike | None = None,
        keep: Sequence[str] = (),
        missing: str = "drop",
        like: object = None,
        period: str | None = None,
        previous: str | Mapping[str, str] | None = None,
        alike: bool = False,
        links: object = None,
        directed: bool = False,
        action_names: Sequence[object] | None = None,
        **reading: object,
    ) -> Markets:
        """Build markets from a file, a pandas, polars or pyarrow table, or a dict of columns.

        Args:
            formulas: One `action ~ terms` per player; or one template with `{player}` in it, with
                `players`; or one formula for a long table, with `market` and `player`.
            available: A 0/1 column that says where a player can act: a template, or a dict from
                player to column. In a long table a player with no row cannot act.
            cluster, weights, counts: The columns that hold them, or arrays with a value per row.
                `cluster=[a, b]` clusters in two ways.
            keep: Other numeric columns to carry along in `columns`.
            missing: "drop" drops a market with a missing value and warns; "raise" refuses it.
            like: A fit or markets whose formulas, category levels and scaling to reuse.
            period: With `market`, makes the table a panel, which is clustered by market.
            previous: The columns of last period's actions, named as in `available`. Without them
                those come from the period before.
            alike: Whether the players are interchangeable, and so share every parameter. In a
                long table they then need no names, and markets may be of any and unequal size.
            links: A table or file whose first two columns are such players, with an optional
                `weight`. Without it, a player responds to all others in its market.
            directed: Whether a link's first player responds to its second, and not the reverse.
            action_names: The actions' labels in order, from the one that pays nothing. In a
                formula, `rent_{action}` is then a term with a column for each of the others.
            reading: `encoding`, `separator`, `decimal`, `thousands`, `sheet` and `header_row`,
                for a file that is ambiguous without them; `missing_values`, the marks that stand
                for a missing value.
        """
        layout = dict(players=players, market=market, player=player, available=available)
        carried = dict(cluster=cluster, weights=weights, counts=counts, keep=keep)
        options = layout | carried | dict(period=period, previous=previous, links=links)
        options |= dict(alike=bool(alike) or None, directed=bool(directed) or None)
        options["action_names"] = action_names
        return built_from(table, formulas, options, missing, like, reading)

    @classmethod
    def from_arrays(
        cls,
        actions: Int[ArrayLike, "markets players"],
        covariates: Float[ArrayLike, "markets players terms"],
        *,
        players: Sequence[str] | None = None,
        terms: Sequence[str] | None = None,
        n_actions: int | None = None,
        uses: Mapping[str, Sequence[str]] | None = None,
        common: Sequence[str] = (),
        available: Bool[ArrayLike, "markets players"] | None = None,
        columns: Mapping[str, Float[ArrayLike, " markets"]] | None = None,
        weights: Float[ArrayLike, " markets"] | None = None,
        counts: Float[ArrayLike, " markets"] | None = None,
        clusters: Int[ArrayLike, "markets *ways"] | None = None,
        previous: Int[ArrayLike, "markets players"] | None = None,
        alike: bool = False,
        market: Int[ArrayLike, " markets"] | None = None,
        period: Int[ArrayLike, " markets"] | None = None,
        links: Float[ArrayLike, "links columns"] | None = None,
        directed: bool = False,
        by_action: Mapping[str, Sequence[str]] | None = None,
    ) -> Markets:
        """Build markets from arrays. This works under `jit` and `vmap`.

        No intercept is added: give a term of ones, named "Intercept".

        Args:
            n_actions: Read from `actions` where they can be read, and 2 under a trace.
            uses: The terms of each player that does not use them all.
            common: Terms that are equal for all players of a market, which saves work.
            clusters: A label per market, or two columns of them to cluster in two ways.
            previous: Last period's actions, which a `DynamicGame` needs.
            alike: As in `from_table`.
            market, period: A label and a whole number for each row, which make the rows a panel.
                With `alike` and one player, each row is a player without a name in that market.
            links, directed: As in `from_table`, by the numbers of those rows from 0.
            by_action: For each term that varies by action, the terms with its value for each but 0.
        """
        covariates = checks.floats("covariates", covariates)
        if covariates.ndim != 3 or 0 in covariates.shape[:2]:
            raise DataError(
                "covariates must have shape [markets, players, terms], with at least one market "
                f"and player, not {list(covariates.shape)}."
            )
        n, n_players, n_terms = covariates.shape
        players = checks.labels("players", players, n_players, "player")
        terms = checks.labels("terms", terms, n_terms, "x")
        checks.no_collisions(players, terms)
        uses = {name: as_names(own) for name, own in (uses or {}).items()}
        require_known("player", uses, players)
        require_known("term", [*as_names(common), *sum(uses.values(), ())], terms)
        mask = tuple(tuple(term in uses.get(name, terms) for term in terms) for name in players)
        if alike and len(set(mask)) > 1:
            raise DataError("With alike=True all players have the same terms. Leave out uses=.")
        can_act = np.ones((n, n_players), bool) if available is None else available
        can_act = checks.floats("available", can_act, (n, n_players)) != 0
        actions, size = checks.actions(actions, can_act, players, n_actions)
        limits.require_few_actions(n_actions or 2)
        present: np.ndarray | Array = np.array(mask, bool)[None]
        if not (everywhere := is_concrete(can_act) and bool(can_act.all())):
            present = can_act[:, :, None] & present
        if previous is not None:
            previous = checks.floats("previous", previous, actions.shape)
            previous = jnp.asarray(checks.previous(previous, players, size))
        built = cls(
            actions=jnp.asarray(actions),
            covariates=jax.device_put(checks.masked(present, covariates)),
            weights=jnp.asarray(checks.masses("weights", weights, n)),
            counts=jnp.asarray(checks.counts(counts, n)),
            available=jnp.asarray(can_act),
            clusters=None if clusters is None else jnp.asarray(checks.codes(clusters, n)),
            columns={
                name: jnp.asarray(checks.floats(f"Column {name!r}", values, (n,)))
                for name, values in (columns or {}).items()
            },
            n_dropped=jnp.asarray(np.int32(0)),
            players=players,
            terms=terms,
            uses=mask,
            common=tuple(term for term in terms if term in as_names(common)),
            n_actions=size,
            has_absences=not everywhere,
            previous=previous,  # type: ignore[arg-type]
            alike=bool(alike),
            by_action=checks.by_action(by_action or {}, terms, size),
        )
        if alike and n_players == 1 and not (market is None and links is None):
            peers, shared = Peers.of(n, market, period, links, directed), built.common
            if is_concrete(built, peers):
                same = peers.share_values(np.asarray(built.covariates)[:, 0], can_act[:, 0])
                shared = tuple(term for term in shared if same[terms.index(term)])
            return built._replace(peers=peers, common=shared)
        if links is not None:
            raise DataError(
                "links= needs a row for each player. Give actions the shape [rows, 1], and pass "
                "alike=True."
            )
        if market is None and period is None:
            return built
        history = History.of(built.covariates, *checks.periods(market, period, n))
        clustered = history.market if built.clusters is None else built.clusters
        last = history.lagged(built.actions, -1) if previous is None else previous
        return built._replace(history=history, clusters=clustered, previous=last)

    @property
    def n_markets(self) -> int:
        """The number of rows, whatever their counts."""
        return self.actions.shape[-2]

    @property
    def n_players(self) -> int:
        """The number of players."""
        return len(self.players)

    @property
    def scaled_weights(self) -> Float[Array, " markets"]:
        """The sampling weights, scaled to a mean of 1 over all occurrences."""
        return self.weights * (self.occurrences.sum() / (self.weights * self.counts).sum())

    @property
    def mass(self) -> Float[Array, " markets"]:
        """What a market counts for in an estimate: its scaled weight times its count."""
        return self.scaled_weights * self.counts

    @property
    def occurrences(self) -> Float[Array, " markets"]:
        """How often each market is there to be counted: never, if its weight is 0."""
        return self.counts * (self.weights > 0)

    def rows(self) -> Market:
        """All markets as one `Market` with a leading axis, ready for `jax.vmap`."""
        rows = object.__new__(Market)  # as in `_replace`
        vars(rows).update({f.name: getattr(self, f.name) for f in dataclasses.fields(Market)})
        return rows

    def block(self) -> Market:
        """The same, for a game's methods on blocks. Players without names bring their peers, and
        so cannot be cut into smaller blocks."""
        if self.peers is None:
            return self.rows()
        together = {TOGETHER: Together(self.peers, self.common)}
        return self._replace(columns=self.columns | together).rows()

    @property
    def joined(self) -> History | Peers | None:
        """What joins several rows into one `market`, if anything does."""
        return self.history or self.peers

    def market(self, index: int) -> Market:
        """One market."""
        return jax.tree.map(lambda leaf: leaf[index], self.rows())

    def state(self) -> Float[Array, "markets variables"]:
        """All that the players see: each one's terms, common ones once, and who can act."""
        return stacked(self, named_state(self))

    def with_actions(self, actions: Int[ArrayLike, "markets players"]) -> Markets:
        """A copy with other actions."""
        checked, _ = checks.actions(actions, self.available, self.players, self.n_actions)
        return self._replace(actions=jnp.asarray(checked))

    def with_weights(self, weights: Float[ArrayLike, " markets"]) -> Markets:
        """A copy with other sampling weights. Scaling them all changes nothing."""
        return self._replace(weights=jnp.asarray(checks.masses("weights", weights, self.n_markets)))

    def with_counts(self, counts: Float[ArrayLike, " markets"]) -> Markets:
        """A copy in which each market occurs this many times."""
        return self._replace(counts=jnp.asarray(checks.counts(counts, self.n_markets)))

    def with_column(self, name: str, values: Float[ArrayLike, " markets"]) -> Markets:
        """A copy with this column added or replaced."""
        column = jnp.asarray(checks.floats(f"Column {name!r}", values, (self.n_markets,)))
        return self._replace(columns={**self.columns, name: column})

    def with_term(
        self,
        name: str,
        function: Callable[[Float[Array, "markets players"]], ArrayLike],
        *,
        player: str | None = None,
        alone: bool = False,
    ) -> Markets:
        """A copy with `function` applied to one column or term, for all players or for one.

        A column of the table takes with it every term that uses it, such as its square or its
        log. With `alone`, only the term of this name changes.
        """
        return changing.with_term(self, name, function, player, alone)

    def without(self, player: str) -> Markets:
        """A copy, with the same shapes, in which this player cannot act."""
        require_known("player", [player], self.players)
        require_names(self, "without")
        index = self.players.index(player)
        return self._replace(
            available=self.available.at[:, index].set(False),
            actions=self.actions.at[:, index].set(0),
        )

    def _replace(self, **changes: object) -> Markets:
        if changes.get("recipe", "") is None:  # only a recipe can turn the columns into terms
            changes["sources"] = changes["labels"] = None
        copy = object.__new__(type(self))  # every fit calls this, and the constructor is slow
        vars(copy).update(vars(self), **changes)
        return copy

    def __repr__(self) -> str:
        if self.peers is not None:
            return f"Markets({self.n_markets} players without names, terms={self.terms})"
        return f"Markets({self.n_markets} markets, players={self.players}, terms={self.terms})"


def built_from(*arguments: Any) -> Markets:
    """The markets that `tables.assemble.build` describes."""
    from diffgames.tables import assemble  # pandas and formulaic are slow to import

    built = assemble.build(*arguments)
    markets = Markets.from_arrays(**built.arrays)
    previous, history = built.previous, built.history
    return markets._replace(
        n_actions=built.n_actions,
        recipe=built.recipe,
        n_dropped=jnp.asarray(np.int32(built.n_dropped)),
        sources=built.sources,
        labels=jax.device_put(Labels.of(built.index, not built.n_dropped)),
        previous=None if previous is None else jnp.asarray(previous),
        history=history and History(*map(jnp.asarray, history)),
    )


def require_names(markets: Markets, user: str) -> None:
    """Refuse players without names, for what takes each row as a market."""
    if markets.peers is not None:
        raise DataError(
            f"{user} needs the same players in every market, and these have no names, so only a "
            "BayesianGame with their LinearPayoff takes them. Leave out alike=True and links=. For "
            "like firms over time, give each a row in every period, inactive ones too."
        )


def taken(markets: Markets, rows: Int[np.ndarray, " rows"]) -> Markets:
    """These rows, in NumPy, which compiles nothing."""
    require_names(markets, "This")
    few = jax.tree.map(lambda x: np.asarray(x)[rows] if x.ndim else x, markets)
    if few.clusters is not None:  # each must stay below the number of rows
        few = few._replace(clusters=checks.codes(few.clusters, len(rows)))
    return jax.tree.map(jnp.asarray, few)


def variables_of(markets: Markets, term: str) -> Variables:
    """A common term under its own name, and any other as `player.term` for each who has it."""
    k = markets.terms.index(term)
    if term in markets.common:
        return {term: markets._replace(columns={}).rows().column(term)}
    users = [(i, player) for i, player in enumerate(markets.players) if markets.uses[i][k]]
    return {f"{player}.{term}": markets.covariates[:, i, k] for i, player in users}


def presence(markets: Markets) -> Variables:
    """Who can act, where that varies."""
    players = enumerate(markets.players if markets.has_absences else ())
    return {f"{player} can act": markets.available[:, i].astype(float) for i, player in players}


def named_state(markets: Markets, without: Iterable[str] = ()) -> Variables:
    """`Markets.state` by name, apart from these terms."""
    kept = [term for term in markets.terms if term not in (INTERCEPT, *without)]
    named = {name: x for term in kept for name, x in variables_of(markets, term).items()}
    return named | presence(markets)


def stacked(markets: Markets, variables: Variables) -> Float[Array, "markets variables"]:
    """Variables as the columns of one array."""
    columns = list(variables.values())
    return jnp.stack(columns, axis=1) if columns else jnp.zeros((markets.n_markets, 0))
