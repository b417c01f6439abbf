"""The check that sums on a grid gave the estimate that a finer grid would."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from diffgames.games import Note
from diffgames.parameters import free_places
from diffgames.results import Fit

MOST_SHIFT = 0.15  # standard errors

NOTES = (
    Note("A finer grid for the smoothers moves an estimate by {binning_error} standard errors"),
    Note(
        "The smoothers' grid is too coarse for these bandwidths, as happens with outliers, heavy "
        "tails or little smoothing, so the estimates and their errors are in doubt. Pass "
        "binning=False, whose time grows with the square of the number of markets.",
        when="coarse_binning",
        warns=True,
    ),
)


def checked(fit: Fit, finer: Float[Array, " params"]) -> Fit:
    """The fit, with how far it is from the estimates on the finer grid."""
    free = free_places(fit)
    shift = jax.lax.stop_gradient(jnp.abs(finer - fit.estimates)[free] / fit.std_errors[free]).max()
    found = {"binning_error": shift, "coarse_binning": shift > MOST_SHIFT}
    return dataclasses.replace(fit, diagnostics=fit.diagnostics | found, notes=fit.notes + NOTES)
