"""The grammar of a formula's side, which multiplies out into terms.

sum     = [signs] product {signs product}
product = inter {("*" | "/" | "%in%") inter}
inter   = power {":" power}
power   = atom [("**" | "^") whole number]
atom    = column | `column` | number | function(...) | {expression} | "(" sum ")"
"""

import functools
import itertools
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from diffgames.inputs import DataError, first_line, limits, shortened
from diffgames.tables.formulas import factors
from diffgames.tables.formulas.factors import QUOTED, STRING, TEMPLATED, Factor

Term = tuple[Factor, ...]
ONE = Factor("1", is_number=True)

_TOKEN = re.compile(rf"\s*({QUOTED}|{TEMPLATED}|[\w.]+|\*\*|%in%|\S)")
_PIECE = re.compile(rf"{STRING}|{QUOTED}|.", re.DOTALL)
_PRODUCTS = 100 * limits.TERMS  # far more than it takes to multiply out any formula that fits


class Side(NamedTuple):
    """A side's terms, lowest order first, and a message for each part that gives no term."""

    terms: tuple[Term, ...]
    vanished: tuple[str, ...]

    def factors(self) -> list[Factor]:
        """Each column and expression once."""
        return list(dict.fromkeys(each for term in self.terms for each in term if each.tree))


def split(formula: str) -> tuple[str, str]:
    """The two sides of `action ~ terms`."""
    text = formula if isinstance(formula, str) else ""
    _require_short(text)
    tildes = (piece.start() for piece, depth in _pieces(text, 0) if piece[0] == "~" and not depth)
    at = next(tildes, text.find("~"))
    left, right = text[:at].strip(), text[at + 1 :].strip()
    if at < 0 or not (left and right):
        raise DataError(
            f"The formula {shortened(formula)!r} needs an action on the left of '~' and terms on "
            "the right, as in 'WalMart ~ population + urban'. For no terms, write 'WalMart ~ 1'."
        )
    return left, right


@functools.lru_cache(maxsize=4 * limits.PLAYERS)
def parse(side: str) -> Side:
    """One side of a formula. This runs none of it, and takes bounded time."""
    _require_short(side)
    try:
        return _Parser(side).side()
    except DataError:
        raise
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        cause = "it is nested too deeply" if isinstance(error, RecursionError | MemoryError) else ""
        raise DataError(
            f"The formula {shortened(side)!r} cannot be read: {cause or first_line(error)}. Join "
            "terms with '+', wrap arithmetic in I(...), and put a name that has spaces in "
            "`backticks`."
        ) from None


def variables(side: str) -> dict[str, bool]:
    """The columns that a side reads, and whether each is declared a category by C(...)."""
    found: dict[str, bool] = {}
    for factor in parse(side).factors():
        for name, category in factor.variables().items():
            found[name] = found.get(name, True) and category
    return found


def written(term: Term) -> str:
    """A term as it is typed."""
    return ":".join(factor.text for factor in term)


def _require_short(text: str) -> None:
    remedy = "Compute the longer terms as columns of the table."
    limits.require_within("characters in a formula", len(text), limits.FORMULA, remedy)


def _pieces(text: str, start: int) -> Iterator[tuple[re.Match[str], int]]:
    """Characters and whole quotations, each with the depth of brackets after it."""
    depth = 0
    for piece in _PIECE.finditer(text, start):
        if piece[0] in ("'", '"', "`"):  # never closed
            return
        depth += (piece[0] in "([{") - (piece[0] in ")]}")
        yield piece, depth


def _closing(text: str, start: int) -> int:
    """Where the bracket that opens at `start` ends."""
    for piece, depth in _pieces(text, start):
        if not depth:
            return piece.end()
    raise ValueError("a bracket or a quote is not closed")


def _tokens(text: str) -> Iterator[Factor | str]:
    """Factors, and the operators between them."""
    at = 0
    while match := _TOKEN.match(text, at):
        word, start, at = match[1], match.start(1), match.end()
        if word == "{":
            at = _closing(text, start)
            yield factors.expression(text[start + 1 : at - 1])
        elif word[0] == "`" and len(word) > 2:
            yield factors.column(word[1:-1])
        elif re.fullmatch(r"[0-9]+\.?[0-9]*|\.[0-9]+", word):
            yield Factor(word, is_number=True)
        elif word == "." or not re.match(r"[\w.{]", word):
            yield word
        elif text.startswith(("(", "["), at):
            while text.startswith(("(", "["), at):
                at = _closing(text, at)
            yield factors.expression(text[start:at])
        else:
            yield factors.column(word)


def _distinct(terms: Iterable[Term]) -> list[Term]:
    """Each term once, whatever the order of its factors."""
    found: dict[frozenset[Factor], Term] = {}
    for term in terms:
        found.setdefault(frozenset(term), term)
    return list(found.values())


