"""Every Nash equilibrium of a finite game, compiled and batched."""

from diffgames.equilibria.nash.solver import nash_equilibria, require_solvable

__all__ = ["nash_equilibria", "require_solvable"]
