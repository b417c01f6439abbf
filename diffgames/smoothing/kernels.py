"""Kernels of one variable. A smoother multiplies one for each of its variables."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffgames.inputs import require_known

_POWERS = {"biweight": 2, "triweight": 3}


class Kernel(NamedTuple):
    """A symmetric kernel, scaled to 1 at 0, so that a sum of its weights counts neighbours.

    Its moments below `order` vanish, which takes a polynomial factor above order 2.

    >>> float(Kernel("triweight")(jnp.array(0.5)))
    0.421875
    """

    family: str = "gaussian"
    order: int = 2

    def __call__(self, distance: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        if self.family == "gaussian":
            weight = jnp.exp(-(distance**2) / 2)
        else:
            weight = jnp.maximum(1 - distance**2, 0.0) ** _POWERS[self.family]
        if self.order == 2:
            return weight
        return weight * sum(c * distance ** (2 * k) for k, c in enumerate(_polynomial(self)))

    def slope(self, distance: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """The kernel's derivative."""
        return jax.jvp(self.__call__, (distance,), (jnp.ones_like(distance),))[1]

    @property
    def area(self) -> float:
        """The integral, which turns a sum of weights into a density."""
        return sum(c * _moment(self.family, k) for k, c in enumerate(_polynomial(self)))

    @property
    def reach(self) -> float:
        """The bandwidth at which this family is as wide as a Gaussian of bandwidth 1."""
        return math.sqrt(_moment(self.family, 0) / _moment(self.family, 1))


KERNELS = {
    family + (str(order) if order > 2 else ""): Kernel(family, order)
    for family in ("gaussian", *_POWERS)
    for order in (2, 4, 6)
}
GAUSSIAN = KERNELS["gaussian"]


def named(name: str) -> Kernel:
    """The kernel of this name. A higher order follows the family, as in "gaussian6"."""
    require_known("kernel", [name], KERNELS)
    return KERNELS[name]


def _moment(family: str, half: int) -> float:
    """The integral of the second-order kernel times the power `2 * half`."""
    if family == "gaussian":
        return 2 ** (half + 0.5) * math.gamma(half + 0.5)
    power = _POWERS[family]
    return math.gamma(half + 0.5) * math.gamma(power + 1) / math.gamma(half + power + 1.5)


@functools.cache
def _polynomial(kernel: Kernel) -> tuple[float, ...]:
    """The coefficients on even powers that cancel the low moments."""
    size = range(kernel.order // 2)
    moments = np.array([[_moment(kernel.family, j + k) for j in size] for k in size])
    coefficients = np.linalg.inv(moments)[0]
    return tuple((coefficients / coefficients[0]).tolist())
