"""`{player}` in a formula, where it picks each player's own column."""

import re
from collections.abc import Sequence

from diffgames.inputs import DataError, shortened
from diffgames.tables.formulas import terms
from diffgames.tables.formulas.factors import PLACEHOLDER, QUOTED, STRING, TEMPLATED


def untemplate(side: str) -> tuple[str, dict[str, str]]:
    """The side with the placeholder dropped from its columns, and each new name's template."""
    if PLACEHOLDER not in side:
        return side, {}
    templates: dict[str, str] = {}
    plain = terms.variables(side)

    def rename(match: re.Match[str]) -> str:
        template = match[0].strip("`")
        if PLACEHOLDER not in template:
            return match[0]
        if match[0][0] in "'\"":
            raise DataError(
                f"On the right of a formula, {PLACEHOLDER} is part of a column's name, and "
                f"{match[0]} is text. Compute that term as a column for each player."
            )
        name = re.sub(r"^\{player\}[_. -]?|[_. -]?\{player\}", "", template) or "player"
        if name in plain or templates.setdefault(name, template) != template:
            raise DataError(
                f"{template!r} and another column would both give the term {name!r}. "
                "Rename one of them."
            )
        return name if name.isidentifier() else f"`{name}`"

    return re.sub(f"{STRING}|{QUOTED}|{TEMPLATED}", rename, side), templates


def require_plain_names(expression: str, players: Sequence[str]) -> None:
    """Refuse a player whose name would not read as part of one name, were it written out here.

    We never write it out. But new data may lack the actions, and it would pass for such a column.
    """
    for piece in re.findall(f"{STRING}|{QUOTED}|{TEMPLATED}", expression):
        if PLACEHOLDER in piece and piece[0] not in "'\"":
            pattern = r"[^`]*" if piece[0] == "`" else r"[\w.]*"
            if odd := [name for name in players if not re.fullmatch(pattern, name)]:
                raise DataError(
                    f"The player {shortened(odd[0])!r} cannot be part of the name {piece!r}. "
                    "Rename it, or if it has spaces or signs, put that name in `backticks`."
                )
