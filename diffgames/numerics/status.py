"""The one way to fail: a code that works under a trace, and its words."""

import enum

from jaxtyping import Array, ArrayLike, Bool, Int

from diffgames.arrays import xp


class Status(enum.IntEnum):
    """Why a fit stopped. Saved fits hold these numbers, so they never change.

    >>> dg.Status(int(fit.status)).name
    'CONVERGED'
    """

    CONVERGED = 0
    BAD_DATA = 1
    NOT_FINITE = 2
    UNSOLVED = 3
    FLAT = 4
    SEPARATION = 5
    NO_VARIATION = 6
    STALLED = 7
    TOO_MANY_STEPS = 8
    UNSETTLED = 9
    NOT_IDENTIFIED = 10
    TOO_FEW_MARKETS = 11
    COLLAPSED_WEIGHTS = 12
    NOT_MIXED = 13
    BOUNDARY = 14
    FEW_UNIQUE = 15
    UNSTABLE = 16
    OFF_STATES = 17
    # These come from a check of an optimum, whose note is the message.
    SEVERAL_EQUILIBRIA = 18
    TOO_COARSE = 19
    WEAKLY_IDENTIFIED = 20
    ASSUMPTION_FAILS = 21


# "{suspects}" stands for the parameters that `Fit.suspects` marks.
MESSAGES = {
    Status.CONVERGED: "Converged.",
    Status.BAD_DATA: (
        "The data hold a NaN, an infinity, a negative weight or an action out of range. Correct "
        "or drop those markets. Under a trace, from_arrays needs n_actions for more than two."
    ),
    Status.NOT_FINITE: (
        "The objective or its derivatives are NaN or infinite at the start. Give other values "
        "with start=, and check your own payoff, shock distribution or moments there. A game of "
        "your own must be solved, and give what happened a probability above 0."
    ),
    Status.UNSOLVED: (
        "The equilibrium could not be solved in some markets, so the objective is NaN. Start from "
        "weaker interactions with start=, and check that the payoff and the shock distribution are "
        "smooth and finite."
    ),
    Status.FLAT: (
        "The objective is flat along {suspects}, so these are not identified: the data cannot "
        "tell them apart. Fix one with fixed=, or add a term that moves one player's payoff only. "
        "dg.profile_intervals gives the values that the data allow."
    ),
    Status.SEPARATION: (
        "No finite estimate exists: the fit keeps improving as {suspects} runs off to infinity, "
        "because some actions are predicted perfectly (separation). Remove that term, pool its "
        "categories, or fix it with fixed=."
    ),
    Status.NO_VARIATION: (
        "{constant}, so its payoff has no finite estimate. Leave that player out, or share all "
        "its parameters with the others."
    ),
    Status.STALLED: (
        "The optimiser stopped at a point that is not an optimum. The objective may jump or have a "
        "kink there. Try other values with start=, or fix a parameter."
    ),
    Status.TOO_MANY_STEPS: (
        "The optimiser ran out of steps. Raise max_steps, or give better values with start=."
    ),
    Status.UNSETTLED: (
        "The estimator's rounds did not settle on one estimate. The data may barely identify it. "
        "Take a fixed number of rounds where the estimator allows that, raise draws= where it "
        "simulates, or use another estimator. For GMM, dg.profile_intervals needs no estimate."
    ),
    Status.NOT_IDENTIFIED: (
        "The rank condition fails at the estimate: the data cannot tell {suspects} apart. Fix one "
        "with fixed=, use a smaller model, such as one with fewer orders, or add an exclusion "
        "restriction: a term that moves one player's payoff and nothing else. "
        "dg.profile_intervals gives the values that the data allow."
    ),
    Status.TOO_FEW_MARKETS: (
        "Trimming left too few markets to estimate from. Trim less, widen the bandwidths, or use "
        "fewer continuous terms."
    ),
    Status.COLLAPSED_WEIGHTS: (
        "The importance weights collapsed onto a few draws, so the simulated probabilities are "
        "unreliable. Raise draws, or give better values with start=."
    ),
    Status.NOT_MIXED: (
        "The chains have not mixed. Raise the numbers of draws and warm-up steps, or fix a "
        "parameter that the data barely identify."
    ),
    Status.BOUNDARY: (
        "The estimate of {suspects} is at the edge of the range that was searched. Check that it "
        "is identified, or fix it."
    ),
    Status.FEW_UNIQUE: (
        "Most markets have several equilibria at or near the estimate, and the rest cannot carry "
        "the fit. Use a model that fits better, or an estimator that solves for no equilibrium, "
        "such as PseudoLikelihood(game, steps=1) for a BayesianGame."
    ),
    Status.UNSTABLE: (
        "NPL's iteration is unstable here, even when damped, so it cannot reach the equilibrium "
        "that the data come from. Use EfficientPseudoLikelihood, which can."
    ),
    Status.OFF_STATES: (
        "Some rows are in none of the game's states, make a move that moves= forbids or that its "
        "transition lacks, or have more distinct fixed terms than it has room for. Build States "
        "from these markets, or give it values=, transition= or kinds=."
    ),
}
# What `SEPARATION` and `NOT_IDENTIFIED` say instead, where the diagnostic of this name is true.
CAUSES = {
    "no_exit": (
        "No firm ever leaves in this panel, among those that have {suspects}, so the value of "
        "staying in and the cost of entry have no finite estimates. Add periods or markets with "
        "exits, or hold the cost of entry at a known value with fixed=. If positions cannot fall, "
        "say so too, with moves='up'."
    ),
    "no_entry": (
        "No firm ever enters in this panel, among those that have {suspects}, so the cost of "
        "entry has no finite estimate. Add periods or markets with entries, or hold it at a known "
        "value with fixed=."
    ),
    "predicted": (
        "The state predicts an action perfectly: firms act on one side of some value of the term "
        "of {suspects} and never on the other, so no finite estimate exists (separation). Remove "
        "that term, pool its values, or fix it with fixed=."
    ),
    "start_separated": (
        "No finite estimate was found: in the two-step estimate, from which the search starts, "
        "{suspects} runs off to infinity, because some actions are predicted perfectly "
        "(separation). Remove that term, pool its categories, or fix it with fixed=. A dynamic "
        "game can also start elsewhere, from with_probabilities and start=."
    ),
    "index_falls": (
        "At this point a player takes an action less often where it pays more, so the signs are "
        "wrong. Choose a unit term with a stronger effect, and do not share it between players "
        "whom it moves in opposite ways. In a payoff of your own, negate what sets the scale."
    ),
}
# What STALLED says instead, where markets that count have several equilibria.
JUMPED = (
    "The optimiser stopped on a jump of the objective, where a market changes equilibrium. To fit "
    'from the markets that have only one, use {remedy} with where="unique", and estimate no '
    "selection rule."
)


def first_failure(*statuses: Int[ArrayLike, "..."]) -> Int[Array, ""]:
    """The first of these codes that is a failure, or else `CONVERGED`."""
    codes = xp.concatenate([xp.ravel(xp.asarray(status, xp.int32)) for status in statuses])
    return codes[xp.argmax(codes != Status.CONVERGED)]


def unsolved(status: Int[Array, ""]) -> Int[Array, ""]:
    """The status of a search that solves a game, where NaN is the mark of a lost equilibrium."""
    return xp.where(status == Status.NOT_FINITE, xp.int32(Status.UNSOLVED), status)


def fail_if(condition: Bool[ArrayLike, ""], status: Status) -> Int[Array, ""]:
    """`status` where the condition holds, and `CONVERGED` otherwise."""
    return xp.where(condition, xp.int32(status), xp.int32(Status.CONVERGED))
