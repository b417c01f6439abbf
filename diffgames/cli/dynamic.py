"""From the flags of `diffgames fit --game dynamic` to its states and its game."""

from typing import Any

import numpy as np
from jaxtyping import Float

import diffgames as dg
from diffgames.cli.flags import Flags
from diffgames.inputs import DataError


def game(panel: dg.Markets, payoff: Any, shock: Any, flags: Flags) -> dg.DynamicGame:
    """The game that the flags describe."""
    if "discount" not in flags.left:
        raise DataError("--game dynamic needs --discount, such as 0.95. Data cannot tell it.")
    bins = {name: int(x) if x.is_integer() else x for name, x in flags.values("bins").items()}
    moving = flags.listed("moving")
    options: dict[str, Any] = dict(bins=bins, values=_values(flags))
    if "transition" in flags.left:
        states = dg.States(panel, moving, _transition(flags.left.pop("transition")), **options)
    else:
        states = dg.States(panel, moving, **options, **flags.take("by_profile"))
    return dg.DynamicGame(payoff, states, shock=shock, **flags.take("discount", "entry", "scrap"))


def _values(flags: Flags) -> dict[str, Any]:
    pairs = (item.rpartition("=") for item in flags.listed("values"))
    try:
        return {name.strip(): [float(x) for x in own.split(":")] for name, _, own in pairs}
    except ValueError:
        raise DataError("Write --values as name=a:b:c, such as pop=1:2:3:4:5.") from None


def _transition(path: str) -> Float[np.ndarray, "profiles points points"]:
    """A row for each point, under a header. With fewer columns than rows, a block per profile."""
    from diffgames.tables import files  # pandas is slow to import

    table = files.read(path, set(), {})
    columns = [str(name) for name in table.frame.columns]
    # Columns before the square, such as one that names the row, are no part of it.
    size = next(k for k in range(len(columns), 0, -1) if len(table.frame) % k == 0)
    rows = np.column_stack([table.numbers(name) for name in columns[-size:]])
    if (rows == rows.round()).all() and (rows.sum(1) > 0).all():  # counts
        rows = rows / rows.sum(1, keepdims=True)
    return rows.reshape(-1, size, size)
