"""Searching an objective that has local optima or shares at a boundary."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from diffgames.arrays import put, xp
from diffgames.games import Note
from diffgames.numerics import (
    Local,
    Objective,
    Optimum,
    Status,
    linear,
    minimise,
    without_derivatives,
)
from diffgames.numerics.boxes import Box

Ridge = Float[Array, "params params"] | None

CLEARLY_WORSE = 5.0  # on the scale of a log-likelihood
TIED = 1e-12  # as a share of the objective
NOT_REJECTED = 1.92  # the same for the likelihood ratio test of one parameter, at 5%
FAR = 3.0  # standard errors, well outside a Wald interval
RIVAL = Note(
    "The starts disagree: a point far outside the Wald intervals fits nearly as well, so the "
    "parameters are weakly identified, and have no standard errors. dg.profile_intervals gives "
    "the values that the data allow. Or use more markets, or fix a parameter.",
    when="rival_optima",
    fails=Status.WEAKLY_IDENTIFIED,
)
DISAGREEMENT = (
    Note(
        "The starts disagree: {other_optima} of {starts} ended elsewhere, so there are local "
        "optima. This is the best found; raise starts to look further.",
        when="other_optima",
    ),
    RIVAL,
)


class Space(NamedTuple):
    """What the search of a static likelihood, or of any moments, keeps to.

    Attributes:
        ridge: A negligible penalty, which keeps shares at a boundary finite.
        padding: The same for parameters that only fill a shape. It holds them at 0.
        floor: The least information by which a step is measured.
        at_once: Whether steps are so many and so cheap that Python should not take them one by one.
    """

    max_steps: int
    box: Box | None
    ridge: Ridge = None
    padding: Ridge = None
    floor: Ridge = None
    at_once: bool = False

    def minimise(
        self,
        objective: Objective,
        start: Float[Array, " params"],
        exact: bool = True,
        guess: PyTree = None,
        proven: Bool[Array, ""] | None = None,
    ) -> Optimum:
        """`numerics.minimise`, within all of those."""
        own = self.restated(objective)
        return minimise(own, start, self.max_steps, exact, guess, self.box, proven)

    def restated(self, objective: Objective) -> Objective:
        """The objective with its ridges and its floor."""
        ridged = with_ridge(with_ridge(objective, self.ridge), self.padding)
        return lambda *point: ridged(*point)._replace(floor=self.floor)


def spread_starts(
    first: Float[Array, " params"],
    names: Sequence[str],
    rivals: Sequence[str],
    number: int,
    unit: ArrayLike,
) -> Float[Array, "starts params"]:
    """Copies of `first` with other effects of rivals: of each sign, and of mixed signs.

    `unit` is the size of a shock, so they suit any data. Without them, the orders' odds move.
    """
    moved = [k for k, name in enumerate(names) if name in rivals]
    if not moved:
        moved, unit = [k for k, name in enumerate(names) if name.startswith("order[")], 1.0
    alone = 4.0 * np.eye(len(moved))[: 2 if len(moved) > 1 else 0] - 2.0
    scatter = np.random.default_rng(0).uniform(-5, 3, (number, len(moved)))
    patterns = np.concatenate([np.outer([-3.0, 1.0], np.ones(len(moved))), alone, scatter])
    places = slice(None), np.array(moved, int)
    return put(xp.tile(first, (number, 1)), places, unit * patterns[:number])


def rank(optimum: Optimum) -> Float[Array, "*starts"]:
    """What the best start minimises. One that failed wins only if it got clearly further."""
    value = optimum.local.value + 0.01 * (optimum.status != Status.CONVERGED)
    return xp.where(xp.isnan(value), xp.inf, value)


def lowest(tried: PyTree, ranks: Float[Array, " starts"]) -> PyTree:
    """Of what was tried along the leading axis, the one whose rank is lowest."""
    return jax.tree.map(lambda leaf: leaf[_first_lowest(ranks)], tried)


def _first_lowest(ranks: Float[Array, " starts"]) -> Int[Array, ""]:
    """Starts that reach one optimum differ by rounding, which must not choose among them."""
    return xp.argmax(ranks <= ranks.min() + TIED * xp.abs(ranks.min()))


def best_converged(optima: Optimum, ridge: Ridge = None) -> tuple[Optimum, dict[str, Array]]:
    """The best start where each has its own weight, and moments can vanish as parameters run off.

    Any start that converged then wins. Its rivals are those, converged or not, that ended over an
    error away and that the data do not reject beside it.
    """
    ranks = rank(optima)
    choice = _first_lowest(ranks + 1e9 * (optima.status != Status.CONVERGED))
    best = jax.tree.map(lambda leaf: leaf[choice], optima)
    gaps = optima.params - best.params[None]
    apart = xp.sum(gaps @ best.local.metric * gaps, axis=1) > 1
    close = ranks < ranks[choice] + CLEARLY_WORSE
    found = {"starts": xp.int32(len(ranks)), "other_optima": xp.sum(apart & close)}
    return best, found | rivalry(gaps, close, best.local.free.metric, ridge)


def rivalry(
    gaps: Float[Array, "starts params"],
    close: Bool[Array, " starts"],
    curvature: Float[Array, "params params"],
    ridge: Ridge,
) -> dict[str, Array]:
    """The diagnostic behind `RIVAL`: the starts that ended `close` in fit, and yet far away.

    The log odds of shares do not count, as near a boundary they differ by any amount.
    """
    gaps, curvature = without_derivatives((gaps, curvature))
    far = gaps**2 > FAR**2 * linear.inverse(curvature).diagonal()[None]
    far = far if ridge is None else far & (ridge.diagonal() == 0)[None]
    return {"rival_optima": xp.sum(far.any(1) & close)}


def agreement(
    ranks: Float[Array, " starts"], optima: Optimum | None = None, ridge: Ridge = None
) -> dict[str, Array]:
    """The diagnostics behind `DISAGREEMENT`. Give the `optima` if they are a likelihood's."""
    found = {"starts": xp.int32(len(ranks)), "other_optima": xp.sum(ranks > ranks.min() + 1e-4)}
    if optima is None:
        return found
    best, close = lowest(optima, ranks), ranks < ranks.min() + NOT_REJECTED
    return found | rivalry(optima.params - best.params[None], close, best.local.free.hessian, ridge)


