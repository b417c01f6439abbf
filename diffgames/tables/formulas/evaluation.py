"""The value of a factor, node by node, so that whatever it learns from the data can be kept.

Only a formula that the user typed reaches Python's own evaluation, or an attribute of a value.
"""

import ast
import builtins
import functools
import math
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from diffgames.inputs import DataError, limits, shortened, warn
from diffgames.tables.formulas import comparisons, replayable, transforms
from diffgames.tables.formulas.factors import PLACEHOLDER, Factor, dotted_name, function_name
from diffgames.tables.formulas.learned import LONGEST, Learned
from diffgames.tables.labelled import Column, Labelled

_NAMES = {name: getattr(np, name) for name in replayable.FUNCTIONS} | TRANSFORMS
_OPERATORS: dict[type, Callable[..., object]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
    ast.BitXor: operator.xor,
    ast.UAdd: operator.pos,
    ast.USub: operator.neg,
    ast.Invert: operator.invert,
}
_EXACT = 2**53
_LOOK_UP_VALUES = ("isin", "eq", "ne", "equal", "not_equal", "map", "replace")


class Category(NamedTuple):
    """The arguments of C(...)."""

    data: Any
    contrasts: Any = None
    levels: Any = None
    spans_intercept: bool = True


@dataclass
class Evaluator:
    """Evaluates factors on some rows, and either fills in `learned` or is bound by it.

    Attributes:
        trusted: Whether the user typed the formula, as opposed to loading it.
        player: What `{player}` stands for in text.
        extends: Whether a spline goes on past its ends, as its slope at an end needs.
        built: How many columns the splines and polynomials have taken so far.
    """

    columns: Mapping[str, Column]
    n_rows: int
    learned: Learned
    replays: bool
    trusted: bool = True
    player: str | None = None
    extends: bool = False
    built: int = 0

    def whole(self, factor: Factor) -> Any:
        """A factor's value: numbers, text, a basis, a `Category` or a `Labelled` column."""
        self.factor, self.in_option = factor, False
        node = _unwrapped(factor.tree)
        if isinstance(node, ast.Call) and function_name(node) == "C":
            return self._category(node)
        return self._with_labels(node, copy=False)  # no function gets the chance to change it

    def _category(self, call: ast.Call) -> Category:
        given, options = self._options(call)
        data = [self._with_labels(node) for node in call.args[:1]]
        return Category(*data, *given, **options)

    def _with_labels(self, node: ast.expr, copy: bool = True) -> Any:
        """A value, which for a labelled column is still both its codes and its labels."""
        node = _unwrapped(node)
        if node not in self.factor.columns:
            return self._value(node)
        column = self.columns[self.factor.columns[node]]
        return column if isinstance(column, Labelled) else pd.Series(column, copy=copy)

    def _value(self, node: ast.expr) -> Any:
        if node in self.factor.columns:
            column = self._with_labels(node)
            return self._as_numbers(node, column) if isinstance(column, Labelled) else column
        match node:
            case ast.Constant(str(text)) if self.player is not None:
                return text.replace(PLACEHOLDER, self.player)
            case ast.Constant(value):
                return _bounded(value)
            case ast.UnaryOp(sign, inner) if type(sign) in _OPERATORS:
                return _OPERATORS[type(sign)](*self._checked([self._value(inner)]))
            case ast.BinOp(left, sign, right) if type(sign) in _OPERATORS:
                return _arithmetic(sign, *self._checked([self._value(left), self._value(right)]))
            case ast.Compare(left, signs, rest) if comparisons.knows(signs):
                sides = [self._with_labels(side) for side in (left, *rest)]
                _require_aligned(sides)
                compare = functools.partial(comparisons.compare, format_1=self.learned.format_1)
                return functools.reduce(operator.and_, map(compare, signs, sides, sides[1:]))
            case ast.List(items) | ast.Tuple(items) if not _has_stars(items):
                return (list if isinstance(node, ast.List) else tuple)(map(self._value, items))
            case ast.Name() | ast.Attribute() if dotted_name(node):
                return _named(dotted_name(node))
        return self._remembered(node)

    def _as_numbers(self, node: ast.expr, column: Labelled) -> pd.Series:
        """In arithmetic a labelled column gives its codes, as in Stata."""
        if column.coding.reading == "truth" and self.learned.format_1:
            return pd.Series(column.numbers())
        if column.coding.reading == "truth" and not self.replays:
            name = self.factor.columns[node]
            warn(
                f"In {shortened(self.factor.text)!r}, {name!r} gives its codes "
                f"({column.coding.described()}), not 1 for yes and 0 for no. For those, compare it "
                "with its label."
            )
        return pd.Series(column.codes, copy=True)

    def _remembered(self, node: ast.expr) -> object:
        """A call or the like. If it turns columns into a few numbers, those are the fit's."""
        statistics, text = self.learned.statistics, ast.unparse(node)
        if self.replays and text in statistics:
            return _bounded(statistics[text])
        earlier = set(() if self.replays else statistics)
        value = self._computed(node, text)
        found = _as_statistic(value, self.n_rows)
        if found is None or not self.factor.reads(node):
            return value
        if not self.replays:
            for part in set(statistics) - earlier:  # such as x[x > 0] in x[x > 0].mean()
                del statistics[part]
            statistics[text] = found
        elif not self.in_option:  # a transform kept its own options
            raise DataError(
                f"The fit does not hold the value that {shortened(text)!r} had in its data, and "
                "the new data would give another. Fit again, with center(...) or scale(...) or "
                "with the number written out."
            )
        return value

    def _computed(self, node: ast.expr, text: str) -> Any:
        match node:
            case ast.Call(_, given, options) if not _has_stars([*given, *options]):
                return self._call(node, text)
            case _ if not self.trusted:
                raise replayable.refusal(self.factor)
            case ast.Attribute(owner, member):
                return getattr(self._owner(owner, member in ("str", "cat")), member)
            case ast.Subscript(owner, index) if not isinstance(index, ast.Slice | ast.Tuple):
                return self._value(owner)[self._value(index)]
        inside = (part for part in ast.walk(node) if part in self.factor.columns)
        scope = {part.id: self._value(part) for part in inside if isinstance(part, ast.Name)}
        code = compile(ast.fix_missing_locations(ast.Expression(node)), "<formula>", "eval")
        return eval(code, _NAMES | scope)

    def _call(self, call: ast.Call, text: str) -> Any:
        name = function_name(call)
        if name in replayable.TRANSFORMS:
            return self._transformed(name, call, text)
        if name == "C":  # inside arithmetic, it is its data
            return self._value(call.args[0])
        options = {str(option.arg): self._value(option.value) for option in call.keywords}
        others = {node: self._value(node) for node in call.args if node not in self.factor.columns}
        member = getattr(call.func, "attr", "")
        looks_up = member in _LOOK_UP_VALUES
        by_label = any(map(_holds_text, others.values())) and (looks_up or member == "astype")
        given = [
            others[node] if node in others else self._owner(node, by_label, looks_up)
            for node in call.args
        ]
        if name == "hashed":
            return self._hashed(*given, **options)
        if name:
            is_arithmetic = name == "I" or (not self.trusted and name in replayable.ARGUMENTS)
            return _named(name)(*(self._checked(given) if is_arithmetic else given), **options)
        if not self.trusted:
            raise replayable.refusal(self.factor)
        if isinstance(call.func, ast.Attribute):
            owner = self._owner(call.func.value, by_label, looks_up)
            return getattr(owner, member)(*given, **options)
        return self._value(call.func)(*given, **options)

    def _owner(self, node: ast.expr, by_label: bool, compared: bool = False) -> Any:
        """What a method acts on. Where text is looked for, a labelled column gives its labels."""
        if node in self.factor.columns and isinstance(found := self._with_labels(node), Labelled):
            if by_label:
                return pd.Series(found.words())
            if compared:
                return comparisons.codes_of(found, self.learned.format_1)
        return self._value(node)

    def _options(self, call: ast.Call) -> tuple[list[Any], dict[str, Any]]:
        """The arguments after the first."""
        outer, self.in_option = self.in_option, True
        given = [self._value(node) for node in call.args[1:]]
        options = {str(option.arg): self._value(option.value) for option in call.keywords}
        self.in_option = outer
        return given, options

    def _transformed(self, name: str, call: ast.Call, text: str) -> Any:
        given, options = self._options(call)
        first = self._checked([self._value(node) for node in call.args[:1]])
        data, options = transforms.arguments(name, first + given, options)
        if self.learned.format_1:
            state = self.learned.transforms.get(self.factor.format_1_text(call, self.columns), {})
        else:
            state = self.learned.transforms.setdefault(text, {})
        self._reserve(text, transforms.width(name, data, options, state))
        if not self.replays:
            return transforms.learn(name, data, options, state)
        if self.extends and "knots" in state and options.get("extrapolation", "raise") == "raise":
            options["extrapolation"] = "extend"
        return transforms.replay(name, text, data, options, state)

    def _hashed(self, data: Any, levels: int, contrasts: Any = None, **options: Any) -> Category:
        self._reserve(self.factor.text, levels)
        codes = np.asarray(_NAMES["hashed"](data, levels, **options))
        return Category(codes, contrasts, range(levels), options.get("spans_intercept", False))

    def _reserve(self, text: str, width: int) -> None:
        self.built += width
        remedy = f"{shortened(text)!r} alone gives {width:,}. Lower its df or degree."
        limits.require_within("terms", max(width, self.built // 2), limits.TERMS, remedy)
        limits.require_within("covariate values", self.built * self.n_rows, limits.CELLS, remedy)

    def _checked(self, values: list[Any]) -> list[Any]:
        """Operands that can give nothing larger than themselves."""
        for value in () if self.trusted else values:
            if not isinstance(value, dict) and _kind(value) not in "biuf":
                raise TypeError("arithmetic needs numbers")
        _require_aligned(values)
        return values


def _unwrapped(node: Any) -> ast.expr:
    """What I(...) holds."""
    while isinstance(node, ast.Call) and function_name(node) == "I" and len(node.args) == 1:
        node = node.args[0]
    return node


def _named(name: str) -> Any:
    first, _, member = name.partition(".")
    if first not in _NAMES and not hasattr(builtins, first):
        raise NameError(f"there is no function {first!r}")
    found = _NAMES[first] if first in _NAMES else getattr(builtins, first)
    return getattr(found, member) if member else found


def _has_stars(parts: list[Any]) -> bool:
    return any(isinstance(part, ast.Starred) or getattr(part, "arg", "") is None for part in parts)


def _holds_text(value: Any) -> bool:
    items = value if isinstance(value, list | tuple | set | dict) else [value]
    return any(isinstance(item, str) or item is str for item in items)


def _kind(value: object) -> str:
    return (value.dtype if hasattr(value, "dtype") else np.asarray(value).dtype).kind


def _bounded(value: object) -> object:
    """Python's integers grow without end, so a large one goes on as a float."""
    return float(value) if isinstance(value, int) and abs(value) > _EXACT else value


def _arithmetic(sign: ast.operator, left: object, right: object) -> object:
    if isinstance(sign, ast.Pow) and isinstance(left, int) and isinstance(right, int):
        try:
            math.pow(left, right)
        except OverflowError:
            raise OverflowError(f"{left}**{right} is too large") from None
    return _bounded(_OPERATORS[type(sign)](left, right))


def _require_aligned(values: list[object]) -> None:
    """A column against a basis of one column would give a table of rows by rows."""
    shapes = [getattr(value, "shape", ()) for value in values]
    if any(len(shape) == 1 for shape in shapes) and any(shape[1:] == (1,) for shape in shapes):
        raise ValueError("a basis and a column are multiplied with ':', outside I(...)")


def _as_statistic(value: object, n_rows: int) -> object:
    """The value as plain data, if it is one number or word or a few, and not one for each row."""
    if isinstance(value, np.generic) or (isinstance(value, np.ndarray) and not value.ndim):
        value = value.item()
    if isinstance(value, int | float | str):
        return value
    if not isinstance(value, list | tuple | np.ndarray | pd.Series) or len(value) == n_rows:
        return None
    if len(value) > LONGEST or hasattr(value, "_fields"):
        return None
    items = [_as_statistic(item, n_rows) for item in value]
    if not all(isinstance(item, int | float | str) for item in items):
        return None
    as_array = not isinstance(value, list | tuple) and _kind(value) in "iuf"
    return np.array(items, float) if as_array else items
