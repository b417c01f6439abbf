"""The Bayesian game of players without names, each of whom is one row of the data.

`solved_in` finds every market's equilibrium, and writes into each row what its player then faces.
From there on a row is a market of one player, and all that is written for one market applies.
"""

from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, NoReturn, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from diffgames.data import Market, Markets
from diffgames.data.peers import SOLVED, TOGETHER, Peers, Together
from diffgames.equilibria.network import Network
from diffgames.equilibria.profiles import Values, as_values
from diffgames.games import counted, hooks
from diffgames.games.bayesian.game import BayesianGame
from diffgames.games.game import AbstractGame, over_markets
from diffgames.games.notes import MULTIPLICITY, Note
from diffgames.games.pools import Gains, Pools, chosen
from diffgames.games.possible import Possible
from diffgames.inputs import DataError
from diffgames.numerics import Status, driver, without_derivatives
from diffgames.parameters import replaced
from diffgames.payoffs import across
from diffgames.payoffs.linear import PEER_MEANS, LinearPayoff
from diffgames.selection import BestReplyPath, GreatestEquilibrium, LeastEquilibrium

if TYPE_CHECKING:
    from diffgames.results import Fit

NAMELESS = "Its players have no names, and are solved together."
NOTES = (
    Note(
        "Standard errors are over players. They take the links and terms as given, and assume that "
        "shocks are independent and that no player sways a large part of the sample.",
        when="over_players",
    ),
    MULTIPLICITY,
    Note(
        "In {unproved} markets no bound shows that the equilibrium is unique, so that rests on a "
        "search from several starts.",
        when="unproved",
    ),
    Note(
        "In {unordered} markets with several equilibria the actions are not complements, so none "
        "is the least or the greatest. Leave out selection=, or use BestReplyPath().",
        when="unordered",
        fails=Status.SEVERAL_EQUILIBRIA,
    ),
)


class Solved(NamedTuple):
    """What one player faces in each equilibrium."""

    gains: Float[Array, "slots acting"]
    direct: Float[Array, "slots acting"]  # the gains if its peers were as before a change
    exposure: Float[Array, "slots acting"]  # the number or share of them who take each action
    means: Float[Array, " means"]  # of their terms
    complete: Bool[Array, ""]  # whether no equilibrium can lie beyond these


class Setting(NamedTuple):
    """The whole sample's equilibrium problem, and what turns its solution into `Solved`."""

    problem: Network
    means: Float[Array, "rows means"]
    scale: Float[Array, "rows 1"]  # which turns a sum over peers into what a player responds to


