"""The compiled step of every search: a criterion's lowest point with some quantities held.

A stiff spring holds each. Wherever that leaves a quantity, no point with the same value is lower.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from diffgames.data import Markets
from diffgames.estimators.inversion import Inverts
from diffgames.estimators.unknowns import Unknowns
from diffgames.inference.functions import OfParams, single_value
from diffgames.inputs import DataError, as_names, quoted, require_known
from diffgames.numerics import Local, compiled, cores, objectives
from diffgames.numerics.compilation import blank_result
from diffgames.numerics.optimiser import descend
from diffgames.parameters import replaced

Names = str | Sequence[str] | Mapping[str, OfParams | str] | None

FADED = 1e-3  # the share of its ordinary information at which a parameter has run off
SETTLED = 0.03  # a gain in half the criterion that a descent may leave, as at a kink


class Quantities(eqx.Module):
    """What the sets are for. A parameter is a row of `picks`, so other names compile nothing."""

    picks: Float[np.ndarray, "names params"]
    branches: Int[np.ndarray, " names"]  # 0 for a parameter, or its place among `functions` from 1
    functions: tuple[OfParams, ...] = eqx.field(static=True)

    def expand(self, unknowns: Unknowns, place: Array, params: Array, order: int) -> list[Array]:
        """One quantity and so many orders of its derivatives in the free parameters."""

        def value(function: OfParams | None, params: Array) -> Array:
            params = jnp.where(unknowns.deviations & (params < 0), -params, params)
            if function is None:
                return jnp.asarray(self.picks)[place] @ params
            game = unknowns.game_at(params)
            return single_value(game.param_names(), function, jnp.asarray(game.param_vector()))

        def derivatives(function: OfParams | None) -> list[Array]:
            own = functools.partial(value, function)
            return [each(params) for each in (own, jax.grad(own), jax.hessian(own))[: order + 1]]

        each = [functools.partial(derivatives, function) for function in (None, *self.functions)]
        return jax.lax.switch(jnp.asarray(self.branches)[place], each)


def quantities_of(names: Names, unknowns: Unknowns) -> tuple[tuple[str, ...], Quantities]:
    """The labels and the quantities that the user asked for."""
    if callable(names):
        raise DataError("Give a function its label, as in {'ratio': lambda p: p['x'] / p['y']}.")
    listed = unknowns.names if names is None else as_names(names)
    asked = dict(names) if isinstance(names, Mapping) else {name: name for name in listed}
    if not asked or not unknowns.names:
        raise DataError("Name at least one free parameter, or a function of the parameters.")
    plain = [each for each in asked.values() if not callable(each)]
    require_known("parameter", plain, unknowns.game.param_names())
    if held := [name for name in plain if name in unknowns.fixed]:
        raise DataError(f"{quoted(held)} is fixed, so it has no interval. Leave it out.")
    is_function = np.array([callable(each) for each in asked.values()])
    picks = np.array([[1.0 * (each == name) for name in unknowns.names] for each in asked.values()])
    functions = tuple(each for each in asked.values() if callable(each))
    return tuple(asked), Quantities(picks, np.cumsum(is_function) * is_function, functions)


class Point(NamedTuple):
    """Where a descent ended. The `criterion` is infinite if it could not begin."""

    params: Float[np.ndarray, " params"]
    values: Float[np.ndarray, " names"]
    criterion: float
    settled: bool
    gradient: Float[np.ndarray, " params"]  # of half the criterion, as are the next two
    hessian: Float[np.ndarray, "params params"]
    metric: Float[np.ndarray, "params params"]
    reports: dict[str, Any]


Start = Point | Float[np.ndarray, " params"]  # a point need not be evaluated again


def by_criterion(point: Point) -> float:
    """A key that puts the best point first."""
    return point.criterion


class _Order(NamedTuple):
    """What a descent is asked for. `known` is the objective at its start, or NaN."""

    start: Float[np.ndarray, " params"]
    known: tuple[np.ndarray, ...]
    springs: Float[np.ndarray, "2 3"]
    steps: Int[np.ndarray, ""]


class Problem(eqx.Module):
    """A criterion on some markets, and the quantities whose sets are wanted."""

    owner: Inverts
    unknowns: Unknowns
    markets: Markets
    used: Bool[Array, " markets"] | None
    quantities: Quantities
    # An ordinary point, and the information that each parameter has at such points.
    ordinary: Float[np.ndarray, " params"] | None = None
    information: Float[np.ndarray, " params"] | None = None

    def around(self, ordinary: Float[np.ndarray, " params"]) -> "Problem":
        """The problem with an ordinary point, which lets it be evaluated."""
        return replaced(self, ordinary=ordinary, information=np.zeros_like(ordinary))

    def scaled_by(self, starts: Sequence[Point]) -> "Problem":
        """The problem, knowing from these starts what information is ordinary."""
        each = np.array([np.diag(point.metric) for point in starts])
        least = np.where(each > 1e-9 * np.nanmax(each, axis=0, initial=0.0), each, np.inf).min(0)
        return replaced(self, information=np.where(np.isfinite(least), least, 0.0))

    def at(self, params: Float[np.ndarray, " params"]) -> Point:
        """The point with these parameters, or the nearest within their bounds."""
        return self.lowest(params, {}, 1)

    def revived(self, point: Point, share: float = 0.5) -> Start:
        """A start, with the parameters that ran off brought this share of the way back.

        The log odds of a share at 0 or 1 has no slope, and so would stay there for good.
        """
        faded = np.diag(point.metric) < FADED * np.asarray(self.information)
        # A deviation near 0 has little information too, but `lowest` keeps its slope alive.
        faded &= ~self.unknowns.deviations | (np.abs(point.params) > self.ordinary)
        back = (1 - share) * point.params + share * np.asarray(self.ordinary)
        return np.where(faded, back, point.params) if faded.any() else point

    def lowest(self, start: Start, springs: Mapping[int, tuple[float, float]], steps: int) -> Point:
        """Descend, where `springs` gives a target and a slack for up to two quantities' places."""
        held = np.array([(place, *spring) for place, spring in springs.items()]).reshape(-1, 3)
        held = np.vstack([held, np.tile([0.0, 0.0, np.inf], (2 - len(held), 1))])
        params = start.params if isinstance(start, Point) else start
        # At 0 a standard deviation has no slope, and so would never leave.
        stuck = self.unknowns.deviations & (np.abs(params) < 0.05)
        params = np.where(stuck, 0.05, params)
        seen = start if isinstance(start, Point) and not stuck.any() else None
        order = _Order(params, _objective_at(seen, params), held, np.asarray(steps))
        found = jax.device_get(_lowest(self, order))
        usable = np.isfinite(found.criterion + found.values.sum())
        if seen is not None and np.array_equal(found.params, params):
            found = found._replace(reports=seen.reports)
        criterion = float(found.criterion) if usable else np.inf
        return found._replace(criterion=criterion, settled=bool(usable and found.settled))

    def threads(self, params: Float[np.ndarray, " params"]) -> int:
        """How many descents to run at once. Their results do not depend on that."""
        order = _Order(params, _objective_at(None, params), np.zeros((2, 3)), np.asarray(1))
        return cores.for_program(lambda: _lowest.lower(self, order))  # type: ignore[attr-defined]

    def slopes(self, params: np.ndarray) -> Float[np.ndarray, "names params"]:
        """The quantities' gradients."""
        return np.asarray(_expanded(self, params, 1)[1])

    def starts(self, number: int) -> Float[np.ndarray, "starts params"]:
        """The game's own starting points, and others with each sign of the effects of rivals."""
        found = np.asarray(_starts(self, number))
        return found[np.sort(np.unique(found, axis=0, return_index=True)[1])]  # bounds clip some


