"""An incumbent's share and a count of symmetric entrants (Aradillas-Lopez, 2022)."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy import special
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from diffgames.data.markets import Market, Markets
from diffgames.equilibria import symmetric
from diffgames.equilibria.listing import Equilibria
from diffgames.equilibria.symmetric import Symmetric
from diffgames.games.game import AbstractGame, Condition, Note
from diffgames.games.incumbent import moments
from diffgames.inputs import limits
from diffgames.inputs.errors import DataError, is_concrete, quoted
from diffgames.inputs.options import require_count
from diffgames.numerics import blocks
from diffgames.numerics.branches import only_if
from diffgames.shocks.laws import Logistic, Normal

PerMarket = Float[Array, "*markets"]

EFFECTS = ("quality", "share.entrants", "incumbent_share", "rivals")


class IncumbentGame(AbstractGame):
    """Symmetric firms choose whether to enter against an incumbent, whose share reveals quality.

    The incumbent's share is `link(quality + share.entrants * entrants)`. An entrant's payoff adds
    to its terms the effects of `quality` (the paper's eta), of the expected `incumbent_share`
    (minus delta) and of each of its `rivals` (minus Delta). `share.entrants` is minus gamma.

    Args:
        markets: From one formula, with the number of entrants on its left.
        share: The kept column of the incumbent's share, strictly between 0 and 1.
        potential: The kept column of the number of potential entrants, or that number.
        shock, link: `Logistic()`, the default, or `Normal()`.

    >>> sample = dg.designs.incumbent_entry().draw(0, 100)
    >>> list(dg.IncumbentGame(sample, share="share", potential="potential").params)
    ['Intercept', 'x1', 'x2', 'quality', 'share.entrants', 'incumbent_share', 'rivals']
    """

    coefficients: Float[Array, " params"]
    shock: Logistic | Normal
    link: Logistic | Normal
    terms: tuple[str, ...] = eqx.field(static=True)
    share: str = eqx.field(static=True)
    potential: str | int = eqx.field(static=True)
    most: int = eqx.field(static=True)
    _unique_estimator: ClassVar[str] = "GMM"

    def __init__(
        self,
        markets: Markets,
        share: str,
        potential: str | int,
        *,
        shock: Logistic | Normal | None = None,
        link: Logistic | Normal | None = None,
    ) -> None:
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
        self._check(markets)

    def quality(self, markets: Markets) -> Float[Array, " markets"]:
        """The index of the share before any entry (equation 11, with its terms left in)."""
        return self._over("_quality", markets)

    def entry_probabilities(self, markets: Markets) -> Float[Array, " markets"]:
        """One entrant's probability, in the equilibrium reached from even odds."""
        return self._over("_entry", markets)

    def expected_share(
        self, markets: Markets, conditional: bool = True
    ) -> Float[Array, " markets"]:
        """The incumbent's share as an entrant expects it (equation 4), or else outright."""
        return self._over("_share_if_entering" if conditional else "_share_outright", markets)

    def equilibrium_bounds(self, markets: Markets) -> Float[Array, "markets 2"]:
        """The probability of entry in the lowest and the highest equilibrium (section 3.1.3)."""
        listed = self.equilibria(markets)
        entry = jnp.where(listed.found, listed.strategies[:, :, 0, 1], jnp.nan)
        return jnp.stack([jnp.nanmin(entry, axis=1), jnp.nanmax(entry, axis=1)], axis=1)

    def rationalizable_bounds(self, markets: Markets, rounds: int) -> Float[Array, "markets 2"]:
        """The range of the probability of entry after these rounds of elimination (equation 8)."""
        require_count("rounds", rounds)
        return self._over("_rationalizable", markets, jnp.full(markets.n_markets, rounds))

    def log_likelihood(self, markets: Markets) -> Float[Array, " markets"]:
        """This game has none, and says so."""
        raise DataError(
            "An IncumbentGame has no likelihood: its quality depends on the outcome. Use GMM."
        )

    def simulate(self, markets: Markets, key: PRNGKeyArray) -> Markets:
        """The same markets and qualities, with new entrants and the shares that they leave."""
        entrants = super().simulate(markets, key).actions
        share = self.link.cdf(
            self.quality(markets) + self._effect("share.entrants") * entrants[:, 0]
        )
        drawn = markets._replace(actions=entrants, n_actions=max(self.most + 1, 2))
        return drawn.with_column(self.share, share)

    # These work on one market or, with a leading axis, on all at once.

    def _effect(self, name: str) -> Float[Array, ""]:
        return self.coefficients[len(self.terms) + EFFECTS.index(name)]

    def _entrants(self, market: Market) -> PerMarket:
        return market.actions[..., 0].astype(self.coefficients.dtype)

    def _potential(self, market: Market) -> PerMarket:
        stated = (
            market.column(self.potential) if isinstance(self.potential, str) else self.potential
        )
        numbers = stated * market.available[..., 0] * 1.0
        return jnp.where((numbers <= self.most) & (numbers % 1 == 0), numbers, jnp.nan)

    def _inverted_share(self, market: Market) -> PerMarket:
        invert = special.ndtri if isinstance(self.link, Normal) else special.logit
        return invert(market.column(self.share))

    def _quality(self, market: Market) -> PerMarket:
        return self._inverted_share(market) - self._effect("share.entrants") * self._entrants(
            market
        )

    def _shares(self, quality: PerMarket, sure: int, unsure: PerMarket) -> symmetric.Coefficients:
        """The expected share, in the belief, with `sure` entrants and `unsure` who may enter."""
        top = self.most - sure
        after = [
            self.link.cdf(quality + self._effect("share.entrants") * (sure + k))
            for k in range(top + 1)
        ]
        trials = jnp.clip(jnp.nan_to_num(unsure), 0, top).astype(int)
        weights = jnp.asarray(np.moveaxis(symmetric.padding(top), 0, -1))[..., trials]
        return sum((weights[:, k] * share for k, share in enumerate(after)), 0 * unsure)

    def _problem(self, market: Market, rise: PerMarket | float = 0.0) -> Symmetric:
        """Equation 12, after quality rises by so much."""
        quality, others = self._quality(market) + rise, jnp.maximum(self._potential(market) - 1, 0)
        alone = market.covariates[..., 0, :] @ self.coefficients[: len(self.terms)]
        rivals = jnp.stack([part * others for part in np.linspace(0, 1, self.most)])
        gains = (
            alone
            + self._effect("quality") * quality
            + self._effect("incumbent_share") * self._shares(quality, 1, others)
            + self._effect("rivals") * rivals
        )
        return Symmetric(gains, self.shock.cdf, self.shock._peak_density())

    def _entry(self, market: Market, rise: PerMarket | float = 0.0) -> PerMarket:
        return jnp.where(self._potential(market) == 0, 0.0, self._problem(market, rise).default())

    def _share_if_entering(self, market: Market, rise: PerMarket | float = 0.0) -> PerMarket:
        shares = self._shares(self._quality(market) + rise, 1, self._potential(market) - 1)
        return symmetric.binomial_mean(shares, self._entry(market, rise))

    def _share_outright(self, market: Market, rise: PerMarket | float = 0.0) -> PerMarket:
        shares = self._shares(self._quality(market) + rise, 0, self._potential(market))
        return symmetric.binomial_mean(shares, self._entry(market, rise))

    # These work on one market.

    def _rationalizable(self, market: Market, rounds: Any) -> Float[Array, " 2"]:
        return self._problem(market).rationalizable(rounds)

    def _counts_at(self, market: Market, entry: Float[Array, ""]) -> Float[Array, " numbers"]:
        trials = jnp.nan_to_num(self._potential(market)).astype(int)
        return symmetric.binomial_mean(jnp.asarray(symmetric.padding(self.most))[trials], entry)

    def _probabilities(self, market: Market) -> Float[Array, " numbers"]:
        return self._counts_at(market, self._entry(market))

    def _count_probabilities(self, market: Market) -> Float[Array, " numbers"]:
        return self._probabilities(market)

    def _direct_probabilities(self, market: Market, changed: Market) -> Float[Array, "1 numbers"]:
        return self._counts_at(market, self._problem(changed).reply(self._entry(market)))[None]

    def _outcomes(self, market: Market) -> Float[Array, " outcomes"]:
        means = jnp.stack([self._entry(market), self._share_outright(market)])
        return jnp.concatenate([means, self._probabilities(market)])

    def _outcome_names(self, markets: Markets) -> tuple[str, ...]:
        return ("entry", "share", *(f"count[{k}]" for k in range(self.most + 1)))

    def _number_acting(self, rows: Market) -> Int[Array, " markets"]:
        return rows.actions[:, 0]

    def _equilibria(self, market: Market) -> Equilibria:
        roots, found, complete = self._problem(market).equilibria()
        strategies = jnp.stack([1 - roots, roots], axis=-1)[:, None]
        return Equilibria(jnp.where(found[:, None, None], strategies, 0.0), found, complete)

    def _names(self) -> tuple[str, ...]:
        return (*self.terms, *EFFECTS)

    def _check(self, markets: Markets) -> None:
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

    def _start(self, markets: Markets, given: Mapping[str, Array]) -> Self:
        return self._with_vector(self._starts(markets, given)[0])

    def _starts(self, markets: Markets, given: Mapping[str, Array]) -> Float[Array, "2 params"]:
        return moments.starts(self, markets, given)

    def _n_starts(self) -> int:
        return 2

    def _all_residuals(self, rows: Market) -> Float[Array, "markets 2"]:
        return moments.residuals(self, rows)

    def _own_moments(self, markets: Markets) -> list[Condition]:
        return moments.default_conditions(self, markets)

    def _has_private_shocks(self) -> bool:
        return True

    def _several(self, markets: Markets) -> Bool[Array, " markets"]:
        def count(market: Market) -> Array:
            return self._problem(market).equilibria()[1].sum()

        doubtful = ~self._problem(markets.rows()).is_unique().all()
        return only_if(doubtful, lambda: blocks.map_rows(count, markets.rows(), 256) > 1)

    def _interaction_names(self) -> tuple[str, ...]:
        return EFFECTS[1:]

    def _diagnose(self, markets: Markets) -> dict[str, Array]:
        return {"uniqueness": moments.uniqueness(self, markets)}

    def _review(self, markets: Markets, fit: Any) -> dict[str, Array]:
        return moments.review(self, markets, fit)

    def _notes(self) -> tuple[Note, ...]:
        return moments.NOTES

    def _caveats(self, free: Sequence[str]) -> tuple[Note, ...]:
        return (moments.MEAN_ALONE,) if "share.entrants" in free else ()

    def _describe(self) -> str:
        return f"incumbent and entrants, {type(self.shock).__name__} shocks"
