"""The linear system behind a Newton step on `x = function(x)`, in general and in a cheap case."""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from diffgames.numerics import krylov, linear

Vector = Float[Array, " unknowns"]
Map = Callable[[Vector], Vector]


class Dense(NamedTuple):
    """Any map, by its whole Jacobian."""

    jacobian: Float[Array, "unknowns unknowns"]

    @classmethod
    def at(cls, function: Map, point: Vector) -> tuple[Vector, Self]:
        """The map's value and its linearisation."""
        jacobian, value = jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True)(point)
        return value, cls(jacobian)

    def solve(self, vector: Vector, damping: Array | float = 0.0) -> tuple[Vector, Bool[Array, ""]]:
        """Solve `((1 + damping) I - J) x = vector`. The flag is false if that matrix is known to
        have an eigenvalue that is not positive, so that the step may head for an unstable point."""
        identity = jnp.eye(len(vector), dtype=self.jacobian.dtype)
        solution, sign = linear.solve((1 + damping) * identity - self.jacobian, vector)
        return solution, sign > 0

    def is_stable(self) -> Bool[Array, ""]:
        """Whether slow best replies return here: every eigenvalue of J has real part below 1."""
        # `eigvals` does not export for CUDA. The Cayley transform's powers vanish exactly then.
        identity = jnp.eye(len(self.jacobian), dtype=self.jacobian.dtype)
        cayley = linear.signed_inverse(2 * identity - self.jacobian)[0] @ self.jacobian
        power = jax.lax.fori_loop(0, 24, lambda _, matrix: matrix @ matrix, cayley)
        return jnp.abs(power).max() < 1


class Aggregative(NamedTuple):
    """A map whose every output depends only on the sum of the other inputs. A step costs O(N).

    Its vectors may have further axes, which hold separate problems.
    """

    slopes: Vector

    @classmethod
    def at(cls, function: Map, point: Vector) -> tuple[Vector, Self]:
        """The map's value and its linearisation, from a single directional derivative."""
        value, slopes = jax.jvp(function, (point,), (jnp.ones_like(point),))
        return value, cls(slopes / max(len(point) - 1, 1))

    def solve(self, vector: Vector, damping: Array | float = 0.0) -> tuple[Vector, Bool[Array, ""]]:
        """As `Dense.solve`."""
        slopes, shift = self.slopes, 1 + damping
        if len(vector) == 2:
            # Reversing the vector would give `other` too, but XLA's loops would not vectorise.
            determinant, other = shift**2 - slopes[0] * slopes[1], vector.sum(0) - vector
            return (shift * vector + slopes * other) * (1 / determinant), determinant > 0
        # Sherman and Morrison's formula, nudged off a zero of the diagonal, which is removable.
        tiny = jnp.finfo(slopes.dtype).eps ** 0.5
        diagonal = shift + slopes
        diagonal = diagonal + jnp.where(jnp.abs(diagonal) < tiny, 2 * tiny, 0.0)
        remainder = 1 - jnp.sum(slopes / diagonal, axis=0)
        scaled = vector * (1 / diagonal)
        total = jnp.sum(scaled, axis=0)
        negatives = jnp.sum(diagonal < 0, axis=0)
        positive = jnp.where(negatives == 0, remainder > 0, (negatives == 1) & (remainder < 0))
        return scaled + slopes / (diagonal * remainder) * total, positive

    def is_stable(self) -> Bool[Array, ""]:
        """As `Dense.is_stable`."""
        size = len(self.slopes)
        if size == 2:
            return self.slopes[0] * self.slopes[1] < 1
        return Dense(
            self.slopes[:, None] * (1 - jnp.eye(size, dtype=self.slopes.dtype))
        ).is_stable()


class Krylov(NamedTuple):
    """A large map, by products with its Jacobian alone. Its points may have any shape."""

    along: Map
    point: Vector

    @classmethod
    def at(cls, function: Map, point: Vector) -> tuple[Vector, Self]:
        """The map's value and its linearisation."""
        value, along = jax.linearize(function, point)
        return value, cls(along, point)

    def solve(self, vector: Vector, damping: Array | float = 0.0) -> tuple[Vector, Bool[Array, ""]]:
        """As `Dense.solve`. Products show no eigenvalue's sign, so the flag is always true."""
        return krylov.solve(lambda x: (1 + damping) * x - self.along(x), vector), jnp.bool_(True)

    def is_stable(self) -> Bool[Array, ""]:
        """As `Dense.is_stable`, by the outermost eigenvalues."""
        return Dense(krylov.compressed(self.along, self.point)).is_stable()


System = type[Dense] | type[Aggregative] | type[Krylov]