def _objective_at(point: Point | None, like: np.ndarray) -> tuple[np.ndarray, ...]:
    """The first four fields of its `Local`."""
    if point is None or not np.isfinite(point.criterion):
        return np.array(np.nan, like.dtype), like, np.diag(like), np.diag(like)
    return np.array(point.criterion / 2, like.dtype), point.gradient, point.hessian, point.metric


@compiled
def _starts(problem: Problem, number: int) -> Array:
    return problem.unknowns.starts(problem.markets, number)


@compiled
def _expanded(problem: Problem, params: Array, order: int) -> list[Array]:
    expand: Callable[[Array], list[Array]] = functools.partial(
        problem.quantities.expand, problem.unknowns, params=params, order=order
    )
    return jax.lax.map(expand, jnp.arange(len(problem.quantities.picks)))


@compiled
def _lowest(problem: Problem, order: PyTree) -> Point:
    unknowns, test = problem.unknowns, problem.owner.testable(problem.markets, problem.used)
    start, known, springs, steps = order
    work = jax.jit(test.objective)  # so that it is traced once

    def recalled(params: Array) -> Local:
        blank = blank_result(work, params)
        parts = (each.astype(params.dtype) for each in known)
        return Local._make([*parts, *blank[4:]])

    def objective(params: Array, guess: PyTree) -> Local:
        def pull(spring: Array) -> tuple[Array, ...]:
            place, target, slack = spring
            value, slope, bend = problem.quantities.expand(unknowns, place.astype(int), params, 2)
            miss, slope = (value - target) / slack, slope / slack
            stiffness = jnp.outer(slope, slope)
            return miss**2 / 2, miss * slope, stiffness + miss * bend / slack, stiffness

        def if_any(spring: Array) -> tuple[Array, ...]:
            none = tuple(jnp.zeros_like(each) for each in own[:4])
            return jax.lax.cond(jnp.isfinite(spring[2]), pull, lambda _: none, spring)

        is_known = jnp.isfinite(known[0]) & jnp.all(params == start)
        own = jax.lax.cond(is_known, recalled, work, params)
        own = own if test.exact else objectives.with_secants(own, params, guess)
        added = zip(own[:4], jax.lax.map(if_any, springs), strict=True)
        value, gradient, hessian, metric = (part + more.sum(0) for part, more in added)
        # Steps are measured by the information, and would be boundless where that has faded.
        floor = jnp.diag(
            jnp.maximum(FADED / 10 * jnp.asarray(problem.information) - own.metric.diagonal(), 0.0)
        )
        return Local(value, gradient, hessian + floor, metric + floor, own, own.guess)

    guess = None if test.exact else objectives.no_secants(start)
    params, local, gain = descend(objective, start, steps, unknowns.box, test.enough, guess)
    own, (values,) = local.aux, _expanded(problem, params, 0)
    criterion, settled = (
        jnp.where(jnp.isfinite(gain), 2 * own.value, jnp.inf),
        gain < SETTLED + 3 * test.enough(own.value),
    )
    return Point._make([params, values, criterion, settled, *own[1:4], test.reports(own)])
