"""Designs for Monte Carlo studies. Each function returns a `Design`."""

from diffgames.experiments.designs.complete import complete_entry
from diffgames.experiments.designs.design import Design
from diffgames.experiments.designs.dynamic import (
    dynamic_duopoly,
    dynamic_entry,
    dynamic_like_firms,
    dynamic_stores,
)
from diffgames.experiments.designs.entry import (
    five_player_entry,
    like_firms,
    many_firm_entry,
    two_player_entry,
)
from diffgames.experiments.designs.excluded import (
    excluded_biweight,
    excluded_heteroskedastic,
    excluded_three_players,
    excluded_two_equilibria,
    excluded_uniform,
    excluded_varying_effect,
)
from diffgames.experiments.designs.hidden import dynamic_types, hidden_demand, random_coefficient
from diffgames.experiments.designs.incumbent import (
    incumbent_boundary,
    incumbent_entry,
    incumbent_wrong_beliefs,
)
from diffgames.experiments.designs.pairwise import pairwise_1a, pairwise_1b, pairwise_1c
from diffgames.experiments.designs.peers import locations, peer_network, product_types
from diffgames.experiments.designs.procurement import procurement_bids, procurement_entry
from diffgames.experiments.designs.robust import market_effect_entry, nonlinear_entry, skewed_entry
from diffgames.experiments.designs.sequential import (
    sequential_1,
    sequential_2,
    sequential_smooth,
    sequential_wrong_order,
)

__all__ = [
    "Design",
    "complete_entry",
    "dynamic_duopoly",
    "dynamic_entry",
    "dynamic_like_firms",
    "dynamic_stores",
    "dynamic_types",
    "excluded_biweight",
    "excluded_heteroskedastic",
    "excluded_three_players",
    "excluded_two_equilibria",
    "excluded_uniform",
    "excluded_varying_effect",
    "five_player_entry",
    "hidden_demand",
    "incumbent_boundary",
    "incumbent_entry",
    "incumbent_wrong_beliefs",
    "like_firms",
    "locations",
    "many_firm_entry",
    "market_effect_entry",
    "nonlinear_entry",
    "pairwise_1a",
    "pairwise_1b",
    "pairwise_1c",
    "peer_network",
    "procurement_bids",
    "procurement_entry",
    "product_types",
    "random_coefficient",
    "sequential_1",
    "sequential_2",
    "sequential_smooth",
    "sequential_wrong_order",
    "skewed_entry",
    "two_player_entry",
]
