"""From a table of bids to costs and entry profits (Bajari, Hong and Ryan, 2010, section 5.2.1)."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from diffgames.auctions import entry, profits
from diffgames.auctions import first_stage as first
from diffgames.auctions.first_stage import FirstStage, Tenders
from diffgames.auctions.profits import ResidualLaw
from diffgames.auctions.stages import Auctions, Origin
from diffgames.data import Markets
from diffgames.inputs import as_names, as_positive, checks, limits, require_count
from diffgames.inputs.errors import DataError, quoted, require_known
from diffgames.numerics import compiled
from diffgames.results import Estimates

if TYPE_CHECKING:
    from diffgames.auctions.bid_table import BidTable

Rows = Float[np.ndarray, " rows"]

MOST_FIRMS = 8
MAX_MARGIN = 0.5  # trims the outermost bids that face a rival, unless the user states one
MOST_GRID_ERROR = 0.01  # of the mean margin
LARGEST_GRID = 2**16  # that a default grows to


@dataclasses.dataclass(frozen=True, repr=False)
class Bids:
    """A fitted model of bidding. Arrays follow the table's rows, with NaN where no bid was made.

    Attributes:
        coefficients: The bid regression's, by name.
        regression, r_squared: The same with standard errors clustered by auction, and the share of
            the variance of bids that the terms and the auctions' effects explain.
        residuals, law: Its residuals, and their smoothed `grid`, `density` and `survival`.
        costs: What the work would cost each bidder, by equation 18. That of one who bid alone is
            NaN, unless `max_margin` was stated.
        auctions, firms: The labels, in the order of the markets and of `auction` and `firm`.

    >>> table = dg.designs.procurement_bids(jax.random.key(0), 60, entry=False)
    >>> bids = dg.auctions.fit_bids(table, "bid ~ distance", auction="auction", firm="firm")
    >>> bids.markets(["A", "B"]).terms
    ('profit[B]', 'profit[A]', 'profit[A+B]')
    """

    coefficients: dict[str, float]
    residuals: Rows
    law: ResidualLaw
    amounts: Rows
    costs: Rows
    indices: Rows
    auction: Int[np.ndarray, " rows"]
    firm: Int[np.ndarray, " rows"]
    estimates: Float[np.ndarray, " auctions"]
    auctions: tuple[object, ...]
    firms: tuple[str, ...]
    max_margin: float
    regression: Estimates | None = None
    r_squared: float = float("nan")
    _tenders: Tenders | None = None
    _margin_stated: bool = True

    @property
    def markups(self) -> Rows:
        """1 less the ratio of the cost to the bid."""
        return 1 - self.costs / self.amounts

    def expected_profits(self, firms: Sequence[str]) -> Float[Array, "auctions *profiles firms"]:
        """Each of these firms' profit under each profile of their entry, by equation 19 and before
        its cost of bidding. All other firms bid where they did."""
        rows, places = self._rows(firms), self._fringe(firms)
        alone = np.sum((places < 0).all(1) & (rows >= 0).any(1))
        if alone and not self._margin_stated:
            raise DataError(
                f"In {alone} auctions only these firms could bid, so one could bid alone, and no "
                "bid shows what it would earn. Give fit_bids a max_margin=: the most that the "
                "buyer would accept above the cost, as a share of the engineer's estimate."
            )
        shares = first.profit_shares(
            self.law, self.indices[rows], self.indices[places], places >= 0, self.max_margin
        )
        money = shares * self.estimates[:, None, None] * (rows >= 0)[:, None]
        return money.reshape(len(rows), *(2,) * rows.shape[1], -1)

    def markets(self, firms: Sequence[str], numbered: bool = False) -> Markets:
        """One market per auction for `EntryPayoff`. A firm with no row in one cannot enter it.

        They carry the first stage, so any estimator's standard errors include it. If they are
        `numbered`, a `TwoStage` that you build takes any of them too, in any order.
        """
        rows = self._rows(firms)
        money = self.expected_profits(firms).reshape(len(rows), -1, rows.shape[1])
        entered = (rows >= 0) & ~np.isnan(self.amounts[rows])
        columns = {entry.NUMBER: np.arange(len(rows))} if numbered else None
        options = dict(available=rows >= 0, columns=columns)
        plain = entry.entry_markets(as_names(firms), entered, money, **options)
        if self._tenders is None:
            return plain
        origin = Origin(self._first_stage(firms), money)
        fields = {field.name: getattr(plain, field.name) for field in dataclasses.fields(plain)}
        return Auctions(**fields, numbers=jnp.asarray(np.arange(len(rows))), origin=origin)

    def _first_stage(self, firms: Sequence[str]) -> FirstStage:
        """What `TwoStage` needs to compute these firms' profits again from other auctions."""
        if self._tenders is None:
            raise DataError("These bids hold no first stage. Build them with fit_bids.")
        everyone = _by_auction(self.auction, self.auction >= 0, len(self.auctions))
        place = np.full(len(self.auction) + 1, -1)
        place[everyone[everyone >= 0]] = np.nonzero(everyone >= 0)[1]
        arrays = place[self._rows(firms)], place[self._fringe(firms)], self.estimates
        own, fringe, estimates = map(jnp.asarray, arrays)
        grid = np.size(self.law.grid)
        return FirstStage(self._tenders, own, fringe, estimates, self.max_margin, grid)

    def _fringe(self, firms: Sequence[str]) -> Int[np.ndarray, "auctions others"]:
        """The rows of all other firms that bid, padded with -1."""
        rows, fringe = self._rows(firms), ~np.isnan(self.amounts)
        fringe[rows[rows >= 0]] = False
        return _by_auction(self.auction, fringe, len(self.auctions))

    def _rows(self, firms: Sequence[str]) -> Int[np.ndarray, "auctions firms"]:
        """Each named firm's row in each auction, or -1."""
        names = as_names(firms)
        require_known("firm", names, self.firms)
        if not names or len(set(names)) < len(names):
            raise DataError(f"Name each firm whose entry is modelled once, not [{quoted(names)}].")
        limits.require_within("firms", len(names), MOST_FIRMS, "Leave the smaller in the fringe.")
        rows = np.full((len(self.auctions), len(names)), -1)
        for column, name in enumerate(names):
            own = np.flatnonzero(self.firm == self.firms.index(name))
            rows[self.auction[own], column] = own
        return rows

    def __repr__(self) -> str:
        low, middle, high = np.nanquantile(self.markups, [0.25, 0.5, 0.75])
        margins = (self.amounts - self.costs) / self.estimates[self.auction]
        unknown = np.sum(np.isnan(self.costs) & ~np.isnan(self.amounts))
        points = np.size(self.law.grid)
        lone = f"Bids with no rival, whose costs are unknown without max_margin=: {unknown}"
        return "\n".join(
            [
                f"{np.sum(~np.isnan(self.amounts))} bids in {len(self.auctions)} auctions",
                *([str(self.regression)] if self.coefficients else []),
                f"R-squared: {self.r_squared:.4f}",
                f"Markups: mean {np.nanmean(self.markups):.4f}, median {middle:.4f}, "
                f"quartiles {low:.4f} and {high:.4f}",
                f"Margins held at max_margin: {np.sum(margins > 0.999999 * self.max_margin)}",
                *([lone] if unknown else []),
                *(
                    [f"Points that hold the residuals' distribution: {points}"]
                    * (points != profits.GRID)
                ),
            ]
        )


