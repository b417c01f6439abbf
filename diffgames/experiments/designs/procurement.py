"""Highway auctions with four large firms, after Bajari, Hong and Ryan (2010, section 5).

Money is in tens of thousands of dollars. The profit scale, the costs of bidding and the weights of
selection are those of the paper's Table 8; the rest is invented, as its data are not public.
"""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from diffgames.auctions import entry, profits
from diffgames.data import Markets
from diffgames.estimators.simulated.moments import SimulatedMoments
from diffgames.experiments.designs.design import Design, layout
from diffgames.games.complete.game import CompleteInformationGame
from diffgames.inputs import DataError, as_key, limits, require_count
from diffgames.numerics import blocks
from diffgames.selection import LogitSelection

FIRMS, FRINGE = ("A", "B", "C", "D"), 4
BID_COSTS = (0.2341, 1.4583, 1.6751, 2.4490)
SELECTION = {"pure": -1.3524, "joint_profit": 6.4365, "dominated": -5.3841, "nash_product": 4.4143}
LEVELS = np.array([0.90, 0.91, 0.92, 0.92] + [0.98] * FRINGE)  # of a bid, at a distance of 0
PER_DISTANCE, SPREAD, MAX_MARGIN = 0.2, 0.05, 0.5


class _Auctions(NamedTuple):
    estimates: Float[Array, " auctions"]
    distances: Float[Array, "auctions bidders"]
    fringe: Bool[Array, "auctions fringe"]

    @property
    def indices(self) -> Float[Array, "auctions bidders"]:
        return LEVELS[None] + PER_DISTANCE * self.distances


def _law() -> profits.ResidualLaw:
    grid = np.linspace(-25, 25, profits.GRID)
    survival = 1 / (1 + np.exp(grid))
    return profits.ResidualLaw(SPREAD * grid, survival * survival[::-1] / SPREAD, survival)


def _auctions(key: PRNGKeyArray, count: int) -> _Auctions:
    keys = jax.random.split(key, 3)
    return _Auctions(
        300 * jnp.exp(0.5 * jax.random.normal(keys[0], (count,))),
        jax.random.uniform(keys[1], (count, len(LEVELS))),
        jax.random.randint(keys[2], (count, 1), 2, FRINGE + 1) > np.arange(FRINGE)[None],
    )


def _markets(key: PRNGKeyArray, n_markets: int) -> Markets:
    auctions = _auctions(key, n_markets)
    rows = (*jnp.split(auctions.indices, [len(FIRMS)], axis=1), auctions.fringe)
    one = functools.partial(profits.expected_profits, _law(), most=MAX_MARGIN)
    shares = blocks.map_rows(lambda row: one(*row), rows, 256)
    nobody = jnp.zeros((n_markets, len(FIRMS)), int)
    return entry.entry_markets(FIRMS, nobody, shares * auctions.estimates[:, None, None])


def procurement_entry(selection: bool | Mapping[str, float] = False) -> Design:
    """Four firms choose whether to bid against two to four small ones. Profits are the true ones.

    Args:
        selection: Weights of a `LogitSelection` by feature, or True for those of Table 8; the
            estimator then estimates them. By default each equilibrium is played equally often.

    >>> dg.designs.procurement_entry().params["D.bid_cost"]
    2.449
    """
    payoff = entry.EntryPayoff(layout(_markets))
    if not isinstance(selection, bool | Mapping):
        raise DataError("selection must be True, False or weights such as {'pure': 1.0}.")
    weights = SELECTION if selection is True else selection or {}
    blank = CompleteInformationGame(payoff, selection=LogitSelection(list(weights)))
    costs = {f"{firm}.bid_cost": cost for firm, cost in zip(FIRMS, BID_COSTS, strict=True)}
    odds = {f"selection.{feature}": weight for feature, weight in weights.items()}
    game = blank.with_params(costs | odds | {"profit_scale": 0.0965})
    return Design(_markets, game, estimator=SimulatedMoments(blank, draws=64))


def procurement_bids(
    key: PRNGKeyArray | int,
    n_auctions: int = 414,
    *,
    entry: bool = True,
    selection: bool | Mapping[str, float] = False,
) -> dict[str, Any]:
    """A table of bids from that design, for `auctions.fit_bids`, with each bid's true `cost`.

    With `entry=False` all four firms bid in every auction, and no game is solved. `selection`
    is that of `procurement_entry`.

    >>> list(dg.designs.procurement_bids(jax.random.key(0), 60, entry=False))
    ['auction', 'firm', 'large', 'estimate', 'distance', 'bid', 'cost']
    """
    require_count("n_auctions", n_auctions, most=limits.MARKETS)
    for_auctions, for_entry, for_bids = jax.random.split(as_key(key, "procurement_bids"), 3)
    auctions = jax.tree.map(
        np.asarray, jax.jit(_auctions, static_argnums=1)(for_auctions, n_auctions)
    )
    enters = everyone = np.ones((n_auctions, len(FIRMS)), bool)
    if entry:
        markets = jax.jit(_markets, static_argnums=1)(for_auctions, n_auctions)
        game: Any = procurement_entry(selection).game
        enters = np.asarray(game.simulate(markets, for_entry).actions) > 0
    bidding = np.hstack([enters, auctions.fringe])
    shares = auctions.indices + SPREAD * np.asarray(jax.random.logistic(for_bids, bidding.shape))
    # Bids come first, and costs are those at which they are best replies: an exact equilibrium.
    hazards = 1 / (SPREAD * (1 + np.exp((auctions.indices[:, None] - shares[:, :, None]) / SPREAD)))
    rivals = bidding[:, None] & ~np.eye(len(LEVELS), dtype=bool)[None]
    margins = np.minimum(1 / np.sum(hazards * rivals, axis=2), MAX_MARGIN)
    money = np.where(bidding, auctions.estimates[:, None], np.nan)
    auction, bidder = np.nonzero(np.hstack([everyone, auctions.fringe]))
    return {
        "auction": auction,
        "firm": np.array([*FIRMS, *(f"small {k}" for k in range(FRINGE))])[bidder],
        "large": np.array([*FIRMS, *["none"] * FRINGE])[bidder],
        "estimate": auctions.estimates[auction],
        "distance": auctions.distances[auction, bidder],
        "bid": (money * shares)[auction, bidder],
        "cost": (money * (shares - margins))[auction, bidder],
    }
