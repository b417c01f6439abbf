"""Equilibrium solvers: arrays in, arrays out."""
