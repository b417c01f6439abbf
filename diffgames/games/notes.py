"""Lines of a fit's summary, as games and estimators declare them."""

from typing import NamedTuple

from diffgames.numerics import Status


class Note(NamedTuple):
    """A line of a fit's summary. `{name}` in the text stands for that diagnostic's value.

    It shows when the diagnostic `when` is there and above 0, or always if `when` is None. One that
    `warns` is also raised as a warning outside a trace. One that `fails` gives the fit that
    `Status` instead, withholds its standard errors, and is its message.
    """

    text: str
    when: str | None = None
    warns: bool = False
    fails: int = 0


MULTIPLICITY = Note("Markets with more than one equilibrium at the estimate: {multiple_equilibria}")
MISSED = Note(
    "In {missed_equilibria} markets the search provably missed an equilibrium, so the selection "
    "rule chooses from too few there. Leave out selection=, as a fit with no rule needs no such "
    "list, or use BestReplyPath().",
    when="missed_equilibria",
    fails=Status.SEVERAL_EQUILIBRIA,
)
EQUAL_ODDS = Note(
    "Selection rule: the default, under which each of a game's equilibria is played equally often."
)
SLOW_REPLIES = "that each plays the one to which slow best replies lead from even odds"
ONE_EQUILIBRIUM = Note(
    "The estimator assumes one equilibrium in the data: like markets play the same one."
)
NO_RULE = Note(
    "No selection rule was named, and {used_with_several} of the markets that count have several "
    "equilibria at the estimate. Name a rule with selection=, or use MaximumLikelihood or GMM "
    "without where=, which then set those markets aside.",
    when="used_with_several",
    fails=Status.SEVERAL_EQUILIBRIA,
)