def _by_auction(auction: np.ndarray, chosen: np.ndarray, count: int) -> Int[np.ndarray, "a places"]:
    """The chosen rows of each auction, padded with -1."""
    rows = np.flatnonzero(chosen)
    rows = rows[np.argsort(auction[rows], kind="stable")]
    place = np.arange(len(rows)) - np.searchsorted(auction[rows], auction[rows])
    padded = np.full((count, place.max(initial=0) + 1), -1)
    padded[auction[rows], place] = rows
    return padded


def _by_tender(read: BidTable, rows: Int[np.ndarray, "auctions places"], effects: str) -> Tenders:
    """The table by auction, checked to identify the regression."""
    shares = np.append(read.amounts / read.estimates[read.auction], np.nan)[rows]
    arrays = np.nan_to_num(shares), read.terms[rows], ~np.isnan(shares)
    tenders = Tenders(
        jnp.asarray(arrays[0]), jnp.asarray(arrays[1]), jnp.asarray(arrays[2]), effects
    )
    used, centred = map(np.array, _centred(tenders))
    rounding = 4000 * np.finfo(centred.dtype).eps
    centred[np.abs(centred) < rounding * np.abs(arrays[1])] = 0
    place = "in the bid regression" if effects == "none" else "once auctions' means are removed"
    checks.full_rank(centred[used].astype(float), read.names, place)
    return tenders


@compiled
def _centred(tenders: Tenders) -> tuple[Array, Array]:
    return tenders.used, tenders.within(tenders.terms, jnp.ones(len(tenders.terms)))


def _require_variation(residuals: Rows, shares: Rows, n_terms: int) -> None:
    if len(residuals) < n_terms + 10 or not np.std(residuals) > 1e-10 * np.nanmean(shares):
        raise DataError(
            "Too few bids face a rival, or they vary too little, to estimate their distribution. "
            "Add auctions, or remove terms."
        )


