"""Formulas: what they read, and the matrices that formulaic builds from them."""

import ast
import math
import re
import warnings
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.parser.types import Factor
from formulaic.transforms import TRANSFORMS
from formulaic.utils.code import sanitize_variable_names
from jaxtyping import Float

from diffgames.data import limits
from diffgames.data.errors import DataError, quoted

PLACEHOLDER = "{player}"
_TEMPLATED = re.compile(r"`[^`]*`|[\w.]*\{player\}[\w.]*")
_BUILTINS = {"abs", "int", "float", "str", "bool", "round", "min", "max"}

# All that a formula from a saved fit may call.
_FUNCTIONS = {"log", "log2", "log10", "log1p", "exp", "sqrt", "square", "power", "abs"}
REPLAYABLE = (
    {"I", "C", "scale", "center", "standardize", "poly", "bs"}
    | _FUNCTIONS
    | {f"np.{name}" for name in _FUNCTIONS}
)


def split(formula: str) -> tuple[str, str]:
    """The two sides of `action ~ terms`."""
    left, tilde, right = str(formula).partition("~")
    if not isinstance(formula, str) or not (tilde and left.strip() and right.strip()):
        raise DataError(
            f"The formula {formula!r} needs an action on the left of '~' and terms on the right, "
            "as in 'WalMart ~ population + urban'. For no terms, write 'WalMart ~ 1'."
        )
    return left.strip(), right.strip()


def untemplate(side: str) -> tuple[str, dict[str, str]]:
    """The side with the placeholder dropped from its columns, and each new name's template."""
    templates: dict[str, str] = {}
    plain = set(variables(_TEMPLATED.sub(lambda m: "_" if PLACEHOLDER in m[0] else m[0], side)))

    def rename(match: re.Match[str]) -> str:
        template = match[0].strip("`")
        if PLACEHOLDER not in template:
            return match[0]
        name = re.sub(r"^\{player\}[_. -]?|[_. -]?\{player\}", "", template) or "player"
        if name in plain or templates.setdefault(name, template) != template:
            raise DataError(
                f"{template!r} and another column would both give the term {name!r}. "
                "Rename one of them."
            )
        return name if name.isidentifier() else f"`{name}`"

    return _TEMPLATED.sub(rename, side), templates


def parse(side: str) -> Any:
    """One side of a formula, as formulaic's list of terms."""
    try:
        parsed = formulaic.Formula(side)
        if not isinstance(parsed, formulaic.SimpleFormula):
            raise ValueError("it has more than one part")
    except Exception as error:  # formulaic passes on whatever Python's parser raises
        raise DataError(
            f"The formula {side!r} cannot be read: {_first_line(error)}. Join terms with '+', and "
            "put a name that has spaces in `backticks`."
        ) from None
    return parsed


def variables(side: str) -> dict[str, bool]:
    """The columns that a side reads, and whether each is declared a category by C(...)."""
    found: dict[str, bool] = {}
    for term in parse(side):
        for factor in term.factors:
            for name, category in _factor_variables(factor).items():
                found[name] = found.get(name, True) and category
    return found


def _syntax(factor: Factor) -> tuple[ast.Expression, dict[str, str]]:
    aliases: dict[str, str] = {}
    return ast.parse(sanitize_variable_names(factor.expr, {}, aliases), mode="eval"), aliases


def _factor_variables(factor: Factor) -> dict[str, bool]:
    if factor.eval_method is Factor.EvalMethod.LOOKUP:
        return {factor.expr: False}
    if factor.eval_method is Factor.EvalMethod.LITERAL:
        return {}
    tree, aliases = _syntax(factor)
    calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call)]
    categories = {call.args[0] for call in calls if call.args and ast.unparse(call.func) == "C"}
    functions = {call.func for call in calls}
    modules = {"np", "contr", "Treatment", "Sum", "Helmert", "Diff", "Poly", *_BUILTINS}
    return {
        aliases.get(node.id, node.id): node in categories
        for node in ast.walk(tree)
        if isinstance(node, ast.Name) and node not in functions and node.id not in modules
    }


def require_replayable(side: str) -> None:
    """Refuse a formula from a saved fit unless it is arithmetic and listed transformations."""
    simple = (ast.Expression, ast.BinOp, ast.UnaryOp, ast.Compare, ast.Name, ast.keyword)
    symbols = (ast.operator, ast.unaryop, ast.cmpop, ast.Load)

    def allowed(node: ast.AST) -> bool:
        if isinstance(node, ast.Call):
            inputs = [*node.args, *node.keywords]
            return ast.unparse(node.func) in REPLAYABLE and all(map(allowed, inputs))
        if isinstance(node, ast.BinOp) and not any(
            isinstance(part, ast.Name) for part in ast.walk(node.left)
        ):
            # Arithmetic on constants alone, such as 9**9**9, could run for ever.
            number = isinstance(node.left, ast.Constant) and not isinstance(node.left.value, str)
            column = any(isinstance(part, ast.Name) for part in ast.walk(node.right))
            return number and column and allowed(node.right)
        known = isinstance(node, (*simple, *symbols, ast.Constant))
        return known and all(map(allowed, ast.iter_child_nodes(node)))

    for term in parse(side):
        for factor in term.factors:
            if factor.eval_method is Factor.EvalMethod.PYTHON and not allowed(_syntax(factor)[0]):
                raise DataError(
                    f"The saved fit uses {factor.expr!r}, and a saved fit replays only arithmetic "
                    f"and {quoted(sorted(REPLAYABLE - {f'np.{f}' for f in _FUNCTIONS}))}. If you "
                    "trust the formulas, pass them again: from_table(table, formulas, like=fit)."
                )


