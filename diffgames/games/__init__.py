"""Payoffs, shock laws, games and selection rules."""