class PeerGame(BayesianGame, plain=True):
    """What `BayesianGame` builds from a payoff on players without names."""

    payoff: LinearPayoff
    checks_play: ClassVar[bool] = False
    takes_peers: ClassVar[bool] = True

    def __init__(self, *parts: Any, **options: Any) -> None:
        super().__init__(*parts, **options)
        if self.market_effect is not None:
            raise DataError(
                "Players without names take a market effect as dg.Mixture(game, types='normal'). "
                "Leave out market_effect=."
            )
        if not isinstance(
            self.selection, BestReplyPath | LeastEquilibrium | GreatestEquilibrium | None
        ):
            raise DataError(
                "Players without names have no list of equilibria to choose from. Use "
                "LeastEquilibrium, GreatestEquilibrium or BestReplyPath, or name no rule."
            )
        if not self.shock.is_elementwise():
            raise DataError("Players without names need Logistic or Normal shocks. Use one.")

    def withheld(self) -> dict[str, str]:
        named = ("best_reply", "belief_problem", "equilibria_in", "selection_probabilities")
        return dict.fromkeys([*named, "event_bounds", "guessed_log_likelihoods"], NAMELESS)

    def acts_independently(self) -> bool:
        return True

    def is_costly(self) -> bool:
        return True

    def suggested_rules(self) -> str:
        return (
            "dg.LeastEquilibrium() or dg.GreatestEquilibrium() where peers' actions are "
            "complements, or dg.BestReplyPath()"
        )

    def describe(self) -> str:
        return f"Bayesian game of peers, {type(self.shock).__name__} shocks"

    # All rows together.

    def _gains(self, rows: Market, means: Array, exposure: Array) -> Float[Array, "rows acting"]:
        rows = replaced(rows, columns=_own_columns(rows) | {PEER_MEANS: means})
        return jax.vmap(self.payoff.action_gains)(rows, exposure[:, None])[:, 0]

    def setting(self, rows: Market) -> Setting:
        """That of a `Markets.block`."""
        peers, per_peer = _peers(rows), _per_peer(rows)
        means = _means(rows, self.payoff.peer_means, per_peer)
        scale = per_peer if self.payoff.rivals == "share" else jnp.ones_like(per_peer)

        def gains(totals: Float[Array, " acting"]) -> tuple[Array, Array]:
            return (self._gains(rows, means, scale * totals[None]),) * 2

        effects, alone = jax.jacfwd(gains, has_aux=True)(jnp.zeros(rows.n_actions - 1))
        spread = counted.steepest(self.shock) * across.reach(jax.lax.stop_gradient(effects))
        sums = driver.as_tree(peers.totals), driver.as_tree(peers.in_group)
        available = jnp.asarray(rows.available)[:, 0]
        return Setting(Network(alone, effects, spread, available, self.shock, *sums), means, scale)

    def pool_problem(self, market: Markets) -> Network:  # type: ignore[override]
        """That of the whole sample, which is one kind with a state for each player."""
        return self.setting(market.block()).problem

    def pools_in(self, markets: Markets) -> Pools:
        whole = jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], markets._replace(recipe=None))
        each = jnp.arange(markets.n_markets)
        return Pools(whole, 0 * each, each[:, None], each >= 0, markets.n_markets, 1)

    def state_rows(self, market: Markets) -> Market:  # type: ignore[override]
        return market.rows()

    def last_variables(self, markets: Markets, own: bool) -> Float[Array, "markets variables"]:
        """What moves a player's peers: their number, and the means of their own terms.

        Those means say little of a mean of probabilities. So instruments also have what the peers
        would do if they ignored each other, which is near the best instrument for their effect.
        """
        rows, terms = markets.block(), tuple(x for x in markets.terms if x not in markets.common)
        size = _peers(rows).totals(1.0 * rows.available)
        found = [_means(rows, terms, _per_peer(rows)), jnp.log1p(size), size > 0]
        if not own:
            problem, _, scale = self._ignoring_peers(markets)
            found.append(problem.totals(problem.acting(problem.alone)) * scale)
        return jnp.hstack(found)

    def given_gains(self, pools: Pools) -> Gains:
        """A polynomial for each of many actions is so noisy that rounds from it go astray."""
        return pools.map(lambda markets: self._ignoring_peers(markets).problem.alone[:, None])

    def _ignoring_peers(self, markets: Markets) -> Setting:
        return cast(PeerGame, self.starting_games(markets, {})[0]).setting(markets.block())

    def solved_in(
        self, markets: Markets, before: Markets | None = None, every: bool = False
    ) -> Markets:
        found = self._solve(rows := markets.block(), every)
        if before is not None and before.n_markets != markets.n_markets:
            found = found._replace(direct=found.gains * jnp.nan)
        elif before is not None:
            held = _solved(before.rows())
            direct = jax.vmap(lambda x: self._gains(rows, held.means, x), 1, 1)(held.exposure)
            found = found._replace(direct=direct)
        return markets._replace(columns=markets.columns | {SOLVED: found})

    def _solve(self, rows: Market, every: bool = False) -> Solved:
        """The rule's equilibrium, or `every` one."""
        problem, means, scale = self.setting(rows)
        frozen = without_derivatives(problem)

        def from_start(start: Array, extreme: Array | bool) -> tuple[Array, Array]:
            gains = problem.attached(problem.reached(start, extreme)[:, None])[:, 0]
            return gains, problem.totals(problem.acting(gains)) * scale

        if every:
            starts = problem.starts()
            each = jax.lax.map(lambda x: from_start(*x), (starts, jnp.arange(len(starts)) < 2))
        else:
            each = jax.tree.map(lambda x: x[None], from_start(*self._start(problem)))
        gains, exposure = (x.swapaxes(0, 1) for x in each)
        return Solved(gains, gains, exposure, means, frozen.contracts() | frozen.is_monotone())

    def _apart(self, rows: Market) -> Market:
        """A block whose rows stand alone, as they do once they are solved."""
        if TOGETHER not in rows.columns:
            return rows
        return replaced(rows, columns=_own_columns(rows) | {SOLVED: self._solve(rows)})

    def _start(self, problem: Network) -> tuple[Array, bool]:
        """Where the rule's best replies begin, and whether that is an extreme."""
        size = problem.alone.shape[1]
        if self.selection is None or isinstance(self.selection, BestReplyPath):
            return jnp.full_like(problem.alone, 1 / (size + 1)), False
        top = jnp.eye(size)[-1] * isinstance(self.selection, GreatestEquilibrium)
        return jnp.broadcast_to(top, problem.alone.shape), True

    def equilibria(self, markets: Markets) -> NoReturn:
        raise DataError(
            "Players without names have no list of equilibria. Compare choice_probabilities under "
            "selection=dg.LeastEquilibrium() and dg.GreatestEquilibrium()."
        )

    def has_several(self, markets: Markets) -> Bool[Array, " markets"]:
        return without_derivatives(self.pool_problem(markets)).has_several()

    def diagnose_markets(self, markets: Markets) -> dict[str, Array]:
        problem = self.pool_problem(markets)
        each = _peers(markets.block()).shares(markets.occurrences)
        marks = {"unproved": ~(problem.is_monotone() | problem.contracts())}
        if isinstance(self.selection, LeastEquilibrium | GreatestEquilibrium):
            marks["unordered"] = marks["unproved"] & problem.has_several()
        found = {name: jnp.round(each @ x) for name, x in marks.items()}
        return found | {"over_players": jnp.asarray(markets.clusters is None)}

    def review_fit(self, markets: Markets, fit: "Fit") -> dict[str, Array]:
        return {}

    def summary_notes(self) -> tuple[Note, ...]:
        advice = f"To use all markets, name a rule with selection=: {self.suggested_rules()}."
        return *NOTES, *[Note(advice, when="multiple_equilibria")] * (self.selection is None)

    # One row.

    def _plays(self, market: Market, gains: Float[Array, "slots acting"]) -> Array:
        out = jnp.arange(market.n_actions) == 0
        return jnp.where(
            market.available[0], self.shock.choice_probabilities(as_values(gains)), out[None]
        )

    def play(self, market: Market) -> Float[Array, " actions"]:
        return self._plays(market, _solved(market).gains)[0]

    def play_marginals(self, market: Market) -> tuple[Values, Float[Array, " numbers"]]:
        chances = self.play(market)
        return chances[None], jnp.stack([chances[0], chances[1:].sum()])

    def direct_probabilities(self, market: Market, changed: Market) -> Values:
        return self._plays(changed, _solved(changed).direct)[:1]

    def _outcomes(self, market: Market) -> Float[Array, "slots outcomes"]:
        solved = _solved(market)
        acting, direct = (self._plays(market, x)[:, 1:] for x in solved[:2])
        return jnp.hstack([acting, direct, jnp.sum(acting * solved.gains, axis=1, keepdims=True)])

    def outcome_names(self, markets: Markets) -> tuple[str, ...]:
        own = hooks.Hooks.outcome_names(self, markets)[: markets.n_actions - 1]
        return *own, *(f"{name}.direct" for name in own), f"profit.{markets.players[0]}"

    def outcome_values(self, market: Market) -> Float[Array, " outcomes"]:
        return self._outcomes(market)[0]

    def profits(self, market: Market) -> Float[Array, " players"]:
        return self._outcomes(market)[0, -1:]

    def possible_plays(self, market: Market, changed: Market | None = None) -> Possible:
        gains = _solved(market).gains if changed is None else _solved(changed).direct
        acting, found = self._plays(market, gains), jnp.isfinite(gains).all(1)
        return Possible(acting[None, :, None], self._outcomes(market)[None], found[None])

    def lists_all(self, market: Market) -> Bool[Array, ""]:
        return _solved(market).complete

    def block_log_likelihoods(self, rows: Market) -> Float[Array, " markets"]:
        # As a reply, so that in rows that were solved before, the peers stay as they were.
        solved = _solved(rows := self._apart(rows))
        gains = self._gains(rows, solved.means, solved.exposure[:, 0])
        if rows.n_actions == 2:
            return rows.available[:, 0] * self.shock.log_binary(gains[:, 0], rows.actions[:, 0])
        return jnp.sum(
            chosen(rows)[:, 0] * self.shock.log_choice_probabilities(as_values(gains)), 1
        )

    def _log_likelihood(self, market: Market) -> Float[Array, ""]:
        return self.block_log_likelihoods(jax.tree.map(lambda leaf: leaf[None], market))[0]

    def log_likelihood(self, markets: Markets) -> Float[Array, " markets"]:
        """The log probability of each player's action."""
        return over_markets(self, PeerGame._log_likelihood, markets)

    def block_residuals(self, rows: Market) -> Float[Array, "markets residuals"]:
        return AbstractGame.block_residuals(self, self._apart(rows))

    def block_log_odds(self, rows: Market) -> None:
        return None

    def draw_actions(self, market: Market, key: PRNGKeyArray) -> Int[Array, " players"]:
        return AbstractGame.draw_actions(self, market, key)


def _peers(rows: Market) -> Peers:
    return cast(Together, rows.columns[TOGETHER]).peers


def _own_columns(rows: Market) -> dict[str, Array]:
    return {name: x for name, x in rows.columns.items() if name != TOGETHER}


def _per_peer(rows: Market) -> Float[Array, "rows 1"]:
    """What turns a sum over peers into a mean."""
    size = _peers(rows).totals(1.0 * rows.available)
    return 1 / jnp.where(size > 0, size, 1.0)


def _means(rows: Market, terms: tuple[str, ...], per_peer: Array) -> Float[Array, "rows terms"]:
    values = jnp.asarray(rows.covariates)[:, 0, [*map(rows.terms.index, terms)] or slice(0)]
    return _peers(rows).totals(values) * per_peer


def _solved(rows: Market) -> Solved:
    if SOLVED not in rows.columns:
        raise DataError(
            "This takes each market on its own, with named players, and here a row is one player "
            "among its peers. Use the fit's predict, dg.counterfactual or dg.marginal_effects."
        )
    return rows.columns[SOLVED]  # type: ignore[return-value]
