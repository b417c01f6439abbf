"""Moments that are a game's residuals times instruments, and their criterion."""

from __future__ import annotations

import abc
import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from diffgames.data import Market
from diffgames.estimators.indices import Indices, Rows
from diffgames.estimators.unknowns import Unknowns
from diffgames.numerics import Local, Objective, blocks
from diffgames.numerics.objectives import MomentFit, Moments, Params

if TYPE_CHECKING:
    from diffgames.games import AbstractGame

Residuals = Float[Array, "markets residuals"]

WORTHWHILE = 2.0  # the saving in derivatives that pays for solving each game twice


def instrumented(
    residuals: Residuals,
    instruments: Float[Array, "markets columns"],
    mass: Float[Array, " markets"],
) -> Moments:
    """Every residual times every instrument."""
    each = (residuals[:, :, None] * instruments[:, None]).reshape(len(mass), -1)
    return Moments(each, (residuals.T @ (mass[:, None] * instruments)).ravel())


class Summed(abc.ABC):
    """Moments as a function of the free parameters, whose criterion needs only their total."""

    @abc.abstractmethod
    def __call__(self, params: Params) -> Moments: ...

    @abc.abstractmethod
    def is_large(self) -> bool:
        """Whether `criterion` beats plain autodiff."""

    @abc.abstractmethod
    def criterion(self, weight: Float[Array, "moments moments"]) -> Objective:
        """`objectives.moment_criterion` under this weight, with the parameters in place of each
        market's own moments."""

    def completed(self, local: Local) -> Local:
        """A point of `criterion`, with the `aux` of a `moment_criterion`."""
        params, *rest = local.aux
        return local._replace(aux=MomentFit(self(params), *rest))


@dataclasses.dataclass(frozen=True)
class Projection(Summed):
    """Residuals times instruments. `covariance` is that of `Moments`."""

    unknowns: Unknowns
    residuals: Callable[[AbstractGame, Market], Residuals]
    rows: Market
    instruments: Float[Array, "markets columns"]
    mass: Float[Array, " markets"]
    covariance: Callable[[AbstractGame, Residuals], Array | None] = lambda *_: None

    def __call__(self, params: Params) -> Moments:
        residuals = self.residuals(game := self.unknowns.game_at(params), self.rows)
        found = instrumented(residuals, self.instruments, self.mass)
        return found._replace(covariance=self.covariance(game, residuals))

    def is_large(self) -> bool:
        many = len(self.mass) > blocks.BLOCK
        return many or Indices.of(self.unknowns).saving >= WORTHWHILE

    def criterion(self, weight: Float[Array, "moments moments"]) -> Objective:
        """By blocks, and by way of the indices."""
        indices = Indices.of(self.unknowns)
        rows = indices.prepared(self.rows)

        def objective(params: Params) -> Local:
            def on_block(block: tuple[Rows, Array], mass: Array) -> tuple[Any, None]:
                def pulled(game: AbstractGame, rows: Market) -> tuple[Array, tuple[Array, None]]:
                    each = self.residuals(game, rows).T
                    return jnp.sum(multipliers * each), (each, None)

                weighted = mass[:, None] * block[1]
                multipliers = (weighted @ pull.reshape(-1, weighted.shape[1]).T).T
                found = indices.expand(pulled, params, block[0])
                slopes = indices.chained(found.slopes, block[0])
                jacobian = jnp.einsum("nz,rnp->rzp", weighted, slopes).reshape(len(pull), -1)
                return (found.gradient, found.hessian, jacobian), None

            def totals(block: tuple[Rows, Array], mass: Array) -> tuple[Array, None]:
                residuals = indices.evaluate(self.residuals, params, block[0])
                return (residuals.T @ (mass[:, None] * block[1])).ravel(), None

            data = rows, self.instruments
            total, _ = blocks.sum_blocks(totals, data, self.mass)
            pull = weight @ total
            (gradient, bend, jacobian), _ = blocks.sum_blocks(on_block, data, self.mass)
            metric, aux = jacobian.T @ weight @ jacobian, (params, jacobian, weight)
            return Local(total @ pull / 2, gradient, metric + bend, metric, aux)

        return objective