def evaluate(side: str, frame: pd.DataFrame) -> Any:
    """The one column that the left side of a formula computes."""
    terms = [term for term in parse(side) if str(term) != "1"]
    if len(terms) != 1 or len(terms[0].factors) != 1:
        raise DataError(f"The left side {side!r} must be one column. Wrap arithmetic in I(...).")
    values, names, _ = matrix(f"0 + {side}", frame, None, 1)
    if len(names) != 1:
        raise DataError(f"The left side {side!r} must give one number per row, such as I(x > 0).")
    return values[:, 0]


def matrix(
    side: str, frame: pd.DataFrame, state: dict[str, Any] | None, copies: int
) -> tuple[Float[np.ndarray, "rows terms"], list[str], dict[str, Any]]:
    """A side's columns, their names, and the state that builds the same columns again.

    `copies` is how many times the caller will store the columns, for the limit on size.
    """
    formula = parse(side)
    _require_narrow(formula, frame, copies)
    spec = formulaic.ModelSpec(formula=formula, na_action="ignore", output="numpy")
    if state is not None:
        encoders = {
            name: (Factor.Kind.CATEGORICAL, {"categories": levels})
            for name, levels in state["levels"].items()
        }
        spec = spec.update(transform_state=_decode(state["transforms"]), encoder_state=encoders)
    context = {name: getattr(np, name) for name in _FUNCTIONS if name not in TRANSFORMS}
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", formulaic.errors.DataMismatchWarning)
            built = spec.get_model_matrix(frame, context=context)
            values = np.asarray(built, dtype=float)
    except formulaic.errors.DataMismatchWarning as error:
        raise DataError(
            f"{side!r} meets a category that the fit never saw: {_first_line(error)}. "
            "Recode or drop those rows."
        ) from None
    except Exception as error:  # a formula runs the user's Python, which may raise anything
        raise DataError(
            f"The formula {side!r} cannot be evaluated: {_first_line(error)}. Check its functions "
            "and the types of its columns."
        ) from None
    spec = built.model_spec
    levels = {
        name: _encode(list(found["categories"]))
        for name, (kind, found) in spec.encoder_state.items()
        if kind is Factor.Kind.CATEGORICAL
    }
    new_state = {"transforms": _encode(dict(spec.transform_state)), "levels": levels}
    return values, list(spec.column_names), new_state


def _require_narrow(formula: Any, frame: pd.DataFrame, copies: int) -> None:
    """Count the columns before they are built, as a category can ask for a million."""

    def levels(factor: Factor) -> int:
        if smooth := re.match(r"(?:poly|bs|cr|cs|cc)\(.*[,=]\s*(\d+)", factor.expr):
            return int(smooth[1])
        declared = factor.expr.startswith("C(")
        plain = factor.eval_method is Factor.EvalMethod.LOOKUP
        names = [
            name
            for name in _factor_variables(factor)
            if (declared or plain) and (declared or frame[name].dtype.kind not in "fiub")
        ]
        if declared and names:
            tree, aliases = _syntax(factor)
            call = tree.body
            if isinstance(call, ast.Call) and not isinstance(call.args[0], ast.Name):
                scope = {**TRANSFORMS, **{a: frame[n] for a, n in aliases.items()}, **frame}
                try:
                    inner = compile(ast.Expression(call.args[0]), "<formula>", "eval")
                    return int(pd.Series(eval(inner, scope)).nunique())
                except Exception:  # formulaic reports it, with the formula
                    return 1
        return math.prod(int(frame[name].nunique()) for name in names)

    widths = {str(term): math.prod(map(levels, term.factors)) for term in formula}
    if not widths:
        return
    widest = max(widths, key=widths.__getitem__)
    remedy = (
        f"{widest!r} alone gives {widths[widest]:,}; an identifier used as a category is the "
        "usual cause. Remove it, or pool its levels."
    )
    total = sum(widths.values())
    limits.require_within("terms", total, limits.TERMS, remedy)
    limits.require_within("covariate values", total * len(frame) * copies, limits.CELLS, remedy)


def _first_line(error: BaseException) -> str:
    return (str(error).strip().splitlines() or [type(error).__name__])[0].rstrip(".")


def _encode(value: Any) -> Any:
    """State as JSON. Dicts become pairs, since JSON would turn their integer keys into text."""
    if isinstance(value, dict):
        return {"pairs": [[_encode(key), _encode(item)] for key, item in value.items()]}
    if isinstance(value, np.ndarray):
        return {"array": value.tolist()}
    if isinstance(value, list | tuple):
        return [_encode(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return value if isinstance(value, str | int | float | None) else str(value)


def _decode(value: Any) -> Any:
    if isinstance(value, dict):
        if "array" in value:
            return np.array(value["array"])
        return {key: _decode(item) for key, item in value["pairs"]}
    return [_decode(item) for item in value] if isinstance(value, list) else value
