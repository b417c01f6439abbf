"""Procurement auctions: from bids to costs, and to the payoffs of entering."""

from diffgames.auctions.bids import Bids, fit_bids
from diffgames.auctions.entry import EntryPayoff

__all__ = ["Bids", "EntryPayoff", "fit_bids"]