def pull(params: Float[Array, " params"], ridge: Ridge) -> Float[Array, ""] | float:
    """What the ridge adds to the objective."""
    return 0.0 if ridge is None else params @ ridge @ params / 2


def with_ridge(objective: Objective, ridge: Ridge) -> Objective:
    """The objective plus the ridge's pull."""
    if ridge is None:
        return objective

    def penalised(params: Float[Array, " params"], *guess: PyTree) -> Local:
        value, gradient, hessian, metric, *rest = objective(params, *guess)
        value, gradient = value + pull(params, ridge), gradient + ridge @ params
        return Local(value, gradient, hessian + ridge, metric + ridge, *rest)

    return penalised


def without_ridge(optimum: Optimum, ridge: Ridge) -> tuple[Optimum, dict[str, Array]]:
    """The optimum with its unpenalised value, and with the rank condition checked.

    A variance that shrinks under a tenfold ridge comes from the ridge and not from the data. For a
    share at its boundary it shrinks a little, and the share is marked. Where the data say nothing
    it shrinks tenfold. That fails the fit, unless it concerns only a minority of the shares, as in
    a cell where everyone enters whoever leads; the diagnostic `undetermined` marks those.
    """
    if ridge is None:
        return optimum, {}
    params, local = optimum.params, optimum.local
    variances = [xp.diagonal(linear.inverse(local.hessian + k * ridge)) for k in (0, 9)]
    reliance = variances[0] / variances[1]
    shares = xp.diagonal(ridge) > 0
    loose = reliance > xp.where(shares, 8.0, 1.5)
    converged, flat = optimum.status == Status.CONVERGED, optimum.status == Status.FLAT
    deficient = xp.any(loose & ~shares) | (2 * loose.sum() > shares.sum())
    marked = xp.where(deficient, loose, shares & (reliance > 1.05))
    failed = flat | (converged & deficient)
    status = xp.where(failed, xp.int32(Status.NOT_IDENTIFIED), optimum.status)
    local = local._replace(value=local.value - pull(params, ridge))
    suspects = xp.where(converged, marked, optimum.suspects)
    return optimum._replace(local=local, status=status, suspects=suspects), {"undetermined": loose}
