"""Simultaneous moves with shocks that all players see."""
