"""Markov perfect equilibria of games with two actions: the condition, and ways to solve it."""
