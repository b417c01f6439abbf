"""Designs for Monte Carlo studies. Each function returns a `Design`."""

from diffgames.experiments.designs.design import Design
from diffgames.experiments.designs.entry import five_player_entry, two_player_entry
from diffgames.experiments.designs.incumbent import (
    incumbent_boundary,
    incumbent_entry,
    incumbent_wrong_beliefs,
)
from diffgames.experiments.designs.robust import market_effect_entry, nonlinear_entry, skewed_entry
from diffgames.experiments.designs.sequential import (
    sequential_1,
    sequential_2,
    sequential_smooth,
    sequential_wrong_order,
)

__all__ = [
    "Design",
    "five_player_entry",
    "incumbent_boundary",
    "incumbent_entry",
    "incumbent_wrong_beliefs",
    "market_effect_entry",
    "nonlinear_entry",
    "sequential_1",
    "sequential_2",
    "sequential_smooth",
    "sequential_wrong_order",
    "skewed_entry",
    "two_player_entry",
]
