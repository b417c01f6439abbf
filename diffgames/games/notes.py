"""Lines of a fit's summary, as games and estimators declare them."""

from typing import NamedTuple


class Note(NamedTuple):
    """A line of a fit's summary. `{name}` in the text stands for that diagnostic's value.

    It shows when the diagnostic `when` is there and above 0, or always if `when` is None. One that
    `warns` is also raised as a warning outside a trace.
    """

    text: str
    when: str | None = None
    warns: bool = False


MULTIPLICITY = Note("Markets with more than one equilibrium at the estimate: {multiple_equilibria}")
MISSED = Note(
    "In {missed_equilibria} markets the search provably missed an equilibrium, so the selection "
    'rule chooses from too few there. Without selection=, where="unique" needs no such list.',
    when="missed_equilibria",
    warns=True,
)
EQUAL_ODDS = Note(
    "Selection rule: the default, under which each of a game's equilibria is played equally often."
)
SLOW_REPLIES = "that each plays the one to which slow best replies lead from even odds"


def rule_warning(assumption: str, remedy: str) -> Note:
    """The warning of a fit that rests on a choice among equilibria which the user did not make."""
    return Note(
        "{used_with_several} markets have several equilibria at the estimate, and no selection "
        f"rule was named, so the fit assumes {assumption}. If that is false, the estimates are "
        f'biased. {remedy} with where="unique" assumes no rule.',
        when="used_with_several",
        warns=True,
    )
