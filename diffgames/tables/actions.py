"""Actions that have labels, and `{action}` in a formula, where it picks each one's own column."""

import re
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from diffgames.inputs import DataError, limits, quoted
from diffgames.tables import levels
from diffgames.tables.formulas import terms
from diffgames.tables.formulas.learned import Learned
from diffgames.tables.formulas.templates import untemplate
from diffgames.tables.table import Table

PLACEHOLDER = "{action}"
_TEMPLATE = re.compile(r"`[^`]*`|(?:[\w.]|\{player\}|\{action\})+")


def labels_of(given: object) -> list[str] | None:
    """`action_names` as texts."""
    if given is None:
        return None
    names = [] if isinstance(given, str) or not np.iterable(given) else [str(x) for x in given]
    if len(set(names)) < max(len(names), 2):
        raise DataError("action_names must list two labels or more, each once, with 'out' first.")
    limits.require_few_actions(len(names))
    return names


def numbered(table: Table, column: str, names: Sequence[str]) -> Float[np.ndarray, " rows"]:
    """Each row's place among the names, or NaN where its action is missing."""
    found = table.identifiers(column)
    places = np.array([*levels.places(found.categories.tolist(), names), np.nan])[found.codes]
    if np.any(unknown := places < 0):
        raise DataError(
            f"{column!r} is {found[row := int(np.argmax(unknown))]!r} in {table.row(row)}, and "
            f"action_names= lists only {quoted(names)}. Add it there, or correct the table."
        )
    return places


def templates_in(formulas: Sequence[str]) -> list[str]:
    """The names of columns that hold the placeholder."""
    found = (name.strip("`") for text in formulas for name in _TEMPLATE.findall(text))
    return list(dict.fromkeys(name for name in found if PLACEHOLDER in name))


def _filled(template: str, label: str) -> str:
    name = template.strip("`").replace(PLACEHOLDER, label)
    return name if name.replace("{player}", "p").isidentifier() else f"`{name}`"


def written_out(formula: str, names: Sequence[str] | None) -> str:
    """The formula with its right side once for each action but the first."""
    if PLACEHOLDER not in formula:
        return formula
    left, right = terms.split(formula)
    if names is None or PLACEHOLDER in left:
        raise DataError(
            f"{PLACEHOLDER} goes on the right of a formula, and needs the actions' labels, as in "
            "action_names=['out', 'low', 'high'] or range(10)."
        )

    def of(label: str) -> str:
        return _TEMPLATE.sub(lambda x: _filled(x[0], label) if PLACEHOLDER in x[0] else x[0], right)

    return f"{left} ~ {' + '.join(map(of, names[1:]))}"


def families(
    templates: Sequence[str], names: Sequence[str], found: Sequence[str], learned: list[Learned]
) -> dict[str, list[str]]:
    """Each term that varies by action, with the term that holds its value for each."""

    def column(template: str, label: str) -> str:
        return untemplate(_filled(template, label))[0].strip("`")

    firsts = {column(template, names[1]): template for template in templates}
    pattern = re.compile(rf"(?<![\w.])({'|'.join(map(re.escape, firsts))})(?![\w.])")
    for text in (x for own in learned for x in (*own.transforms, *own.levels, *own.statistics)):
        if pattern.search(text):
            raise DataError(
                f"{text!r} would be scaled or coded apart for each action, while they share a "
                "coefficient. Compute it as a column of numbers for each action."
            )

    def stem(match: re.Match[str]) -> str:
        bare = re.sub(r"^\{action\}[_. -]?|[_. -]?\{action\}", "", firsts[match[0]])
        return column(bare or "action", "")

    def of(term: str, label: str) -> str:
        return pattern.sub(lambda match: column(firsts[match[0]], label), term)

    own = filter(pattern.search, found)
    return {pattern.sub(stem, term): [of(term, label) for label in names[1:]] for term in own}
