"""Payoffs that are linear in the terms and in what rivals do."""

from collections.abc import Mapping, Sequence
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from diffgames.arrays import put, xp
from diffgames.data import INTERCEPT, Market, Markets
from diffgames.equilibria import profiles
from diffgames.equilibria.profiles import Gains, as_values
from diffgames.inputs import DataError, as_names, checks, is_concrete, limits, quoted, require_known
from diffgames.numerics import blocks, device, driver
from diffgames.parameters import LinearIndices, recast
from diffgames.payoffs import crowding, first_values, unequal
from diffgames.payoffs import places as placing
from diffgames.payoffs.across import Across, channels_of, reach
from diffgames.payoffs.centring import centring
from diffgames.payoffs.payoff import AbstractPayoff, Cdf, Each
from diffgames.payoffs.places import SQUARE, Places, frozen

RIVALS = ("count", "share", "any", "all", "each", "log")
PEER_MEANS = "(peer means)"  # the column in which a player without a name finds them
BYTES_PER_PAIR = 26  # for one parameter in one market: 40 players in 500 markets ask for 34 GB


class LinearPayoff(AbstractPayoff, plain=True):
    """A coefficient on each of a player's terms, plus an effect of its rivals. Effects add.

    Args:
        shared: Terms, "rivals" and "square", whose coefficient is the same for all players.
            Sharing "rivals" shares its `rivals:term` effects too. Like players share all.
        rivals: What a player responds to: the "count" of rivals who act, their "share" of those
            who can, whether "any" or "all" of those do, "each" rival with an effect of its own, or
            the "log" of 1 plus their count. Players without names take the first two.
        rivals_by: Terms with which the effect of rivals varies.
        actions: The number of actions of each player who has fewer than the markets do, such as
            `{"A": 2}`. The higher ones have no parameters, and are never played.
        quantity: Action k is k units. Each unit pays the terms and the effect of rivals, which
            responds to their total units. With three actions or more, `square` multiplies k².
        across: With three actions or more, True gives an effect for each pair of a player's and a
            rival's, and False one from the same action only. A dict gives each name's effect a
            matrix over the actions but 0. The default is True, for up to four actions.
        generic: Terms whose coefficient is the same for all actions but 0.
        peer_means: Terms whose mean over a player's peers has a coefficient too, `peers.term`.

    >>> list(dg.LinearPayoff(markets, shared=["size", "cost", "rivals"]).params)
    ['A.Intercept', 'B.Intercept', 'size', 'cost', 'rivals']
    """

    coefficients: Float[Array, " params"]
    names: tuple[str, ...] = eqx.field(static=True)
    rivals: str = eqx.field(static=True)
    rivals_by: tuple[str, ...] = eqx.field(static=True)
    players: tuple[str, ...] = eqx.field(static=True)
    terms: tuple[str, ...] = eqx.field(static=True)
    n_actions: int = eqx.field(static=True)
    term_places: Places = eqx.field(static=True, repr=False)  # [player, action, term]
    rival_places: Places = eqx.field(static=True, repr=False)  # [player, action, way, by]
    centring: tuple | None = eqx.field(static=True, repr=False)  # [term, centred term]
    actions: tuple[int, ...] | None = eqx.field(static=True, repr=False)  # by player, if unequal
    square_places: Places | None = eqx.field(static=True, repr=False)  # [player], for quantities
    channels: tuple | None = eqx.field(static=True, repr=False)  # [channel, action, rival's action]
    unnamed: bool = eqx.field(static=True, repr=False)  # so that it is given its peers' play
    peer_means: tuple[str, ...] = eqx.field(static=True)
    mean_places: Places | None = eqx.field(static=True, repr=False)  # [term, action]

    def __init__(
        self,
        markets: Markets,
        shared: Sequence[str] = (),
        rivals: str = "count",
        rivals_by: Sequence[str] = (),
        *,
        actions: Mapping[str, int] | None = None,
        quantity: bool = False,
        across: Across = None,
        generic: Sequence[str] = (),
        peer_means: Sequence[str] = (),
    ) -> None:
        if not isinstance(markets, Markets):
            raise DataError("LinearPayoff needs Markets. Build them with Markets.from_table.")
        players, terms, n_actions = markets.players, markets.terms, markets.n_actions
        limits.require_few_actions(n_actions)
        if markets.recipe is not None and is_concrete(markets.actions):
            checks.no_gap(np.asarray(markets.actions), players)
        require_known("form of rivals", [rivals], RIVALS)
        require_known("term", as_names(rivals_by), terms)
        self.rivals, self.rivals_by = rivals, as_names(rivals_by)
        self.players, self.terms, self.n_actions = players, terms, n_actions
        self.unnamed, self.peer_means = markets.peers is not None, as_names(peer_means)
        _require_for_peers(self)
        effects = ["rivals", *(f"rivals:{term}" for term in self.rivals_by)] * self._interact
        channels = channels_of(
            across if self._interact else False, n_actions, quantity and self._interact
        )
        self.channels = None if channels.matrices is None else frozen(channels.matrices)
        stems = tuple(stem for stem, _ in markets.by_action)
        square = [SQUARE] * bool(quantity and n_actions > 2)
        if set(square) & set(terms):
            raise DataError("With quantity=True, 'square' names a parameter. Rename that term.")
        common = placing.named(
            as_names(shared), (*terms, *stems, *square), effects, "term to share"
        )
        if markets.alike:
            if rivals == "each" or actions:
                raise DataError(
                    "Like players have no effects or actions of their own. Leave out "
                    "rivals='each' and actions=, or build the markets without alike=True."
                )
            common = {*terms, *stems, *square, *effects}
        for term in self.rivals_by:
            k = terms.index(term)
            if lacking := [p for p, own in zip(players, markets.uses, strict=True) if not own[k]]:
                raise DataError(
                    f"rivals_by names {term!r}, which is not a term of {quoted(lacking)}. "
                    "Add it to every player's formula."
                )
        others = players if rivals == "each" else ("",)
        self.actions = unequal.counts_of(actions, markets)
        same = placing.named(as_names(generic), terms, None, "generic term")
        counts = self.actions or (n_actions,) * len(players)
        form = common, same, effects, others, channels, counts, bool(square), self.peer_means
        found = placing.layout(markets, placing.Form(*form))
        self.names, self.term_places, self.rival_places, self.square_places, self.mean_places = (
            found
        )
        self.coefficients = jnp.asarray(np.zeros(len(self.names)))
        by_action = [term for _, own in markets.by_action for term in own]
        matrix = centring(markets, *(np.isin(terms, list(x)) for x in (common, same, by_action)))
        self.centring = None if matrix is None else frozen(matrix)

    def expected(
        self, market: Market, beliefs: Float[Array, "players actions"]
    ) -> Float[Array, "players actions"]:
        return as_values(self.action_gains(market, beliefs[:, 1:]))

    def action_gains(self, market: Market, acting: Gains) -> Gains:
        gains = self._gains(market, acting)
        return gains if self.actions is None else unequal.closed(gains, self.actions)

    def is_multilinear(self) -> bool:
        return type(self).expected is LinearPayoff.expected

    def is_of_peers(self) -> bool:
        return self.unnamed

    def is_linear(self) -> bool:
        return self.is_plain

    def intercept_names(self) -> tuple[str, ...]:
        if not self.is_plain or INTERCEPT not in self.terms:
            return ()
        places = np.array(self.term_places, int)[:, :, self.terms.index(INTERCEPT)]
        return tuple(self.names[k] for k in np.setdiff1d(places, -1)) * bool(
            places[:, 0].min() >= 0
        )

    def names_without(self, player: str) -> set[str]:
        """The coefficients of terms that are not this player's."""
        places = np.array(self.term_places, int)
        own = places[self.players.index(player)]
        return {self.names[k] for k in np.setdiff1d(places, [-1, *own.flat])}

    def action_counts(self) -> tuple[int, ...] | None:
        return self.actions

    @property
    def _units(self) -> Float[np.ndarray, " acting"]:
        """How many times each action but 0 earns its terms."""
        acting = self.n_actions - 1
        return np.ones(acting) if self.square_places is None else 1.0 + np.arange(acting)

    @property
    def _interact(self) -> bool:
        return len(self.players) > 1 or self.unnamed

    def _seen(self, market: Market, acting: Gains) -> Float[Array, "#players #acting ways"]:
        """What the effects multiply. A way is a channel, from all rivals or from one."""
        units = self.square_places is not None
        if self.rivals == "each" or self.unnamed:
            seen = (acting @ self._units[:, None] if units else acting).T[None]
        else:
            seen = (crowding.to_units if units else crowding.exposure)(self.rivals, market, acting)
            seen = seen[..., None]
        if self.channels is None:
            return seen
        return jax.lax.collapse(jnp.einsum("mab,ibj->iajm", np.array(self.channels), seen), 2, 4)

    def _gains(self, market: Market, acting: Gains) -> Gains:
        gains, units = self._baseline(market), self._units
        if self.mean_places is not None:
            gains += (market.columns[PEER_MEANS] @ self._gather(self.mean_places))[None]
        if self._interact:
            gains += jnp.sum(self._effects(market) * self._seen(market, acting), axis=-1)
        if self.square_places is None:
            return gains
        return units[None] * gains + jnp.outer(self._gather(self.square_places), units**2)

    def _gather(self, places: Places) -> Float[Array, "..."]:
        return xp.append(self.coefficients, 0.0)[np.array(places, int)]

    def _baseline(self, market: Market) -> Float[Array, "players acting"]:
        """The payoff of each action but 0 when no rival takes it."""
        return jnp.einsum("iak,ik->ia", self._gather(self.term_places), self._design(market))

    def _design(self, market: Market) -> Float[Array, "*markets players terms"]:
        """What the coefficients multiply."""
        return market.covariates

    def linear_indices(self) -> LinearIndices:
        names = tuple(self.names[k] for k in np.setdiff1d(np.array(self.term_places, int), -1))
        size = len(self.players) * (self.n_actions - 1)

        def reading(column: str) -> LinearPayoff:
            return recast(self, _OnIndices, column=column)

        return LinearIndices(names, size, self._designs, reading, self._only_through)

    def _only_through(self, terms: tuple[str, ...]) -> set[str]:
        mixed = np.array(self.centring or np.eye(len(self.terms))) != 0
        others = ~np.isin(self.terms, terms) @ mixed
        places = np.array(self.term_places, int)
        return {self.names[k] for k in np.setdiff1d(places, [-1, *places[..., others].flat])}

    @driver.portable
    def _designs(self, rows: Market) -> list[Float[Array, "markets coefficients"]]:
        design, found = self._design(rows), []
        for k, (terms, owned) in enumerate(zip(*loadings(self), strict=True)):
            own = design[:, k // (self.n_actions - 1)]
            own = own if np.array_equal(terms, range(len(self.terms))) else own[:, terms]
            found.append(own if owned.all() else xp.where(owned[None], own, 0.0))
        return found

    def _effects(self, market: Market) -> Float[Array, "players acting rivals"]:
        coefficients = self._gather(self.rival_places)
        effects = coefficients[..., 0]
        for k, term in enumerate(self.rivals_by, start=1):
            effects = effects + coefficients[..., k] * market[term][:, None, None]
        return effects

    def param_names(self) -> tuple[str, ...]:
        return self.names

    def counted_gains(self, market: Market) -> tuple[Each, Each]:
        if self.rivals == "each" or len(self.players) == 1:
            return super().counted_gains(market)
        effects = self._effects(market)[:, 0, 0]
        return self._alone(market), np.log(2) * effects if self.rivals == "log" else effects

    def gains_by_count(self, market: Market) -> Float[Array, "players rivals"] | None:
        if self.rivals == "each" or len(self.players) == 1:
            return super().gains_by_count(market)
        crowd = crowding.by_count(self.rivals, market)
        return self._alone(market)[:, None] + self._effects(market)[:, 0] * crowd

    def has_one_effect(self) -> bool:
        return self.rivals != "each" and not self.rivals_by and len(self.rival_names()) <= 1

    def _alone(self, market: Market) -> Each:
        return self._baseline(market)[:, 0]

    def rival_names(self) -> tuple[str, ...]:
        places = np.array(self.rival_places, int)[..., :1]
        return tuple(name for k, name in enumerate(self.names) if k in places)

    def table(self, market: Market) -> Float[Array, "*profiles players"]:
        everything = profiles.all_profiles(len(self.players), self.n_actions)
        chosen = np.eye(self.n_actions)[everything][:, :, 1:]
        gains = jax.vmap(lambda acting: self.action_gains(market, acting))(chosen)
        return jnp.sum(gains * chosen, axis=-1).reshape(
            (self.n_actions,) * len(self.players) + (-1,)
        )

    def is_aggregative(self) -> bool:
        return self.rivals == "count"

    def cross_effect_bounds(self, market: Market) -> Float[Array, "players players"]:
        n_players = len(self.players)
        if n_players == 1:
            return jnp.zeros((1, 1))
        effects = self._effects(market)
        if self.channels is not None:
            ways = effects.reshape(*effects.shape[:2], -1, len(self.channels))
            sizes = reach(jnp.einsum("iajm,mab->ijab", ways, np.array(self.channels)))
        else:  # a rival who switches between two actions lifts one payoff and lowers another
            most = (
                min(self.n_actions - 1, 2) if self.square_places is None else self._units[-1] ** 2
            )
            sizes = jnp.abs(effects).max(1) * most
        if self.rivals == "share":
            sizes /= jnp.maximum(market.available.sum() - 1, 1)
        return sizes * (1 - jnp.eye(n_players))

    def check_markets(self, markets: Markets) -> None:
        for what in ("players", "terms", "n_actions"):
            if getattr(markets, what) != getattr(self, what):
                raise DataError(
                    f"The payoff was built for {what} = {getattr(self, what)}, but these markets "
                    f"have {getattr(markets, what)}. Build it from them, or build them with "
                    "from_table(table, like=fit)."
                )
        if self.unnamed and markets.peers is None:
            raise DataError(
                "The payoff was built for players without names, and these markets name theirs. "
                "Build them with from_table(table, like=fit)."
            )
        unequal.require_possible(self.actions, markets)

    def check_estimable(self, markets: Markets, free: tuple[str, ...]) -> None:
        """With an effect for each pair of players, each derivative holds a matrix per market."""
        pairs = (markets.n_players * (markets.n_actions - 1)) ** 2
        needed = BYTES_PER_PAIR * pairs * len(free) * min(markets.n_markets, blocks.BLOCK)
        if self.rivals == "each" and needed > (room := device.current().memory):
            raise DataError(
                f"{markets.n_players} players with rivals='each' have {len(free):,} "
                f"parameters, whose derivatives need about {needed / 1e9:,.0f} GB, and this device "
                f"has {room / 1e9:.0f} GB. Use rivals='count', or pool the small players."
            )

    def explain_failure(self, markets: Markets, free: tuple[str, ...]) -> None:
        places = np.array(self.term_places, int)
        used = [k for k, name in enumerate(self.names) if name in free and k in places]
        loadings = (places[..., None] == np.array(used, int)).astype(float)
        present = np.asarray(markets.available) & (np.asarray(markets.occurrences) > 0)[:, None]
        covariates = np.asarray(markets.covariates)
        covariates = covariates if self.centring is None else covariates @ np.array(self.centring)
        # Each player's triangle spans what its rows do, so the stacked design stays small.
        triangles = [
            np.linalg.qr(covariates[present[:, i], i], mode="r") @ loadings[i, a]
            for i, a in np.ndindex(places.shape[:2])
        ]
        design = np.concatenate([*triangles, np.zeros((len(used), len(used)))])
        checks.full_rank(design, [self.names[k] for k in used], "in the payoff")

    @driver.portable
    def with_start(self, markets: Markets, cdf: Cdf, given: Mapping[str, Array]) -> Self:
        """A few rounds of reweighted least squares, with each player ignoring its rivals."""
        places = np.concatenate(np.array(self.term_places, int))
        is_given = np.array([name in given for name in self.names], bool)
        moves = np.flatnonzero(~is_given & np.isin(np.arange(len(self.names)), places))
        pinned = xp.where(is_given, self.coefficients, 0.0)
        if not len(moves):
            return self.with_vector(pinned)
        units = np.tile(self._units, len(self.players))[:, None]
        loads = (places[..., None] == moves) * units[..., None]
        known = xp.append(pinned, 0.0)[places] * units
        regression = driver.as_tree(
            first_values.on_terms, driver.as_tree(self._design), known, loads
        )
        found = first_values.scored(markets, regression, cdf, len(moves))
        return self.with_vector(put(pinned, moves, found))


def _require_for_peers(payoff: LinearPayoff) -> None:
    require_known("term", payoff.peer_means, [term for term in payoff.terms if term != INTERCEPT])
    if payoff.unnamed and payoff.rivals not in ("count", "share"):
        raise DataError(
            f"Players without names respond to a sum over their peers, so rivals={payoff.rivals!r} "
            "has no meaning. Use 'count' or 'share'."
        )
    if payoff.peer_means and not payoff.unnamed:
        raise DataError(
            "peer_means= needs players without names. Build the markets from a long table with "
            "alike=True, or compute the mean as a column for each player."
        )


class Centred(LinearPayoff, plain=True):
    """A payoff on centred terms, which an estimator works on. It never reaches the user."""

    @classmethod
    def of(cls, payoff: LinearPayoff) -> tuple[Self, Float[np.ndarray, "params params"]]:
        """The payoff on centred terms, and the matrix from its coefficients to the original's."""
        matrix = np.eye(len(payoff.names))
        for places in np.array(payoff.term_places, int).reshape(-1, len(payoff.terms)):
            has = np.flatnonzero(places >= 0)
            matrix[np.ix_(places[has], places[has])] = np.array(payoff.centring)[np.ix_(has, has)]
        return recast(payoff, cls), matrix

    def _design(self, market: Market) -> Float[Array, "*markets players terms"]:
        return market.covariates @ np.array(self.centring)


class _OnIndices(LinearPayoff, plain=True):
    """A payoff whose terms have been summed already."""

    column: str = eqx.field(static=True)

    def _baseline(self, market: Market) -> Float[Array, "players acting"]:
        return market.columns[self.column].reshape(len(self.players), -1)

    def _alone(self, market: Market) -> Each:
        # With no reshape between them, XLA cancels the transposes into and out of the column.
        return market.columns[self.column][:: self.n_actions - 1]


def loadings(
    payoff: LinearPayoff,
) -> tuple[Int[np.ndarray, "indices coefficients"], Bool[np.ndarray, "indices coefficients"]]:
    """The term that each coefficient multiplies for each player and action, and whether any."""
    places = np.concatenate(np.array(payoff.term_places, int))
    indices, terms = np.nonzero(places >= 0)
    _, coefficients = np.unique(places[indices, terms], return_inverse=True)
    found = np.full((len(places), coefficients.max(initial=-1) + 1), -1)
    found[indices, coefficients] = terms
    return np.maximum(found, 0), found >= 0
