"""Moves in an order."""
