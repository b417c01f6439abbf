"""What kind of likelihood a fit has, and the information criteria that follow from it.

The kind is read from the title, which every saved fit has.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax.numpy as jnp
from jaxtyping import Array, Float

if TYPE_CHECKING:
    from diffgames.results import Fit

MAXIMA = ("Maximum likelihood", "Efficient pseudo-likelihood")
# The two-step's is no likelihood of the game, and networks have no count of parameters.
LIKELIHOODS = (*MAXIMA, "Penalised maximum likelihood", "NPL", "Simulated likelihood")
NAMES = PLAIN, PSEUDO, OF_COUNTS, SIMULATED, CROSS_FITTED = (
    "Log-likelihood",
    "Log pseudo-likelihood",
    "Log-likelihood of the count",
    "Simulated log-likelihood",
    "Cross-fitted log-likelihood",
)


def is_maximum(fit: Fit) -> bool:
    """Whether the estimate maximises the game's own likelihood."""
    return fit.title.startswith(MAXIMA)


def is_of_counts(fit: Fit) -> bool:
    """Whether that likelihood is of the number who act, and not of who did."""
    return "of the count" in fit.title.partition(":")[0]


def is_pseudo(fit: Fit) -> bool:
    """Whether its likelihood takes beliefs as given. EPL ends at the game's own."""
    return "pseudo-likelihood" in fit.title.partition(":")[0] and not is_maximum(fit)


def name_of_likelihood(fit: Fit) -> str:
    """What `fit.log_likelihood` is. Values under different names cannot be compared."""
    if is_pseudo(fit):
        return PSEUDO
    if is_of_counts(fit):
        return OF_COUNTS
    if fit.title.startswith("Simulated"):
        return SIMULATED
    return CROSS_FITTED if fit.title.startswith("Cross-fitted") else PLAIN


def n_params(fit: Fit) -> Array | float:
    """The free parameters. A penalised distribution counts by its effective number; a transition,
    whose moves are not in the likelihood, does not count."""
    shown = sum(name not in (*fit.fixed, *fit.hidden) for name in fit.names)
    return shown + fit.diagnostics.get("law_degrees", 0.0)


def criterion(fit: Fit, bayesian: bool) -> Float[Array, "*batch"] | None:
    """Akaike's or Schwarz's criterion, or None without a likelihood."""
    if fit.log_likelihood is None or not fit.title.startswith(LIKELIHOODS):
        return None
    size = fit.diagnostics.get("occurrences", fit.n_markets) - fit.diagnostics.get("set_aside", 0)
    price = jnp.log(size) if bayesian else 2.0
    return jnp.where(fit.converged, price * n_params(fit) - 2 * fit.log_likelihood, jnp.nan)
