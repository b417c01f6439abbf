"""The check that sums on a grid gave the estimate that a finer grid would."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from diffgames.games import Note
from diffgames.numerics import Status
from diffgames.parameters import free_places
from diffgames.results import Fit

MOST_SHIFT = 0.15  # standard errors
MOST_EXACT = 50_000  # markets, past which a fit does not turn to exact sums by itself

NOTES = (
    Note("A finer grid for the smoothers moves an estimate by {binning_error} standard errors"),
    Note(
        "The smoothers' grid is too coarse for these bandwidths, as happens with outliers, heavy "
        "tails or little smoothing: a finer one moves an estimate by {binning_error} standard "
        "errors. Pass binning=False, whose time grows with the square of the number of markets. "
        f"Left unset, a fit outside jit and vmap does so itself, up to {MOST_EXACT:,} markets.",
        when="coarse_binning",
        fails=Status.TOO_COARSE,
    ),
)


def checked(fit: Fit, finer: Float[Array, " params"]) -> Fit:
    """The fit, with how far it is from the estimates on the finer grid."""
    free = free_places(fit)
    shifts = jnp.abs(finer - fit.estimates)[free] / fit.std_errors[free]
    shift = jnp.nanmax(jax.lax.stop_gradient(shifts))  # what is withheld does not count
    found = {"binning_error": shift, "coarse_binning": shift > MOST_SHIFT}
    return dataclasses.replace(fit, diagnostics=fit.diagnostics | found, notes=fit.notes + NOTES)
