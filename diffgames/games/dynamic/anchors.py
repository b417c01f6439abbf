"""Which equilibrium a dynamic game plays: the one that continues an equilibrium of its choosing."""

from typing import NamedTuple

import jax
from jaxtyping import Array, Float

from diffgames.equilibria.markov import paths
from diffgames.equilibria.markov.problem import Markov
from diffgames.games.dynamic import kinds


class Anchor(NamedTuple):
    """Some market types, their problems at some parameters, and an equilibrium of each."""

    marks: kinds.Marks
    problems: Markov
    gains: Float[Array, "kinds states deciders acting"]


def played(origin: tuple[Markov, Array] | None, problem: Markov) -> paths.Reached:
    """One kind's equilibrium, followed from an anchor's `nearest`, if any. No derivatives."""
    return paths.follow(*origin or (problem, paths.slow_replies(problem)), problem)


def nearest(
    anchor: Anchor, marks: kinds.Marks
) -> tuple[Markov, Float[Array, "states deciders acting"]]:
    """The anchor's problem and equilibrium in the kind that is most like this one."""
    place = kinds.nearest(anchor.marks, marks) if len(anchor.gains) > 1 else 0
    return jax.tree.map(lambda leaf: leaf[place], (anchor.problems, anchor.gains))
