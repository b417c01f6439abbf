"""Estimation from the counts of each action in each state, for games that are solved by kind."""
