"""The expressions that a saved fit may hold. Each gives a row a value from that row alone.

number = column | numeral | learned statistic | sign number | number operator number
       | operand comparison operand | function(number, ...) | transform(number, option, ...)
       | C(number, contrast, option, ...)
operand = number | text
option  = number | text | None | [option, ...]
"""

import ast
from collections.abc import Mapping
from typing import Any

import numpy as np

from diffgames.inputs import DataError, shortened
from diffgames.tables.formulas import terms
from diffgames.tables.formulas.factors import CONTRASTS, Factor, dotted_name, function_name

# With how many arguments: one more would be an array for NumPy to overwrite.
_UNARY = ("log", "log2", "log10", "log1p", "exp", "sqrt", "square", "abs")
FUNCTIONS = dict.fromkeys(_UNARY, 1) | {"power": 2}
ARGUMENTS = (
    {"I": 1, "np.minimum": 2, "np.maximum": 2, "np.where": 3, "np.clip": 3}
    | FUNCTIONS
    | {f"np.{name}": count for name, count in FUNCTIONS.items()}
)
TRANSFORMS = ("scale", "center", "standardize", "poly", "bs", "cr", "cs", "cc")
_CONTRASTS = (*CONTRASTS, *(f"contr.{name.lower()}" for name in CONTRASTS), "contr.SAS")
_OPERATORS = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow)
_LOGIC = (ast.BitAnd, ast.BitOr, ast.BitXor)
_COMPARISONS = (ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE)


def require(side: str, statistics: Mapping[str, object]) -> None:
    """Refuse a side from a saved fit unless it is in the grammar."""
    for factor in terms.parse(side).factors():
        if not allows(factor, statistics):
            raise refusal(factor)


def refusal(factor: Factor) -> DataError:
    """The error for an expression that only its owner may run."""
    return DataError(
        f"The saved fit uses {shortened(factor.text)!r}, and a saved fit replays only arithmetic, "
        f"comparisons, I, C, {', '.join([*FUNCTIONS, *TRANSFORMS])}. If you trust the formulas, "
        "pass them again: from_table(table, formulas, like=fit)."
    )


def allows(factor: Factor, statistics: Mapping[str, object]) -> bool:
    """Whether a factor is in the grammar. Its learned `statistics` are looked up and never run."""

    def learned(node: ast.expr) -> Any:
        composite = not isinstance(node, ast.BinOp | ast.UnaryOp | ast.Compare | ast.Constant)
        return statistics.get(ast.unparse(node)) if statistics and composite else None

    def number(node: ast.expr) -> bool:
        if node in factor.columns:
            return True
        if (value := learned(node)) is not None:
            return isinstance(value, int | float | np.ndarray)
        match node:
            case ast.Constant(int() | float()):
                return True
            case ast.UnaryOp(ast.UAdd() | ast.USub() | ast.Invert(), inner):
                return number(inner)
            case ast.BinOp(left, operator, right):
                return isinstance(operator, _OPERATORS + _LOGIC) and number(left) and number(right)
            case ast.Compare(left, comparisons, rest):
                known = all(isinstance(each, _COMPARISONS) for each in comparisons)
                return known and all(map(operand, [left, *rest]))
            case ast.Call(_, [first, *rest], keywords):
                name = function_name(node)
                if name == "C" or name in TRANSFORMS:
                    return number(first) and options(rest, keywords)
                counted = ARGUMENTS.get(name) == len(node.args) and not keywords
                return counted and all(map(number, node.args))
        return False

    def operand(node: ast.expr) -> bool:
        value = node.value if isinstance(node, ast.Constant) else learned(node)
        return isinstance(value, str) or number(node)

    def option(node: ast.expr) -> bool:
        match node:
            case ast.Constant(None):
                return True
            case ast.List(items) | ast.Tuple(items):
                return all(map(option, items))
            case ast.Call(_, given, keywords) if function_name(node) in _CONTRASTS:
                return options(given, keywords)
        return dotted_name(node) in _CONTRASTS or learned(node) is not None or operand(node)

    def options(given: list[ast.expr], keywords: list[ast.keyword]) -> bool:
        public = all(each.arg and not each.arg.startswith("_") for each in keywords)
        return public and all(map(option, [*given, *(each.value for each in keywords)]))

    try:
        return factor.tree is None or number(factor.tree)
    except RecursionError:
        return False
