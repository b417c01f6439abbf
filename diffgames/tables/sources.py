"""The columns behind terms such as squares and interactions, so that those can move together."""

import re

import equinox as eqx
from jaxtyping import Array, Float


class Sources(eqx.Module):
    """Every column that the formulas read. A category's values are its codes.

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

    def tied_to(self, term: str) -> tuple[str, list[str]] | None:
        """A column that this term shares with others, and those others.

        The levels of one category are not tied: each can be moved against the base.
        """

        def stem(name: str) -> str:
            return re.sub(r"\[[^]]*\]", "", name)

        for name, own in zip(self.names, self.terms, strict=True):
            distinct = str if name in self.numeric else stem
            others = [other for other in own if distinct(other) != distinct(term)]
            if term in own and others:
                return name, others
        return None

    def spreading(self, terms: tuple[str, ...]) -> tuple[str, ...]:
        """The columns that can be named as amounts, and that enter some term but their own."""
        return tuple(
            name
            for name, own in zip(self.names, self.terms, strict=True)
            if own != (name,) and (name in self.numeric or (name in own and name in terms))
        )
