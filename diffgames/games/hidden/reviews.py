"""What a fitted mixture reports, and the checks that it must pass."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from diffgames.arrays import xp
from diffgames.data import Markets
from diffgames.data.units import Units
from diffgames.games import misfit, quadrature
from diffgames.games.dynamic import binning
from diffgames.games.hidden import outcomes
from diffgames.games.hidden.panels import Panel
from diffgames.games.hooks import Diagnostics
from diffgames.games.notes import Note
from diffgames.numerics import Status, blocks, driver, linear
from diffgames.parameters import replaced

if TYPE_CHECKING:
    from diffgames.games.hidden.game import Mixture
    from diffgames.results import Fit

RARE = 4.5  # how far below the likeliest a node's log weight may be, and count: 3 deviations
FEEDBACK = 4.0  # the greatest of many z statistics

NOTES = (
    Note("Mean shares of the types: {type_shares}", when="type_shares"),
    Note(
        "A further type does not raise the likelihood, so the data show only {types_found}. The "
        "others have a shift of 0 and no odds to estimate, and the rest of the fit is that of "
        "fewer types.",
        when="idle_types",
    ),
    Note(
        "Fewer types fit nearly as well, so where the types lie and their odds are weakly "
        "identified, and have no standard errors. The others' hold. dg.profile_intervals gives the "
        "values that the data allow.",
        when="faint_types",
    ),
    Note(
        "The data do not bound {unbounded} of the parameters, as when the first state tells the "
        "type for certain, or one type never acts. Those have no standard errors, and the others' "
        "hold.",
        when="unbounded",
    ),
    *quadrature.NOTES,
    Note(
        "Markets were set aside for having several equilibria in some period, but the terms follow "
        "last period's actions (z = {feedback_z}), so that picks markets by what was played. Name "
        "a rule with selection=.",
        when="feedback",
        fails=Status.SEVERAL_EQUILIBRIA,
    ),
    Note(
        "The game's probabilities are simulated at this estimate, which a mixture cannot check. "
        "Keep the effects of rivals negative, with bounds={name: (None, 0.0)}.",
        when="simulated_types",
        fails=Status.TOO_COARSE,
    ),
)


@driver.portable
def has_several(game: Mixture, markets: Markets) -> Bool[Array, " markets"]:
    """The rows of the markets that have several equilibria in any period, under any likely type."""
    each = driver.each(
        lambda x: driver.run(game.shifted(x).has_several, markets), game.types.values
    )
    return driver.run(_in_any, game, markets, each)


def _in_any(game: Mixture, markets: Markets, several: Bool[Array, "types markets"]) -> Array:
    units = Units.of(markets)
    if game.types.nodes is not None:
        logs = game.types.log_weights(game.odds_variables(markets.rows())[units.head])
        several &= logs > logs.max(0, keepdims=True) - RARE
    return units.totals(1 * several.any(0))[units.head] > 0


@driver.portable
def diagnose(game: Mixture, markets: Markets) -> Diagnostics:
    """The game's own diagnostics, each at its greatest over the types, and those of the types."""
    values = game.types.values
    if game.is_dynamic:  # whose diagnostics are of the data alone
        values = values[:1]
    elif game.types.nodes is not None:
        values = np.array([[-2.0], [0.0], [2.0]]) * game.types.shifts
    each = driver.each(lambda x: driver.run(game.shifted(x).diagnose_markets, markets), values)
    found = {name: x.max(0) for name, x in each.items()}
    for name, own in driver.run(_of_types, game, markets).items():
        found[name] = xp.maximum(found[name], own) if name in found else own
    return found


def _of_types(game: Mixture, markets: Markets) -> Diagnostics:
    if (types := game.types).nodes is not None:
        finer = replaced(game, types=replaced(types, nodes=2 * types.nodes + 1))
        return quadrature.check(game, finer, markets)
    panel, found = Panel.of(game, markets), {"types": jnp.int32(types.count)}
    mass = markets.mass * panel.units.is_first
    shares = jnp.exp(types.log_weights(panel.variables)) @ mass / mass.sum()
    return found | ({"type_shares": shares.round(4)} if types.variables else {})


def review(game: Mixture, markets: Markets, fit: Fit) -> Diagnostics:
    """The diagnostics that need the fit."""
    if not game.is_dynamic:
        return _of_static(game, markets, fit)
    panel, base = Panel.of(game, markets), game.seen.game
    assert panel.cells is not None
    found = misfit.review(
        markets,
        fit,
        panel.cells.pools,
        lambda x: outcomes.by_state(x, panel, panel.at_anchor(x)),
        panel.units,
    )
    if base.states.grid.value.lost is None:
        return found

    def gaps(vector: Array, gains: Array) -> Float[Array, " markets"]:
        own = game.seen.game.with_vector(vector)
        return binning.gaps(own.anchored(own.pools(markets.rows()), gains), markets)

    gains = panel.at_anchor(game)
    each = blocks.map_tasks(lambda x: gaps(*x), (game.seen.vectors, gains))
    total = panel.units.totals(jnp.sum(each.T * panel.posterior(game, gains), axis=1))
    return found | binning.verdict(base, total, markets, fit)


def _of_static(game: Mixture, markets: Markets, fit: Fit) -> Diagnostics:
    found: Diagnostics = {}
    if game.game.offers("uses_draws"):
        each = blocks.map_tasks(lambda x: game.shifted(x).uses_draws(markets), game.types.values)
        found["simulated_types"] = each.any()
    if markets.history is not None and "margin" in fit.diagnostics:
        z = _feedback(markets)
        found |= {"feedback_z": z, "feedback": (z > FEEDBACK) & (fit.diagnostics["set_aside"] > 0)}
    return found


def _feedback(markets: Markets) -> Float[Array, ""]:
    """The strongest sign that a last action predicts a term, given the last terms."""
    assert markets.history is not None and markets.previous is not None
    now, earlier = (x.reshape(len(x), -1) for x in (markets.covariates, markets.history.covariates))
    seen = ~jnp.isnan(earlier).any(1) & (markets.previous[:, 0] >= 0) & (markets.mass > 0)

    def kept(values: Array) -> Array:
        return jnp.where(seen[:, None], values, 0.0)

    design = kept(jnp.column_stack([jnp.ones(len(now)), earlier]))
    inverse = linear.generalised_inverse(design.T @ design)[0]
    changes, last = kept(now - earlier), kept(1.0 * markets.previous)
    terms, actions = (x - design @ (inverse @ (design.T @ x)) for x in (changes, last))
    moved = jnp.sum(terms**2, axis=0) > 1e-8 * jnp.sum(changes**2, axis=0)
    z = terms.T @ actions / jnp.sqrt((terms**2).T @ actions**2)
    return jnp.where(moved[:, None] & jnp.isfinite(z), jnp.abs(z), 0.0).max()
