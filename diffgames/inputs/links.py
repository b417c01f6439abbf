"""Links between players, checked, and listed once in each direction in which they hold."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float, Int

from diffgames.inputs.errors import DataError

Ends = Int[np.ndarray, " links"]
Describe = Callable[[int], str]  # a link by its place, as "The link from a to b in row 3"


def refuse(wrong: Bool[np.ndarray, " links"], describe: Describe, problem: str) -> None:
    """Name the first link that is marked, if any is."""
    if wrong.any():
        more = f" ({wrong.sum() - 1:,} more do too)" * bool(wrong.sum() > 1)
        cause, _, remedy = problem.partition(". ")
        raise DataError(f"{describe(int(np.argmax(wrong)))} {cause}{more}. {remedy}")


def listed(
    ends: tuple[Ends, Ends],
    weights: Float[np.ndarray, " links"] | None,
    directed: bool,
    market: Int[np.ndarray, " players"],
    describe: Describe,
) -> tuple[Ends, Ends, Float[np.ndarray, " links"] | None]:
    """Who responds, in rising order; to whom; and with what weight."""
    (first, second), n = ends, len(market)
    refuse(first == second, describe, "joins a player to itself. Drop it.")
    refuse(
        market[first] != market[second],
        describe,
        "joins two markets. Drop it, or give both players one market.",
    )
    if weights is not None:
        wrong = ~(np.isfinite(weights) & (weights >= 0))
        refuse(wrong, describe, "has a weight that is missing or negative. Correct or drop it.")
    keys = first.astype(np.int64) * n + second
    keys = keys if directed else np.concatenate([keys, second.astype(np.int64) * n + first])
    if weights is None:
        keys.sort()
        keys = keys[np.diff(keys, prepend=-1) > 0]
    else:
        keys, places, same = np.unique(keys, return_index=True, return_inverse=True)
        given, weights = weights, weights[places % max(len(weights), 1)]
        refuse(
            (weights[same].reshape(2 - directed, -1) != given[None]).any(0),
            describe,
            "is listed again with another weight. Keep one"
            + ("." if directed else ", or pass directed=True if each way has its own."),
        )
    return (keys // n).astype(np.int32), (keys % n).astype(np.int32), weights
