"""The usual entry game, restated without its terms' names and with room for more terms.

Each coefficient gets a column of its own, and spare columns of zeros fill the next of a few
widths. So many changes to a formula compile nothing.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Array, Bool

from diffgames.data import Markets
from diffgames.estimators.indices import MOST_INDICES
from diffgames.estimators.shapes import Reshaped
from diffgames.parameters import recast, replaced
from diffgames.payoffs.linear import LinearPayoff, loadings
from diffgames.payoffs.places import frozen
from diffgames.results import Fit

if TYPE_CHECKING:
    from diffgames.estimators.likelihood.maximum import MaximumLikelihood

NARROWEST, STEP = 12, 8  # the widths; a Hessian's cost grows with their square
MOST_VALUES = 2_000_000  # in the columns; past this, spare ones cost more than they save


class Roomy(LinearPayoff, plain=True):
    """A payoff with a shared coefficient on each column. It never reaches the user."""

    spare: Bool[Array, " params"]

    def padding(self) -> Bool[Array, " params"]:
        return self.spare


def _reads_terms_only_in_sums(game: Any) -> bool:
    static = game.has_linear_replies() and game.acts_independently() and not game.is_dynamic
    return static and not (game.payoff.rivals_by or game.payoff.centring or game.payoff.unnamed)


def with_spare_terms(estimator: MaximumLikelihood, markets: Markets) -> Reshaped:
    """The same likelihood in that form, if it has one."""
    game, same = estimator.game, Reshaped(estimator, markets)
    few = markets.n_actions == 2 and markets.n_players <= MOST_INDICES
    if not (few and _reads_terms_only_in_sums(game) and markets.terms):
        return same
    terms, owners = loadings(game.payoff)
    width = NARROWEST + STEP * max(0, -(-(terms.shape[1] - NARROWEST) // STEP))
    if not terms.size or width * markets.actions.size > MOST_VALUES:
        return same
    covariates = np.asarray(markets.covariates)
    columns = np.zeros((*markets.actions.shape, width), covariates.dtype)
    for i in range(markets.n_players):
        columns[:, i, np.flatnonzero(owners[i])] = covariates[:, i, terms[i, owners[i]]]

    payoff, places = _roomy(game.payoff, width)
    uses = ((True,) * width,) * markets.n_players
    wide = markets._replace(
        covariates=columns, terms=payoff.terms, uses=uses, common=(), columns={}
    )
    renamed = {name: payoff.names[k] for name, k in zip(game.payoff.names, places, strict=True)}
    given = {
        option: {renamed[name]: value for name, value in getattr(estimator, option).items()}
        for option in ("start", "fixed")
    }
    working = replaced(estimator, game=replaced(game, payoff=payoff), **given)
    return Reshaped(working, wide, lambda fit: _restored(fit, estimator, places))


def _roomy(payoff: LinearPayoff, width: int) -> tuple[Roomy, np.ndarray]:
    """The payoff on `width` columns, and the place in it of each of the original's parameters."""
    rival_places = np.array(payoff.rival_places, int)
    rivals = np.setdiff1d(rival_places, -1)
    own = np.setdiff1d(np.arange(len(payoff.names)), rivals)
    places = np.empty(len(payoff.names), int)
    places[own], places[rivals] = np.arange(len(own)), width + np.arange(len(rivals))
    terms = tuple(f"<{k}>" for k in range(width))
    coefficients = np.zeros(width + len(rivals), payoff.coefficients.dtype)
    coefficients[places] = payoff.coefficients
    roomy = recast(
        payoff,
        Roomy,
        coefficients=coefficients,
        spare=~np.isin(np.arange(len(coefficients)), places),
        names=(*terms, *(payoff.names[k] for k in rivals)),
        terms=terms,
        term_places=((tuple(range(width)),),) * len(payoff.players),
        rival_places=frozen(np.where(rival_places < 0, -1, places[rival_places])),
    )
    return roomy, places


def _restored(fit: Fit, estimator: MaximumLikelihood, places: np.ndarray) -> Fit:
    """The fit in the user's own parameters."""
    each = ("estimates", "influence", "suspects")
    found = {name: np.take(np.asarray(getattr(fit, name)), places, axis=-1) for name in each}
    for name in ("covariance", "inverse_hessian"):
        found[name] = np.asarray(getattr(fit, name))[np.ix_(places, places)]
    names = estimator.game.param_names()
    payoff = replaced(estimator.game.payoff, coefficients=found["estimates"])
    fixed = tuple(name for name in names if name in estimator.fixed)
    return replaced(fit, **found, names=names, fixed=fixed, game=replaced(fit.game, payoff=payoff))
