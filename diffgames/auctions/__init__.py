"""Procurement auctions: from bids to costs, and to the payoffs of entering."""

from diffgames.auctions.bids import Bids, fit_bids
from diffgames.auctions.entry import EntryPayoff
from diffgames.auctions.stages import TwoStage

__all__ = ["Bids", "EntryPayoff", "TwoStage", "fit_bids"]
