"""From the flags of `diffgames fit --game dynamic` to its states and its game."""

from typing import Any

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
        states = dg.States(panel, moving, flags.left.pop("transition"), **options)
    else:
        states = dg.States(panel, moving, **options, **flags.take("by_profile"))
    return dg.DynamicGame(payoff, states, shock=shock, **flags.take("discount", "entry", "scrap"))


def _values(flags: Flags) -> dict[str, Any]:
    pairs = (item.rpartition("=") for item in flags.listed("values"))
    try:
        return {name.strip(): [float(x) for x in own.split(":")] for name, _, own in pairs}
    except ValueError:
        raise DataError("Write --values as name=a:b:c, such as pop=1:2:3:4:5.") from None
