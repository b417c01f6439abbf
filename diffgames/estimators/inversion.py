"""What `profile_intervals` asks of an estimator: a criterion that can be tested at any point."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, runtime_checkable

from jaxtyping import Array, Bool

from diffgames.data import Markets
from diffgames.numerics import Local, Objective


class Testable(NamedTuple):
    """Half a test's criterion in the free parameters, and what its distribution depends on.

    A likelihood `reports` the "spread" of its score, unless the Hessian is to stand for that.
    Moments report their "rank".
    """

    objective: Objective
    reports: Callable[[Local], dict[str, Array]]
    exact: bool = True  # whether the Hessian is
    enough: Callable[[Array], Array | float] = lambda _: 2e-4  # a gain not worth a step, by value


@runtime_checkable
class Inverts(Protocol):
    def testable(self, markets: Markets, used: Bool[Array, " markets"] | None) -> Testable:
        """The criterion on the markets that a fit used."""
