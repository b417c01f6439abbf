"""An incumbent's share and a count of symmetric entrants (Aradillas-Lopez, 2022)."""

import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from diffgames.data import Market, Markets
from diffgames.equilibria.listing import Equilibria
from diffgames.games.composed import named_rule
from diffgames.games.game import AbstractGame, over_markets
from diffgames.games.hooks import Condition, Given
from diffgames.games.incumbent import moments
from diffgames.games.incumbent.entry import EFFECTS, Entry
from diffgames.games.notes import SLOW_REPLIES, Note
from diffgames.games.possible import Possible
from diffgames.inputs import DataError, is_concrete, limits, quoted, require_count
from diffgames.numerics import blocks, only_if
from diffgames.parameters import as_part, replaced
from diffgames.selection import AbstractSelection
from diffgames.shocks import Logistic, Normal

if TYPE_CHECKING:
    from diffgames.results import Fit

NO_LIKELIHOOD = (
    "An IncumbentGame has no likelihood: its quality is recovered from the number of entrants, "
    "which is the outcome."
)


class IncumbentGame(AbstractGame, plain=True):
    """Symmetric firms choose whether to enter against an incumbent, whose share reveals quality.

    The incumbent's share is `link(quality + share.entrants * entrants)`. An entrant's payoff adds
    to its terms the effects of `quality` (the paper's eta), of the expected `incumbent_share`
    (minus delta) and of each of its `rivals` (minus Delta). `share.entrants` is minus gamma.

    Args:
        markets: From one formula, with the number of entrants on its left.
        share: The kept column of the incumbent's share, strictly between 0 and 1.
        potential: The kept column of the number of potential entrants, or that number.
        shock, link: `Logistic()`, the default, or `Normal()`.
        selection: Which equilibrium the entrants play, as if they were one player. With none, a fit
            sets aside the markets that have several.

    >>> sample = dg.designs.incumbent_entry().draw(0, 100)
    >>> list(dg.IncumbentGame(sample, share="share", potential="potential").params)
    ['Intercept', 'x1', 'x2', 'quality', 'share.entrants', 'incumbent_share', 'rivals']
    """

    coefficients: Float[Array, " params"]
    shock: Logistic | Normal
    link: Logistic | Normal
    selection: AbstractSelection | None
    terms: tuple[str, ...] = eqx.field(static=True)
    share: str = eqx.field(static=True)
    potential: str | int = eqx.field(static=True)
    most: int = eqx.field(static=True)
    checks_play: ClassVar[bool] = False

    def __init__(
        self,
        markets: Markets,
        share: str,
        potential: str | int,
        *,
        shock: Logistic | Normal | None = None,
        link: Logistic | Normal | None = None,
        selection: AbstractSelection | None = None,
    ) -> None:
        self.selection = selection and as_part(
            selection, AbstractSelection, "selection", "dg.NearestTo([1.0])"
        )
        self.shock, self.link = shock or Logistic(), link or Logistic()
        if not all(type(law) in (Logistic, Normal) for law in (self.shock, self.link)):
            raise DataError(
                "An IncumbentGame's shock and link must be dg.Logistic() or dg.Normal()."
            )
        if not isinstance(markets, Markets):
            raise DataError("IncumbentGame needs Markets. Build them with Markets.from_table.")
        if clashes := [term for term in markets.terms if term in EFFECTS]:
            raise DataError(f"{quoted(clashes)} is a parameter of this game. Rename that column.")
        if isinstance(potential, str):
            numbers = markets.rows().column(potential)
            self.most = int(np.nanmax(numbers)) if is_concrete(numbers) else markets.n_actions - 1
        else:
            require_count("potential", potential)
            self.most = potential = int(potential)
        remedy = "Check that potential= names a count of firms."
        limits.require_within("potential entrants", self.most, limits.ACTIONS - 1, remedy)
        self.terms, self.share, self.potential = markets.terms, share, potential
        self.coefficients = jnp.asarray(np.zeros(len(self.terms) + len(EFFECTS)))
        self.check_markets(markets)

    def quality(self, markets: Markets) -> Float[Array, " markets"]:
        """The index of the share before any entry (equation 11, with its terms left in)."""
        return over_markets(self, _reading(Entry.quality), markets)

    def entry_probabilities(self, markets: Markets) -> Float[Array, " markets"]:
        """One entrant's probability of entry."""
        return over_markets(self, _reading(Entry.probability), markets)

    def expected_share(
        self, markets: Markets, conditional: bool = True
    ) -> Float[Array, " markets"]:
        """The incumbent's share as an entrant expects it (equation 4), or else outright."""
        share = Entry.share_if_entering if conditional else Entry.share_outright
        return over_markets(self, _reading(share), markets)

    def equilibrium_bounds(self, markets: Markets) -> Float[Array, "markets 2"]:
        """The probability of entry in the lowest and the highest equilibrium (section 3.1.3)."""
        listed = self.equilibria(markets)
        entry = jnp.where(listed.found, listed.strategies[:, :, 0, 1], jnp.nan)
        return jnp.stack([jnp.nanmin(entry, axis=1), jnp.nanmax(entry, axis=1)], axis=1)

    def rationalizable_bounds(self, markets: Markets, rounds: int) -> Float[Array, "markets 2"]:
        """The range of the probability of entry after these rounds of elimination (equation 8)."""
        require_count("rounds", rounds)
        return over_markets(self, rationalizable, markets, jnp.full(markets.n_markets, rounds))

    def log_likelihood(self, markets: Markets) -> Float[Array, " markets"]:
        """This game has none, and says so."""
        raise DataError(f"{NO_LIKELIHOOD} Use GMM.")

    def simulate(self, markets: Markets, key: PRNGKeyArray) -> Markets:
        """The same markets and qualities, with new entrants and the shares that they leave."""
        entrants = super().simulate(markets, key).actions
        effect = Entry(self, markets.rows()).effect("share.entrants")
        share = self.link.cdf(self.quality(markets) + effect * entrants[:, 0])
        drawn = markets._replace(actions=entrants, n_actions=max(self.most + 1, 2))
        return drawn.with_column(self.share, share)

    def play(self, market: Market) -> Float[Array, " numbers"]:
        """The probability of each number of entrants, given the quality that the market reveals."""
        entry = Entry(self, market)
        return entry.played().mean(entry.counts_at)

    def withheld(self) -> dict[str, str]:
        return {"play": NO_LIKELIHOOD}

    def play_marginals(self, market: Market) -> tuple[Array, Float[Array, " numbers"]]:
        numbers = self.play(market)
        return numbers[None], numbers

    def direct_probabilities(self, market: Market, changed: Market) -> Float[Array, "1 numbers"]:
        entry, reply = Entry(self, market), Entry(self, changed).problem().reply
        return entry.played().mean(lambda belief: entry.counts_at(reply(belief)))[None]

    def outcome_names(self, markets: Markets) -> tuple[str, ...]:
        return ("entry", "share", *(f"count[{k}]" for k in range(self.most + 1)))

    def outcome_values(self, market: Market) -> Float[Array, " outcomes"]:
        entry = Entry(self, market)
        return jnp.hstack([entry.probability(), entry.share_outright(), self.play(market)])

    def equilibria_in(self, market: Market) -> Equilibria:
        (strategies, found, *_), complete = Entry(self, market).candidates()
        return Equilibria(jnp.where(found[:, None, None], strategies, 0.0), found, complete)

    def selection_probabilities(self, market: Market) -> Float[Array, " slots"]:
        return named_rule(self.selection).probabilities(Entry(self, market).candidates()[0], market)

    def param_names(self) -> tuple[str, ...]:
        return (*self.terms, *EFFECTS, *(self.selection.param_names() if self.selection else ()))

    def check_markets(self, markets: Markets) -> None:
        if markets.n_players != 1 or markets.terms != self.terms:
            raise DataError(
                f"This IncumbentGame needs one formula, 'entrants ~ terms', with the terms "
                f"{quoted(self.terms)}. Build new markets with from_table(table, like=fit)."
            )
        rows = markets.rows()
        share: Any = rows.column(self.share)
        potential: Any = (
            rows.column(self.potential) if isinstance(self.potential, str) else self.potential
        )
        if not is_concrete(share, potential, markets.actions):
            return
        share, potential = np.asarray(share), np.broadcast_to(potential, share.shape)
        faults: dict[str, Any] = {
            "have a share above 1. If it is in per cent, divide it by 100": share > 1,
            "have a share of exactly 0 or 1, or below 0, from which no quality can be recovered. "
            "Drop them, or measure it against all potential customers": (share <= 0) | (share == 1),
            f"have a number of potential entrants that is not one of 0, 1, ... {self.most}. "
            "Correct it, or build the game from these markets": ~np.isin(
                potential, np.arange(self.most + 1)
            ),
            "have more entrants than potential entrants. Correct the count, which leaves out the "
            "incumbent, or raise potential=": np.asarray(markets.actions)[:, 0] > potential,
        }
        for fault, marked in faults.items():
            if marked.any():
                raise DataError(f"{marked.sum()} of {len(share)} markets {fault}.")
        if self.most < 1:
            raise DataError("No market has a potential entrant. Check potential=.")

    def starting_games(self, markets: Markets, given: Given) -> list[Self]:
        found = moments.starts(self, markets, given)
        return [replaced(self, coefficients=vector).with_params(given) for vector in found]

    def default_starts(self) -> int:
        return 2

    def block_residuals(self, rows: Market) -> Float[Array, "markets 2"]:
        return moments.residuals(self, rows)

    def moment_conditions(self, markets: Markets) -> list[Condition]:
        return moments.default_conditions(self, markets)

    def moment_caveats(self, free: Sequence[str]) -> tuple[Note, ...]:
        return (moments.MEAN_ALONE,) if "share.entrants" in free else ()

    def has_several(self, markets: Markets) -> Bool[Array, " markets"]:

        def count(market: Market) -> Array:
            return Entry(self, market).problem().equilibria()[1].sum()

        doubtful = ~Entry(self, markets.rows()).problem().is_unique().all()
        return only_if(doubtful, lambda: blocks.map_rows(count, markets.rows(), 256) > 1)

    def possible_plays(self, market: Market, changed: Market | None = None) -> Possible:
        entry = Entry(self, market)
        listed, _ = entry.candidates()
        chances = listed.acting[:, 0]
        if changed is not None:
            chances = jax.vmap(Entry(self, changed).problem().reply)(chances)
        chances = jnp.where(entry.potential == 0, 0.0, chances)
        counts, shares = jax.vmap(entry.counts_at)(chances), jax.vmap(entry.share_at)(chances)
        return Possible.of(
            listed, 1.0, counts[:, None], jnp.column_stack([chances, shares, counts])
        )

    def lists_all(self, market: Market) -> Bool[Array, ""]:
        problem = Entry(self, market).problem()
        return problem.is_unique() | problem.equilibria()[2]

    def assumed_rule(self) -> str | None:
        return SLOW_REPLIES if self.selection is None else None

    def rival_names(self) -> tuple[str, ...]:
        return EFFECTS[1:]

    def diagnose_markets(self, markets: Markets) -> dict[str, Array]:
        return {"uniqueness": moments.uniqueness(self, markets)}

    def review_fit(self, markets: Markets, fit: "Fit") -> dict[str, Array]:
        return moments.review(self, markets, fit)

    def summary_notes(self) -> tuple[Note, ...]:
        return moments.NOTES

    def describe(self) -> str:
        return f"incumbent and entrants, {type(self.shock).__name__} shocks"


@functools.cache
def _reading(method: Callable[[Entry], Array]) -> Callable[[IncumbentGame, Market], Array]:
    """A method of `Entry` as a function of a game and a market, made once so it compiles once."""
    return lambda game, market: method(Entry(game, market))


def rationalizable(game: IncumbentGame, market: Market, rounds: Any) -> Float[Array, " 2"]:
    """One market's `rationalizable_bounds`."""
    return Entry(game, market).problem().rationalizable(rounds)
