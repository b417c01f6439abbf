"""Simultaneous moves with private shocks."""

from diffgames.games.bayesian.peers import PeerGame
