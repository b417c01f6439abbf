"""Refusals of a dynamic game that would not fit in memory, before anything large is built."""

from diffgames.equilibria.markov.seating import Seating
from diffgames.inputs import DataError, limits
from diffgames.numerics import device, krylov

BYTES_PER_MOVE = 48  # and row: its influence on that frequency, and the copies
# Of the gains and values: a solver's directions, and those of each parameter in each kind.
COPIES, COPIES_EACH = 2 * krylov.MEMORY + 20, 16
COPIES_OF_POINTS = 6  # of the matrix over pairs of them


def require_for_states(
    seating: Seating, points: int, kinds: int = 1, params: int = 1, own_flows: bool = False
) -> None:
    """Refuse so many states. With `own_flows`, payoffs differ by last period's profile."""
    states, width = points * seating.n_last, seating.deciders * seating.n_actions
    each = width * (COPIES_EACH * kinds + 3 * seating.n_profiles * own_flows)
    by_state = width * COPIES + params * (each + seating.working_numbers())
    table = 3 * params * points * seating.n_profiles * seating.n_players
    needed = 8 * (states * by_state + table + COPIES_OF_POINTS * points**2)
    remedy = (
        "Use fewer bins, state variables or positions, or round the fixed terms. Each named player "
        "multiplies the states by its positions, so pool the small ones, or pass alike=True."
    )
    if needed > (room := device.current().memory):
        games = f" in each of {kinds:,} market types" if kinds > 1 else ""
        raise DataError(
            f"There are {states:,} states{games}, which need about {needed // 10**9:,} GB, and "
            f"this device has {room / 1e9:.0f} GB. {remedy}"
        )
    limits.require_within("profiles of positions", seating.n_profiles, limits.PROFILES, remedy)


def require_for_moves(moves: int, n_rows: int) -> None:
    """Refuse an estimated transition whose influence on each row would not fit."""
    if (needed := BYTES_PER_MOVE * n_rows * moves) > (room := device.current().memory):
        raise DataError(
            f"The {moves:,} estimated moves of the transition, in {n_rows:,} rows, need about "
            f"{needed / 1e9:.1f} GB for the standard errors, and this device has {room / 1e9:.1f} "
            "GB. Use fewer bins, or give States a transition=, such as states.transition."
        )
