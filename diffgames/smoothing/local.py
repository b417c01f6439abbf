"""Local constant, linear and logit fits, with their derivatives."""

import dataclasses
import math
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from diffgames.numerics import linear
from diffgames.smoothing import bandwidths as rules
from diffgames.smoothing.bandwidths import Mass, PerVariable, Rows
from diffgames.smoothing.kernels import GAUSSIAN, Kernel
from diffgames.smoothing.sums import Grid, Points, Sums, Values, exact

NODES = {1: 128, 2: 40, 3: 20}  # per variable; with more variables a grid saves nothing
GRID_REACH = 5.0  # standard deviations; rows beyond it are weighted as if they were there
# A local line is drawn towards the global one as strongly as by this many observations. That
# settles isolated points, collinear variables and separation, and fades as neighbours grow.
PRIOR_ROWS = 0.5
SCORING_STEPS = 3


class Curve(NamedTuple):
    """Fitted values, and their derivatives in each variable."""

    value: Float[Array, "points columns"]
    slope: Float[Array, "points columns variables"]


class Smoother(eqx.Module):
    """Rows of data with a mass, a product kernel and a bandwidth for each variable.

    Every fit is made at the rows themselves, unless `at` gives other points. `leave_out` drops
    each row, with all its mass, from its own fit. With `nodes`, the sums are taken on a grid,
    except for so many `outermost` rows and points.

    >>> x = jnp.linspace(0, 1, 50)[:, None]
    >>> line = Smoother(x, jnp.ones(50), jnp.array([0.1])).linear(3 * x)
    >>> round(float(line.slope[7, 0, 0]), 4)
    3.0
    """

    data: Rows
    mass: Mass
    bandwidths: PerVariable
    kernel: Kernel = eqx.field(static=True, default=GAUSSIAN)
    nodes: int | None = eqx.field(static=True, default=None)
    outermost: int = eqx.field(static=True, default=0)

    @classmethod
    def by_rule(
        cls,
        data: Rows,
        mass: Mass,
        size: ArrayLike,
        factor: ArrayLike = 1.0,
        continuous: ArrayLike | None = None,
    ) -> Self:
        """A Gaussian smoother for local lines and logits on `size` effective rows."""
        if continuous is None:
            continuous = jnp.sum(~rules.levels(data, mass).discrete)
        width = factor * rules.local_line_rule(size, continuous)
        deviation = rules.mean_and_deviation(data, mass)[1]
        return cls(data, mass, width * deviation, nodes=NODES.get(data.shape[1]))

    def with_mass(self, mass: Mass) -> Self:
        """The same smoother, bandwidths included, with other masses."""
        return dataclasses.replace(self, mass=mass)

    def narrowed(self, factor: ArrayLike) -> Self:
        """The same smoother, with the first variable's bandwidth multiplied by this."""
        return dataclasses.replace(self, bandwidths=self.bandwidths.at[..., 0].multiply(factor))

    def finer(self) -> Self:
        """The same smoother, with twice the nodes and with exact sums for the outermost rows.

        More nodes alone would not show what is lost by moving rows in to `GRID_REACH`.
        """
        rows = self.data.shape[-2]
        outermost = min(rows, 2 * math.isqrt(rows))
        return dataclasses.replace(self, nodes=self.nodes and 2 * self.nodes, outermost=outermost)

    def unbinned(self) -> Self:
        """The same smoother, with exact sums."""
        return dataclasses.replace(self, nodes=None)

    def sums(
        self,
        values: Values,
        at: Points | None = None,
        *,
        leave_out: bool = False,
        along: int | None = None,
    ) -> Sums:
        """The sum of mass times kernel times values, or its derivative `along` one variable."""
        data, weighted = self._scaled(self.data), self.mass[:, None] * values
        points = data if at is None else self._scaled(at)
        if self.nodes is None:
            total, own = exact(points, data, weighted, self.kernel, along), jnp.ones(len(data))
        elif self.outermost:
            grid, rows = self._grid(self.nodes), self._farthest(data, self.mass > 0)
            far = rows if at is None else self._farthest(points)
            total = grid.sums(points, data, weighted.at[rows].set(0.0), self.kernel, along)
            total += exact(points, data[rows], weighted[rows], self.kernel, along)
            total = total.at[far].set(exact(points[far], data, weighted, self.kernel, along))
            own = grid.own_weights(data, self.kernel).at[rows].set(1.0)
        else:
            grid = self._grid(self.nodes)
            total = grid.sums(points, data, weighted, self.kernel, along)
            own = grid.own_weights(data, self.kernel)
        if along is not None:
            return total / self.bandwidths[along]
        return total - own[:, None] * weighted if leave_out else total

    def constant(
        self,
        values: Values,
        at: Points | None = None,
        *,
        leave_out: bool = False,
        along: tuple[int, ...] = (),
    ) -> Curve:
        """Nadaraya and Watson's local mean, with derivatives `along` these variables only.

        A point with no neighbour gets the overall mean.
        """
        padded = jnp.pad(values, ((0, 0), (1, 0)), constant_values=1.0)
        total = self.sums(padded, at, leave_out=leave_out)
        alone = jnp.abs(total[:, :1]) < jnp.finfo(total.dtype).eps ** 0.75

        def ratio(total: Sums) -> Sums:
            overall = (self.mass @ values / self.mass.sum())[None]
            return jnp.where(alone, overall, total[:, 1:] / jnp.where(alone, 1.0, total[:, :1]))

        value = ratio(total)
        slopes = [jax.jvp(ratio, (total,), (self.sums(padded, at, along=k),))[1] for k in along]
        return Curve(value, jnp.stack(slopes, -1) if slopes else jnp.zeros((*value.shape, 0)))

    @eqx.filter_jit  # an estimator calls these often, and this traces each shape once
    def linear(self, values: Values, at: Points | None = None, *, leave_out: bool = False) -> Curve:
        """The local least-squares line."""
        design = self._design(self.data)
        weighted = self.mass[:, None] * design
        ridge = jnp.finfo(design.dtype).eps ** 0.6 * self.mass.sum() * jnp.eye(design.shape[1])
        overall = linear.inverse(weighted.T @ design + ridge) @ (weighted.T @ values)
        rest = (values - design @ overall)[:, None]
        local = self._lines(jnp.ones((len(design), 1)), rest, PRIOR_ROWS, at, leave_out)
        return self._curve(overall, local[:, :, 0], at)

    @eqx.filter_jit
    def logit(
        self,
        outcomes: Values,
        at: Points | None = None,
        *,
        leave_out: bool = False,
        steps: int = SCORING_STEPS,
    ) -> Curve:
        """The probability of each 0/1 column, with log odds that are locally linear.

        It takes `steps` of local scoring (Hastie and Tibshirani) from the global logit. Each is
        one weighted local line, so no index is ever computed for a pair of rows.
        """
        design = self._design(self.data)
        overall = jax.vmap(global_logit, (None, 1, None), 1)(design, outcomes, self.mass)
        first = design @ overall

        def score(shift: Values, at: Points | None) -> Float[Array, "terms points columns"]:
            fitted = jax.nn.sigmoid(first + shift)
            information = fitted * (1 - fitted)
            response = information * shift + outcomes - fitted
            return self._lines(information, response[..., None], PRIOR_ROWS, at, leave_out)[..., 0]

        blank = jnp.zeros((design.shape[1], *first.shape))
        rounds = steps if at is None else steps - 1
        local = jax.lax.fori_loop(0, rounds, lambda _, lines: score(lines[0], None), blank)
        odds = self._curve(overall, local if at is None else score(local[0], at), at)
        fitted = jax.nn.sigmoid(odds.value)
        return Curve(fitted, (fitted * (1 - fitted))[..., None] * odds.slope)

    def conditional_density(self, variable: int) -> Float[Array, " rows"]:
        """At each row, the density of one variable given the others."""
        ones = jnp.ones((len(self.data), 1))
        others = np.delete(np.arange(self.data.shape[1]), variable)
        given = dataclasses.replace(
            self, data=self.data[:, others], bandwidths=self.bandwidths[others]
        )
        joint = self.sums(ones)[:, 0]
        marginal = given.sums(ones)[:, 0] if len(others) else self.mass.sum()
        # A row of mass 0 may have no neighbour.
        joint, marginal = (jnp.where(self.mass > 0, each, 1.0) for each in (joint, marginal))
        return joint / (marginal * self.kernel.area * self.bandwidths[variable])

    def cross_validated(self, values: Values, candidates: Float[Array, "tries variables"]) -> Self:
        """The smoother whose local means best predict each row from the others."""

        def loss(bandwidths: PerVariable) -> Float[Array, ""]:
            tried = dataclasses.replace(jax.lax.stop_gradient(self), bandwidths=bandwidths)
            errors = values - tried.constant(values, leave_out=True).value
            return jnp.sum(self.mass @ errors**2)

        best = jnp.argmin(jax.lax.map(loss, jax.lax.stop_gradient(candidates)))
        return dataclasses.replace(self, bandwidths=candidates[best])

    def _scaled(self, points: Points) -> Points:
        # Any centre gives the same fit. This one does not move with the mass.
        centre = jax.lax.stop_gradient(self.mass @ self.data / self.mass.sum())
        return (points - centre[None]) / self.bandwidths[None]

    def _design(self, points: Points) -> Float[Array, "points terms"]:
        return jnp.pad(self._scaled(points), ((0, 0), (1, 0)), constant_values=1.0)

    def _farthest(self, points: Points, counted: ArrayLike = True) -> Int[Array, " outermost"]:
        """Which scaled points are most standard deviations from the mean, in any one variable."""
        deviation = rules.mean_and_deviation(self._scaled(self.data), self.mass)[1]
        distance = jnp.abs(points / deviation[None]).max(1)
        return jnp.argsort(-distance * counted)[: self.outermost]

    def _grid(self, nodes: int) -> Grid:
        data = self._scaled(self.data)
        present = (self.mass > 0).astype(data.dtype)
        mean, deviation = rules.mean_and_deviation(data, present)
        lower, upper = rules.extremes(data, present)
        lower = jnp.maximum(lower, mean - GRID_REACH * deviation)
        upper = jnp.minimum(upper, mean + GRID_REACH * deviation)
        return Grid(lower, jnp.where(upper > lower, upper - lower, 1.0) / (nodes - 1), nodes)

    def _curve(
        self,
        overall: Float[Array, "terms columns"],
        local: Float[Array, "terms points columns"],
        at: Points | None,
    ) -> Curve:
        value = self._design(self.data if at is None else at) @ overall + local[0]
        slope = jnp.moveaxis(overall[1:, None] + local[1:], 0, -1)
        return Curve(value, slope / self.bandwidths[None, None])

    def _lines(
        self,
        weights: Float[Array, "rows fits"],
        responses: Float[Array, "rows fits columns"],
        ridge: float,
        at: Points | None,
        leave_out: bool,
    ) -> Float[Array, "terms points fits columns"]:
        """Each point's level and slopes, given responses that are already times their weights."""
        design = self._design(self.data)
        (n, terms), (_, fits, columns) = design.shape, responses.shape
        left, right = np.triu_indices(terms)
        squares = (design[:, left] * design[:, right])[:, :, None] * weights[:, None]
        products = design[:, :, None, None] * responses[:, None]
        stacked = jnp.concatenate([squares.reshape(n, -1), products.reshape(n, -1)], axis=1)
        total = self.sums(stacked, at, leave_out=leave_out and at is None).T
        place = np.zeros((terms, terms), int)
        place[left, right] = place[right, left] = np.arange(len(left))
        gram = total[: len(left) * fits].reshape(len(left), fits, -1)[place]
        cross = total[len(left) * fits :].reshape(terms, fits, columns, -1).swapaxes(1, 2)
        # Sums about one origin need only a matrix product. Now move the origin to each point.
        origin = (design if at is None else self._design(at)).T.at[0].set(0.0)
        gram = gram - origin[None, :, None] * gram[:, :1]
        system = jnp.concatenate([gram, cross], axis=1)
        system = system - origin[:, None, None] * system[:1]
        system = system + ridge * np.eye(terms, terms + columns)[:, :, None, None]
        return linear.eliminate(system).transpose(0, 3, 2, 1)


def global_logit(
    design: Float[Array, "rows terms"], outcome: Float[Array, " rows"], mass: Mass
) -> Float[Array, " terms"]:
    """A few Newton steps of a logit whose first term is constant: a start that later steps mend."""

    def step(_: Array, coefficients: Array) -> Array:
        fitted = jax.nn.sigmoid(design @ coefficients)
        gram = (design.T * (mass * fitted * (1 - fitted))[None]) @ design
        score = (mass * (outcome - fitted)) @ design - ridge * coefficients
        system = jnp.concatenate([gram + jnp.diag(ridge), score[:, None]], axis=1)
        return coefficients + linear.eliminate(system)[:, 0]

    ridge = jnp.full(design.shape[1], 0.01).at[0].set(0.0)
    return jax.lax.fori_loop(0, 6, step, jnp.zeros(design.shape[1]))
