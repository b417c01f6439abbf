"""Simultaneous moves with private shocks."""
