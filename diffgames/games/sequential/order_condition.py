"""The order condition of Yoon (2020, section 3): no more unknown shares than probabilities."""

from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Float

from diffgames.data import Markets
from diffgames.inputs import DataError, quoted, warn
from diffgames.sieves import Cells, Sieve

REMEDY = (
    "Use fewer orders, or an exclusion restriction: a term that moves payoffs but is not in "
    "order_by."
)


def check(markets: Markets, free: tuple[str, ...], sieves: Sequence[Sieve]) -> None:
    """Refuse markets that fail it as a whole, and warn of each cell of a sieve that fails it."""
    if (known := _probabilities(markets, np.arange(markets.n_markets), len(free))) < len(free):
        kinds = _kinds(markets, np.arange(markets.n_markets))
        raise DataError(
            f"The order condition fails: {len(kinds)} distinct market types give {known} "
            f"probabilities for {len(free)} parameters. {REMEDY}"
        )
    shares = [name for name in free if name.startswith(("order[", "selection."))]
    cells = {sieve.columns: sieve for sieve in sieves if isinstance(sieve, Cells)}
    for sieve in cells.values():
        values = np.stack([np.asarray(markets.rows().column(c)) for c in sieve.columns], axis=1)
        failing = []
        for name, cell in zip(sieve.names, sieve.cells, strict=True):
            rows = np.flatnonzero(np.isclose(values, np.array(cell)[None]).all(1))
            own = [each for each in shares if each.endswith(name)]
            own = [each for each in own if _sieve_of(each, sieves).columns == sieve.columns]
            if _probabilities(markets, rows, len(own)) < len(own):
                failing.append(name)
        if failing:
            warn(
                f"The order condition fails in {quoted(failing)} of {quoted(sieve.columns)}: there "
                f"are more shares than probabilities, so those shares are not identified, and "
                f"have no standard errors. {REMEDY}"
            )


def _sieve_of(share: str, sieves: Sequence[Sieve]) -> Sieve:
    """The orders' sieve comes first, and the selection rule's last."""
    return sieves[0] if share.startswith("order[") else sieves[-1]


def _kinds(markets: Markets, rows: np.ndarray) -> Float[np.ndarray, "kinds values"]:
    """The distinct markets among those rows that occur, beginning with who can act."""
    rows = rows[np.asarray(markets.weights)[rows] * np.asarray(markets.counts)[rows] > 0]
    parts = jax.tree.leaves((markets.available, markets.covariates, markets.columns))
    flat = [np.asarray(part).reshape(markets.n_markets, -1)[rows] for part in parts]
    return np.unique(np.column_stack(flat), axis=0)


def _probabilities(markets: Markets, rows: np.ndarray, enough: int) -> int:
    """How many free probabilities these rows show; it stops counting once there are `enough`."""
    for some in (rows[: 20 * enough], rows):
        present = _kinds(markets, some)[:, : markets.n_players].sum(1)
        if (count := int(np.sum(markets.n_actions**present - 1))) >= enough:
            break
    return count