def _too_coarse(points: int, needed: int, error: float, shares: Rows) -> DataError:
    remedy = f"or pass grid={needed}" if needed <= limits.GRID else "or drop the outermost"
    return DataError(
        f"The residuals' distribution needs more than {points} points: twice as many move the "
        f"margins by {error:.0%}. Bids run from {np.nanmin(shares):.3g} to {np.nanmax(shares):.3g} "
        f"times their estimate. Correct any that are wrong, {remedy}."
    )


def fit_bids(
    table: object,
    formula: str,
    *,
    auction: str,
    firm: str,
    estimate: str = "estimate",
    auction_effects: str = "random",
    max_margin: float | None = None,
    grid: int | None = None,
    **reading: object,
) -> Bids:
    """Regress the bids of first-price procurement auctions, and recover the bidders' costs.

    Args:
        table: A file or a table with a row per auction and firm. A firm whose entry is to be
            modelled needs a row wherever it could have bid, with the bid missing if it did not.
        formula: `bid ~ terms`, such as `"bid ~ distance + C(firm)"`.
        auction, firm, estimate: Columns. Each bid is divided by its auction's engineer's estimate.
        auction_effects: "fixed", as in the paper; "random", which shrinks those effects by as much
            as they are noise; or "none".
        max_margin: The most that a bid can exceed its cost, as a share of the estimate. It is all
            that sets the margin of a firm that bids alone, so it must be stated where one could.
            Otherwise it binds only far below all other bids, and is 0.5 by default.
        grid: How many points hold the residuals' distribution. By default 2,048, and more if twice
            as many move the margins. Too few are an error.
        reading: As for `Markets.from_table`.

    >>> table = dg.designs.procurement_bids(jax.random.key(0), 300, entry=False)
    >>> bids = dg.auctions.fit_bids(table, "bid ~ distance", auction="auction", firm="firm")
    >>> round(bids.coefficients["distance"], 1)
    0.2
    """
    from diffgames.auctions import bid_table  # pandas and formulaic are slow to import

    most = MAX_MARGIN if max_margin is None else as_positive("max_margin", max_margin)
    points = profits.GRID if grid is None else grid
    require_count("grid", points, 16, most=limits.GRID)
    require_known("kind of auction_effects", [auction_effects], ["random", "fixed", "none"])
    read = bid_table.read(table, formula, auction, firm, estimate, reading)
    scale = read.estimates[read.auction]
    rows = _by_auction(read.auction, read.auction >= 0, len(read.auctions))
    tenders, ones = _by_tender(read, rows, auction_effects), jnp.ones(len(rows))
    found, law = jax.device_get(first.fitted(tenders, ones, points))
    used = np.asarray(tenders.used)
    known, residuals = found.residuals[used], np.full(len(scale), np.nan)
    _require_variation(known, read.amounts / scale, len(read.names))
    indices, residuals[rows[used]] = read.terms @ found.slopes, known

    # Equation 18 takes each rival's hazard rate at the residual that would tie with this bid.
    rivals = _by_auction(read.auction, ~np.isnan(read.amounts), len(read.auctions))[read.auction]
    ties = (np.nan_to_num(residuals) + indices)[:, None] - indices[rivals]
    facing = (rivals >= 0) & (rivals != np.arange(len(rivals))[:, None])

    def margins_under(law: ResidualLaw) -> Rows:
        return np.asarray(profits.margin(jnp.sum(law.at(ties)[1] * facing, axis=1), most))

    made = ~np.isnan(read.amounts)
    while True:
        margins, finer = map(margins_under, (law, first.fitted(tenders, ones, 2 * points)[1]))
        if not (error := np.abs(margins - finer)[made].sum() / finer[made].sum()) > MOST_GRID_ERROR:
            break
        needed = max(profits.enough(known), 2 * points)
        if grid is not None or needed > LARGEST_GRID:
            raise _too_coarse(points, needed, error, read.amounts / scale)
        points, law = needed, jax.device_get(first.fitted(tenders, ones, needed)[1])
    if max_margin is None:
        margins = np.where(facing.any(1), margins, np.nan)
    covariance, degrees = first.slopes_covariance(tenders)
    return Bids(
        coefficients=dict(zip(read.names, found.slopes.tolist(), strict=True)),
        residuals=residuals,
        law=law,
        amounts=read.amounts,
        costs=read.amounts - scale * margins,
        indices=indices,
        auction=read.auction,
        firm=read.firm,
        estimates=read.estimates,
        auctions=read.auctions,
        firms=read.firms,
        max_margin=most,
        regression=Estimates(
            tuple(read.names), jnp.asarray(found.slopes), covariance, degrees_of_freedom=degrees
        ),
        r_squared=float(found.r_squared),
        _tenders=tenders,
        _margin_stated=max_margin is not None,
    )
