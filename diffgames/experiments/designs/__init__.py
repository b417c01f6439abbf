"""Designs for Monte Carlo studies. Each function returns a `Design`."""

from diffgames.experiments.designs.design import Design
from diffgames.experiments.designs.entry import five_player_entry, two_player_entry

__all__ = ["Design", "five_player_entry", "two_player_entry"]
