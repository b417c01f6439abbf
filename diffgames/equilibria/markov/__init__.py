"""Markov perfect equilibria: the condition, ways to solve it, and the long run."""
