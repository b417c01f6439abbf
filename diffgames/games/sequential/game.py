"""Moves in an order that the players know and we may not (Yoon, 2020)."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from diffgames.data import Market, Markets
from diffgames.equilibria import profiles
from diffgames.equilibria.listing import Equilibria
from diffgames.games import counted, residuals
from diffgames.games.composed import ComposedGame, named_rule, started, with_effects
from diffgames.games.game import over_markets
from diffgames.games.hooks import Given
from diffgames.games.mixture import Mixed
from diffgames.games.notes import MISSED, MULTIPLICITY, SLOW_REPLIES, Note
from diffgames.games.possible import Possible
from diffgames.games.sequential import counting, order_condition
from diffgames.games.sequential import orders as ordering
from diffgames.games.sequential.induction import Induction
from diffgames.games.sequential.orders import Order, OrderShares
from diffgames.inputs import DataError, as_names, is_concrete, limits, require_known
from diffgames.numerics import blocks, driver
from diffgames.parameters import as_part, replaced
from diffgames.payoffs import AbstractPayoff
from diffgames.selection import AbstractSelection, Candidates, LogitSelection, choosing
from diffgames.shocks import AbstractShock, Logistic, Normal
from diffgames.sieves import Linear, Sieve

if TYPE_CHECKING:
    from diffgames.results import Fit

MOST_COUNTED = 4  # players; `counting` writes out every profile
STRONG = 1.5  # times the effect of rivals at which two players can have several equilibria


class SequentialGame(ComposedGame, plain=True):
    """Players move in groups, each seeing its own shock and all earlier actions.

    Args:
        orders: The possible orders, such as "A > B = C", or "all". One alone is a known order.
        order_by: Columns in which the order's odds are a logit, or a sieve from `dg.sieves`.
            Without it the shares are constant. The last order is the base.
        known: A kept column that gives each market's order, by its place in `orders` from 0.
        first_mover: Adds the parameter `first_mover` to the payoff of acting, for those who move
            first when someone moves later. A payoff of your own can read each player's place in
            the order, from 0, as `market["stage"]`.
        players: Their names, needed only with a payoff of your own and `orders="all"`.
        select: What `selection` chooses among. "stage" takes each group's equilibria when its turn
            comes, so earlier movers know only the odds. "game" takes the equilibria of the whole
            game before anyone moves, as in the paper. They differ only if a tie comes later.

    >>> sequential = dg.SequentialGame(payoff, orders=["A > B", "B > A"])
    >>> sequential = sequential.with_params({"order[A > B].Intercept": jnp.log(3.0)})
    >>> sequential.order_probabilities(markets)[0].round(2).tolist()
    [0.75, 0.25]
    """

    first_mover: Float[Array, ""] | None
    shock: AbstractShock
    selection: AbstractSelection | None
    shares: OrderShares
    groups: tuple[Order, ...] = eqx.field(static=True)
    select: str = eqx.field(static=True)
    checks_play: ClassVar[bool] = False

    def __init__(
        self,
        payoff: AbstractPayoff,
        orders: Sequence[str] | str = "all",
        order_by: Sequence[str] | Sieve | None = None,
        shock: AbstractShock | None = None,
        selection: AbstractSelection | None = None,
        *,
        known: str | None = None,
        first_mover: bool = False,
        players: Sequence[str] | None = None,
        select: str = "stage",
    ) -> None:
        require_known("value of select", [select], ["stage", "game"])
        self.select = select
        self.payoff = as_part(payoff, AbstractPayoff, "payoff", "dg.LinearPayoff(markets)")
        self.shock = as_part(shock or Logistic(), AbstractShock, "shock", "dg.Normal()")
        self.selection = selection and as_part(
            selection, AbstractSelection, "selection", "dg.LogitSelection()"
        )
        names = as_names(players) or getattr(payoff, "players", ())
        if not names and orders == "all":
            raise DataError("With a payoff of your own, list the orders or give players=.")
        if not names and orders:
            listed = as_names(orders)[0].replace("=", ">").split(">")
            names = tuple(dict.fromkeys(name.strip() for name in listed))
        self.groups = ordering.parse_all(orders, names)
        self.shares = OrderShares(self.groups, order_by, known)
        self.first_mover = jnp.asarray(np.float64(0.0)) if first_mover else None

    @property
    def orders(self) -> tuple[str, ...]:
        """The possible orders."""
        return self.shares.labels

    def order_probabilities(self, markets: Markets) -> Float[Array, "markets orders"]:
        """The probability of each order."""
        return over_markets(self, order_probabilities, markets)

    def equilibria(self, markets: Markets, order: str | None = None) -> Equilibria:
        """The equilibria under one order, or under each order in turn.

        `strategies` are each player's probabilities before anyone has moved. With `select="stage"`
        only the first group's equilibria are listed, so a later tie makes `complete` false.
        """
        if order is None:
            return super().equilibria(markets)
        wanted = [set(group) for group in ordering.parse(order, markets.players)]
        own = [each for each in self.groups if list(map(set, each)) == wanted]
        require_known("order", [ordering.label(own[0]) if own else order], self.orders)
        alone = SequentialGame(self.payoff, [order], None, self.shock, self.selection)
        return replaced(alone, first_mover=self.first_mover, select=self.select).equilibria(markets)

    def order_condition(self, markets: Markets) -> Bool[Array, " markets"]:
        """Whether each market has at least as many profiles as pairs of an order and an equilibrium
        (Theorem 3.2). Where not, the shares rest on what `order_by` and `selection` leave out."""
        pairs = replaced(self, select="game").equilibria(markets).count
        return markets.n_actions ** markets.available.sum(1) >= pairs

    def _induction(self, market: Market, order: Order) -> Induction:
        groups = tuple(tuple(sorted(map(market.players.index, group))) for group in order)
        stage = np.zeros(len(market.players))
        for place, group in enumerate(groups):
            stage[list(group)] = place
        staged = dataclasses.replace(market, columns={"stage": jnp.asarray(stage)} | market.columns)
        table = self.payoff.table(staged)
        if self.first_mover is not None:
            earliest = jnp.min(jnp.where(market.available, stage, np.inf))
            leads = (stage == earliest) & jnp.any(market.available & (stage > earliest))
            acts = profiles.all_profiles(len(stage), market.n_actions) > 0
            table = table + (self.first_mover * leads[None] * acts).reshape(table.shape)
        rule = choosing(self.selection)
        return Induction(market, table, groups, self.shock, rule, self.payoff.is_aggregative())

    def _listed(self, market: Market, order: Order) -> tuple[Candidates, bool]:
        """The equilibria that `selection` chooses among first, and whether there are no others."""
        induction = self._induction(market, order)
        if not self._selects_whole(order):
            return induction.opening()
        listed, _, exhaustive = induction.whole()
        return listed, exhaustive

    def _selects_whole(self, order: Order) -> bool:
        return self.select == "game" and any(len(group) > 1 for group in order[1:])

    def _play_under(self, market: Market, order: Order) -> Float[Array, "*profiles"]:
        induction = self._induction(market, order)
        if induction.selection is None or not self._selects_whole(order):
            return induction.probabilities()
        listed, paths, _ = induction.whole()
        return Mixed(induction.selection.probabilities(listed, market), paths).mean()

    def _selection_sieve(self) -> Sieve | None:
        return self.selection.sieve if isinstance(self.selection, LogitSelection) else None

    def play(self, market: Market) -> Float[Array, "*profiles"]:
        each = jnp.stack([self._play_under(market, order) for order in self.groups])
        return Mixed(self.shares.probabilities(market), each).mean()

    def profits(self, market: Market) -> Float[Array, " players"]:
        each = [
            profiles.mean_payoffs(self._play_under(market, o), self._induction(market, o).table)
            for o in self.groups
        ]
        return Mixed(self.shares.probabilities(market), jnp.stack(each)).mean()

    def block_probabilities(self, rows: Market) -> Float[Array, "profiles markets"]:
        # A user's payoff may depend on the order, and a user's distribution need not be symmetric.
        plain = self.payoff.is_linear() and type(self.shock) in (Logistic, Normal)
        plain &= len(rows.players) <= MOST_COUNTED
        problem = counted.problem_of(self.payoff, self.shock, rows) if plain else None

        def under(order: Order) -> Sequence[Array] | Array:
            if problem is not None and len(order) == len(rows.players):
                movers = [rows.players.index(player) for (player,) in order]
                return counting.one_by_one(problem, movers, self.first_mover)
            if problem is not None and len(order) == 1 and not choosing(self.selection):
                return counting.all_at_once(problem)
            each = jax.vmap(lambda row: self._play_under(row, order).ravel())
            return each(rows).T

        shares = self.shares.in_rows(rows)
        return sum(
            shares[k][None] * jnp.asarray(under(order)) for k, order in enumerate(self.groups)
        )  # type: ignore[return-value]

    def equilibria_in(self, market: Market) -> Equilibria:
        listed, exhaustive = zip(*(self._listed(market, o) for o in self.groups), strict=True)
        found = jnp.concatenate([each.found for each in listed])
        strategies = jnp.concatenate([each.strategies for each in listed])
        complete = all(exhaustive) & jnp.array([each.found.any() for each in listed]).all()
        return Equilibria(jnp.where(found[:, None, None], strategies, 0.0), found, complete)

    def selection_probabilities(self, market: Market) -> Float[Array, " slots"]:
        rule = named_rule(self.selection)
        listed = (self._listed(market, order)[0] for order in self.groups)
        return jnp.concatenate([rule.probabilities(each, market) for each in listed])

    def check_markets(self, markets: Markets) -> None:
        limits.require_few_profiles(markets.n_players, markets.n_actions)
        ordering.parse(self.orders[0], markets.players)
        self.shock.check_actions(markets.n_actions)

    def check_estimable(self, markets: Markets, free: tuple[str, ...]) -> None:
        sieve = self._selection_sieve()
        if (sieve or any(name.startswith("order[") for name in free)) and is_concrete(markets):
            order_condition.check(markets, free, (self.shares.sieve, sieve or Linear(())))

    @driver.portable
    def starting_games(self, markets: Markets, given: Given) -> list[ComposedGame]:
        game = started(self, markets, self.shock.cdf, given)
        reset = dict.fromkeys(self.shares.param_names(), 0.0)
        if self.first_mover is not None:
            reset["first_mover"] = 0.0
        # Without interactions all orders look alike, and nothing would move their shares.
        reset |= dict.fromkeys(self.payoff.rival_names(), -1.0)
        game = game.with_params({name: x for name, x in reset.items() if name not in given})
        if self._selection_sieve() is None:
            return [game]
        # A search from weak effects stalls where several equilibria begin, short of the rule's use.
        effect = STRONG / counted.steepest(self.shock)
        return [game, *(with_effects(game, markets, x, given) for x in (-effect, effect))]

    def default_starts(self) -> int:
        return 5

    def share_ridge(self, markets: Markets) -> Float[Array, "params params"] | None:
        ridges = [self.shares.ridge(markets)] if self.shares.coefficients.size else []
        if isinstance(rule := self.selection, LogitSelection) and rule.sieve is not None:
            # Where the equilibrium is unique, nothing else holds the rule's weights.
            ridges.insert(0, ordering.ridge_on(rule.sieve, np.eye(len(rule.features)), markets))
        if not ridges:
            return None
        ridge = jax.scipy.linalg.block_diag(*ridges)
        return jnp.pad(ridge, (len(self.param_names()) - len(ridge), 0))

    def share_information(self) -> float:
        return 0.25 / ordering.RIDGE

    def share_basis(self, rows: Market) -> Float[Array, "markets columns"] | None:
        sieves = dict.fromkeys([self.shares.sieve, self._selection_sieve()])
        bases = [jax.vmap(sieve)(rows) for sieve in sieves if sieve and sieve.columns]
        return jnp.concatenate(bases, axis=1) if bases else None

    def has_several(self, markets: Markets) -> Bool[Array, " markets"]:

        def inspect(market: Market) -> Bool[Array, ""]:
            several = jnp.array([self._induction(market, o).has_several() for o in self.groups])
            # An order that a market is known not to have does not count.
            return jnp.any(several & ((self.shares.probabilities(market) > 0) | unknown))

        unknown = self.shares.known is None
        return blocks.map_rows(inspect, markets.rows(), 512)

    def possible_plays(self, market: Market, changed: Market | None = None) -> Possible:

        def under(order: Order, share: Array) -> Possible:
            listed, paths, _ = (induction := self._induction(market, order)).whole()
            acting, counts = (
                jax.vmap(x)(paths) for x in (profiles.marginals, profiles.number_acting)
            )
            profits = jax.vmap(profiles.mean_payoffs, (0, None))(paths, induction.table)
            return Possible.of(listed, share, acting, None, counts, profits)

        parts = list(map(under, self.groups, self.shares.probabilities(market)))
        slots = max(part.playable.shape[1] for part in parts)

        def joined(*leaves: Array) -> Array:
            return jnp.concatenate([x[:, np.arange(slots) % x.shape[1]] for x in leaves])

        return jax.tree.map(joined, *parts)

    def lists_all(self, market: Market) -> Bool[Array, ""]:
        return jnp.bool_(all(self._induction(market, o).is_exhaustive() for o in self.groups))

    def assumed_rule(self) -> str | None:
        ties = any(len(group) > 1 for order in self.groups for group in order)
        return SLOW_REPLIES if ties and self.selection is None else None

    def diagnose_markets(self, markets: Markets) -> dict[str, Array]:
        shares = blocks.map_rows(self.shares.probabilities, markets.rows())
        extreme = (shares.min(1) < ordering.EXTREME) & (self.shares.known is None)
        found = {
            "order_shares": markets.mass @ shares / markets.mass.sum(),
            "boundary_markets": markets.occurrences @ extreme,
        }
        if choosing(self.selection) is None:
            return found

        def is_short(market: Market) -> Bool[Array, ""]:
            return jnp.array([self._induction(market, o).is_short() for o in self.groups]).any()

        short = blocks.map_rows(is_short, markets.rows(), 512)
        return found | {"missed_equilibria": markets.occurrences @ short}

    def review_fit(self, markets: Markets, fit: "Fit") -> dict[str, Array]:
        return residuals.correlation_test(markets, fit)

    def summary_notes(self) -> tuple[Note, ...]:
        return (
            Note(f"Mean shares of the orders {', '.join(self.orders)}: {{order_shares}}"),
            Note(
                "In {boundary_markets} markets an order's share is at the boundary, 0 or 1, where "
                "it has no standard error.",
                when="boundary_markets",
            ),
            *residuals.CORRELATION,
            MULTIPLICITY,
            MISSED,
        )

    def describe(self) -> str:
        return f"sequential game, {type(self.shock).__name__} shocks"


def order_probabilities(game: SequentialGame, market: Market) -> Float[Array, " orders"]:
    """The probability of each order in one market."""
    return game.shares.probabilities(market)
