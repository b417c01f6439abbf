"""Terms that are nearly collinear only because they lie far from 0, as a year and its square do."""

import numpy as np
from jaxtyping import Bool, Float

from diffgames.data import Markets
from diffgames.inputs import is_concrete

# A term's part that earlier ones do not explain, as a share of its size. Under the first, a Hessian
# in its coefficient loses its digits. Under the second, it may be the rounding of a 32-bit column.
FAINT, LOST = 1e-5, 6e-8

Marks = Bool[np.ndarray, " terms"]


def centring(
    markets: Markets, shared: Marks, generic: Marks, by_action: Marks
) -> Float[np.ndarray, "terms terms"] | None:
    """The matrix that takes from each such term what earlier ones explain, if there is any."""
    if not is_concrete(markets) or not np.isfinite(markets.covariates).all():
        return None
    uses = np.array(markets.uses, bool).reshape(markets.n_players, -1)
    present = np.asarray(markets.available) & (np.asarray(markets.occurrences) > 0)[:, None]
    matrix, covariates = np.eye(len(shared)), np.asarray(markets.covariates)
    for k in np.flatnonzero(~by_action):
        column = covariates[:, :, k][rows := present & uses[None, :, k]]
        # Only a term that varies little about its mean can pass both tests below.
        if not len(column) or not 0 < column.std() < 0.1 * np.abs(column.mean()):
            continue
        # Another coefficient must be able to take up the change, for all who have it, and in
        # each action.
        everywhere = np.all(uses >= uses[:, [k]], axis=0)
        alike = ~shared | (shared[k] & np.all(uses == uses[:, [k]], axis=0))
        earlier = np.flatnonzero((everywhere & alike & ~by_action & (generic[k] | ~generic))[:k])
        design = covariates[rows][:, earlier]
        sizes = np.maximum(np.linalg.norm(design, axis=0), 1e-300)
        slopes = np.linalg.lstsq(design / sizes, column, rcond=1e-12)[0] / sizes
        left = np.sqrt(np.mean((column - design @ slopes) ** 2))
        # A term that is collinear even when centred is the user's to mend.
        if LOST < left / np.abs(column.mean()) < FAINT < left / column.std():
            matrix[earlier, k] = -slopes
    return matrix if np.triu(matrix, 1).any() else None