class _Parser:
    """Recursive descent, with a method for each line of the grammar."""

    def __init__(self, text: str) -> None:
        self.ahead = list(_tokens(text))[::-1]
        self.vanished: list[str] = []
        self.products = 0

    def side(self) -> Side:
        terms = self.sum(outermost=True)
        if self.ahead:
            raise ValueError(f"{self.next_text()} is out of place")
        limits.require_within("terms", len(terms), limits.TERMS, "Drop some.")
        unscaled = [tuple(each for each in term if each.tree) for term in terms]
        lone = any(not bare and term != (ONE,) for term, bare in zip(terms, unscaled, strict=True))
        if lone or len(_distinct(unscaled)) < len(terms):
            raise ValueError("a number is not a term")
        everything = {factor for term in terms for factor in term}
        if len({factor.text for factor in everything}) < len(everything):
            raise ValueError("a column has the name of another term, so rename it")
        ordered = sorted(terms, key=lambda term: sum(bool(each.tree) for each in term))
        return Side(tuple(ordered), tuple(dict.fromkeys(self.vanished)))

    def sum(self, outermost: bool = False) -> list[Term]:
        terms: dict[frozenset[Factor], Term] = {frozenset([ONE]): (ONE,)} if outermost else {}
        while True:
            removes = False
            while sign := self.take("+", "-"):
                removes ^= sign == "-"
            if self.ahead[-1:] == [Factor("0", is_number=True)]:
                self.ahead[-1], removes = ONE, not removes
            for term in self.counted(self.product()):
                if not removes:
                    terms.setdefault(frozenset(term), term)
                elif not terms.pop(frozenset(term), None) and not (outermost and term == (ONE,)):
                    self.vanished.append(
                        f"'- {written(term)}' does nothing: in a formula '-' removes a term that "
                        f"came before. To subtract, write I(... - {written(term)})."
                    )
            if self.ahead[-1:] not in (["+"], ["-"]):
                return list(terms.values())

    def product(self) -> list[Term]:
        terms = self.inter()
        while operator := self.take("*", "/", "%in%"):
            others = self.inter()
            if operator == "*":
                terms = _distinct([*terms, *others, *self.interacted(terms, others)])
                continue
            outer, inner = (terms, others) if operator == "/" else (others, terms)
            if (ONE,) in outer:
                self.vanished.append("In a formula '/' nests terms. To divide, write I(1 / ...).")
            whole = tuple(dict.fromkeys(itertools.chain(*outer)))
            terms = _distinct([*outer, *self.interacted([whole], inner)])
        return terms

    def inter(self) -> list[Term]:
        terms = self.power()
        while self.take(":"):
            terms = self.interacted(terms, self.power())
        return terms

    def power(self) -> list[Term]:
        terms = base = self.atom()
        if not self.take("**", "^"):
            return terms
        order = self.ahead.pop() if self.ahead else None
        if not isinstance(order, Factor) or order.tree or not re.fullmatch(r"[1-9]\d*", order.text):
            raise ValueError("outside I(...), a power is the order of interactions: 1, 2, ...")
        if len(base) == 1 and order != ONE:
            self.lost_power(written(base[0]), order.text)
        for _ in range(min(int(order.text), len(base) + 1) - 1):
            terms = self.multiplied(terms, base)
        return terms

    def atom(self) -> list[Term]:
        if self.take("("):
            terms = self.sum()
            if not self.take(")"):
                raise ValueError(f"')' was expected before {self.next_text()}")
            return terms
        found = self.ahead[-1] if self.ahead else None
        if not isinstance(found, Factor) or not (found.tree or float(found.text)):
            raise ValueError(f"a term was expected before {self.next_text()}")
        self.ahead.pop()
        return [(found,)]

    def interacted(self, terms: list[Term], others: list[Term]) -> list[Term]:
        """The products, with a message if some factor meets itself."""
        theirs = set(itertools.chain(*others))
        if twice := [each for each in itertools.chain(*terms) if each.tree and each in theirs]:
            self.lost_power(twice[0].text, "2")
        return self.multiplied(terms, others)

    def multiplied(self, terms: list[Term], others: list[Term]) -> list[Term]:
        self.spend(len(terms) * len(others))
        products = (tuple(dict.fromkeys(term + other)) for term in terms for other in others)
        found, remedy = _distinct(products), "Compute the product as a column of the table."
        longest = max(map(len, found), default=0)
        limits.require_within("factors in a term", longest, limits.FACTORS, remedy)
        return found

    def counted(self, terms: list[Term]) -> list[Term]:
        self.spend(len(terms))
        return terms

    def spend(self, products: int) -> None:
        self.products += products
        if self.products > _PRODUCTS:
            raise DataError(
                f"The formula multiplies out to too many terms: the limit is {limits.TERMS}. "
                "Lower its powers, or list the interactions that you need."
            )

    def lost_power(self, text: str, order: str) -> None:
        base = f"({text.replace(':', ' * ')})" if ":" in text else text
        self.vanished.append(
            f"In a formula, {text!r} times itself is just {text!r}, so that power gives no term. "
            f"Write I({base}**{order})."
        )

    def take(self, *operators: str) -> str | None:
        return str(self.ahead.pop()) if self.ahead and self.ahead[-1] in operators else None

    def next_text(self) -> str:
        if not self.ahead:
            return "the end"
        return repr(shortened(getattr(self.ahead[-1], "text", self.ahead[-1])))
