"""Moments that are a game's residuals times instruments, and their criterion."""

from __future__ import annotations

import abc
from collections.abc import Callable
from typing import TYPE_CHECKING, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from diffgames.data import Market
from diffgames.estimators.indices import Indices, Rows
from diffgames.estimators.unknowns import Unknowns
from diffgames.numerics import Local, Objective, blocks, driver, objectives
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


class Conditions(eqx.Module):
    """Moments as a function of the free parameters. A search needs only their total."""

    is_hopeful: ClassVar[bool] = False  # see `driver.run`; a user's function may keep a trace
    __getattribute__ = object.__getattribute__  # as in `Parametric`

    @abc.abstractmethod
    def __call__(self, params: Params) -> Moments: ...

    def total(self, params: Params) -> Float[Array, " moments"]:
        """Their weighted sum."""
        return self(params).total

    def criterion(self, weight: Float[Array, "moments moments"]) -> Objective:
        """`objectives.moment_criterion` under this weight, with the parameters in place of each
        market's own moments."""

        def summed(params: Params) -> Moments:
            return Moments(jnp.zeros((0, len(weight))), self.total(params))

        def objective(params: Params) -> Local:
            local = objectives.moment_criterion(summed, lambda _: weight)(params)
            return local._replace(aux=(params, *local.aux[1:]))

        return objective

    def completed(self, local: Local) -> Local:
        """A point of `criterion`, with the `aux` of a `moment_criterion`."""
        params, *rest = local.aux
        return local._replace(
            aux=MomentFit(driver.run(self, params, hopeful=self.is_hopeful), *rest)
        )


class Stated(Conditions):
    """Any function's. Where Python drives, it must come from `driver.as_tree`."""

    function: Callable[[Params], Moments]

    def __call__(self, params: Params) -> Moments:
        return self.function(params)


class Projection(Conditions):
    """Residuals times instruments. `covariance` is that of `Moments`."""

    unknowns: Unknowns
    residuals: Callable[[AbstractGame, Market], Residuals]
    rows: Market
    instruments: Float[Array, "markets columns"]
    mass: Float[Array, " markets"]
    covariance: Callable[[AbstractGame, Residuals], Array | None] | None = None
    is_hopeful: ClassVar[bool] = True

    def __call__(self, params: Params) -> Moments:
        residuals = self.residuals(game := self.unknowns.game_at(params), self.rows)
        found = instrumented(residuals, self.instruments, self.mass)
        return found._replace(covariance=self.covariance and self.covariance(game, residuals))

    def criterion(self, weight: Float[Array, "moments moments"]) -> Objective:
        """By blocks, and by way of the indices, where that beats plain autodiff."""
        indices = Indices.of(self.unknowns, self.rows)
        if len(self.mass) <= blocks.BLOCK and indices.saving < WORTHWHILE:
            return super().criterion(weight)
        rows = indices.prepared(self.rows)

        def objective(params: Params) -> Local:
            def on_block(block: tuple[Rows, Array], mass: Array) -> tuple[tuple[Array, ...], None]:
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
            total, _ = blocks.sum_blocks(totals, data, self.mass, indices.block)
            pull = weight @ total
            (gradient, bend, jacobian), _ = blocks.sum_blocks(
                on_block, data, self.mass, indices.block
            )
            metric, aux = jacobian.T @ weight @ jacobian, (params, jacobian, weight)
            return Local(total @ pull / 2, gradient, metric + bend, metric, aux)

        return objective
