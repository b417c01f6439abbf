"""What markets remember of their table, in types that need neither pandas nor formulaic."""

import re

import equinox as eqx
from jaxtyping import Array, Float

from diffgames.inputs import quoted, warn


class LoadedRecipe(str):
    """A recipe from a saved fit. It equals the original, but its formulas are not trusted."""


class Sources(eqx.Module):
    """Every column that the formulas read, so that terms such as squares can move with it.

    A category's values are its codes.

    Attributes:
        terms: For each column, the terms that depend on it.
        readers: For each column, which players' formulas read it.
        numeric: The columns that hold amounts, and so can move.
        common: The columns that are the same for all players who read them.
        blocks: As JSON, each formula's right side, its players and the kinds of its columns.
    """

    values: Float[Array, "markets players columns"]
    names: tuple[str, ...] = eqx.field(static=True)
    terms: tuple[tuple[str, ...], ...] = eqx.field(static=True)
    readers: tuple[tuple[bool, ...], ...] = eqx.field(static=True)
    numeric: tuple[str, ...] = eqx.field(static=True)
    common: tuple[str, ...] = eqx.field(static=True)
    blocks: str = eqx.field(static=True)

    def terms_of(self, column: str) -> tuple[str, ...]:
        """The terms that depend on a column."""
        return self.terms[self.names.index(column)]

    def warn_of_held(self, term: str) -> None:
        """Warn if a term is to move while others that are made of the same columns stay.

        The levels of one category are not tied: each can be moved against the base.
        """

        def stem(name: str) -> str:
            return re.sub(r"\[[^]]*\]", "", name)

        for name, own in zip(self.names, self.terms, strict=True):
            distinct = str if name in self.numeric else stem
            others = [other for other in own if distinct(other) != distinct(term)]
            if term in own and others:
                remedy = f"name the column {name!r}"
                if name not in self.numeric:
                    remedy = f"change {name!r} in the table and use from_table(table, like=fit)"
                return warn(
                    f"{term!r} moves on its own, with {quoted(others, 5)} held fixed. To move them "
                    f"together, {remedy}."
                )

    def spreading(self, terms: tuple[str, ...]) -> tuple[str, ...]:
        """The columns that can be named as amounts, and that enter some term but their own."""
        return tuple(
            name
            for name, own in zip(self.names, self.terms, strict=True)
            if own != (name,) and (name in self.numeric or (name in own and name in terms))
        )
