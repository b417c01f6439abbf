"""Bids turned into entry payoffs."""
