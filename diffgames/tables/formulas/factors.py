"""A factor: one column, number or expression, of which a term is a product. Nothing runs here."""

import ast
import copy
import keyword
import re
import warnings
from collections.abc import Collection
from dataclasses import dataclass, field

PLACEHOLDER = "{player}"
STRING = r"""(?:"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')"""
QUOTED = r"`[^`]*`"
# It stops short of a method: cost{player}.mean() reads the column cost{player}.
TEMPLATED = r"(?<![\w.])[\w.]*+\{player\}(?:\w|\{player\}|\.(?!\w*+\())*+"

MODULES = ("np", "contr")
CONTRASTS = ("Treatment", "Sum", "Helmert", "Diff", "Poly")
_TYPES = ("int", "float", "str", "bool")
_TAKE_FUNCTIONS = ("astype", "apply", "map", "agg", "transform", "pipe", "combine", "vectorize")
_SCOPES = (ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)


@dataclass(frozen=True)
class Factor:
    """`text` names the factor in its terms. A number has no `tree`.

    `columns` holds the nodes of the tree that stand for columns, with the columns' names.
    """

    text: str
    is_column: bool = False
    is_number: bool = False
    tree: ast.expr | None = field(default=None, compare=False)
    columns: dict[ast.AST, str] = field(default_factory=dict, compare=False)

    def variables(self) -> dict[str, bool]:
        """The columns that it reads, and whether each is only ever the subject of C(...)."""
        declared = {
            node.args[0]
            for node in (ast.walk(self.tree) if self.tree else ())
            if isinstance(node, ast.Call) and node.args and function_name(node) == "C"
        }
        found: dict[str, bool] = {}
        for node, name in self.columns.items():
            found[name] = found.get(name, True) and node in declared
        return found

    def reads(self, node: ast.AST) -> bool:
        """Whether this part of the tree depends on the data."""
        return any(part in self.columns for part in ast.walk(node))

    def format_1_text(self, node: ast.expr, taken: Collection[str]) -> str:
        """The text under which a fit in format 1 filed what this call learned.

        It had underscores for the odd characters of a name. Where that spelling was `taken` it
        added random letters, so the state cannot be found and no text matches.
        """
        spellings, used = {}, set(taken)
        quoted = [part for part in self.columns if getattr(part, "id", "").startswith("`")]
        for part in sorted(quoted, key=_place):
            name = self.columns[part]
            if not (name.isidentifier() or keyword.iskeyword(name)):
                name = re.sub(r"^(?=\d)|\W", "_", name)
                name = "?" if name in used else name
                used.add(name)
            spellings[_place(part)] = name
        respelled = copy.deepcopy(node)
        for part in ast.walk(respelled):
            if isinstance(part, ast.Name):
                part.id = spellings.get(_place(part), part.id)
        return ast.unparse(respelled)


def column(name: str) -> Factor:
    """A column on its own."""
    node = ast.Name(name, ast.Load())
    return Factor(name, is_column=True, tree=node, columns={node: name})


def expression(source: str) -> Factor:
    """An expression in Python's syntax, in which a name may be in backticks or be a template."""
    stand_ins: dict[str, str] = {}

    def stand_in(match: re.Match[str]) -> str:
        if match[0][0] in "'\"":
            return match[0]
        stand_ins[name := f"_quoted_{len(stand_ins)}_"] = match[0].strip("`")
        return f" {name} "

    code = re.sub(f"{STRING}|{QUOTED}|{TEMPLATED}", stand_in, source).strip()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Python's remarks on style
        tree = ast.parse(code, mode="eval").body
    columns: dict[ast.AST, str] = {}
    _find_columns(tree, frozenset(), columns)
    quoted = set(stand_ins.values())
    for node, name in columns.items():
        columns[node] = name = stand_ins.get(name, name)
        if isinstance(node, ast.Name) and name in quoted:
            node.id = f"`{name}`"
    if isinstance(tree, ast.Name):
        return column(columns[tree])
    return Factor(ast.unparse(tree).replace("\n", " "), tree=tree, columns=columns)


def function_name(call: ast.Call) -> str:
    """`log` or `np.log`; empty for a method or anything else."""
    return dotted_name(call.func)


def dotted_name(node: ast.AST) -> str:
    """A bare name, or a member of one of the modules; empty for anything else."""
    match node:
        case ast.Name(name):
            return name
        case ast.Attribute(ast.Name(module), member) if module in MODULES:
            return f"{module}.{member}"
    return ""


def _place(node: ast.AST) -> tuple[int, int]:
    return getattr(node, "lineno", 0), getattr(node, "col_offset", 0)


def _find_columns(node: ast.AST, bound: frozenset[str], found: dict[ast.AST, str]) -> None:
    """A name is a column unless its place calls for a function, whatever else it might mean."""
    match node:
        case ast.Name(name) if name not in bound:
            found[node] = name
        case ast.Call(ast.Name("Q"), [ast.Constant(str(name))], []):
            found[node] = name
        case ast.Attribute(ast.Name(module)) if module in MODULES:
            pass
        case _:
            if isinstance(node, _SCOPES):
                bound |= _bound_in(node)
            functions = _functions_in(node) if isinstance(node, ast.Call) else []
            for child in ast.iter_child_nodes(node):
                part = child.value if isinstance(child, ast.keyword) else child
                if not (isinstance(part, ast.Name) and part in functions):
                    _find_columns(part, bound, found)


def _bound_in(scope: ast.AST) -> set[str]:
    parts = list(ast.walk(scope))
    stored = (part for part in parts if isinstance(part, ast.Name) and type(part.ctx) is ast.Store)
    return {part.arg for part in parts if isinstance(part, ast.arg)} | {part.id for part in stored}


def _functions_in(call: ast.Call) -> list[ast.expr]:
    """The parts of a call in which a bare name is a function, a type or a kind of contrast."""
    name, method = function_name(call), getattr(call.func, "attr", "")
    options = [option.value for option in call.keywords if option.arg in ("dtype", "key")]
    everything = [*call.args[1:], *(option.value for option in call.keywords)]
    if name in ("C", "hashed"):
        options += [part for part in everything if dotted_name(part) in CONTRASTS]
    elif name in ("np.array", "np.asarray", "np.ones_like", "np.zeros_like"):
        options += [part for part in everything if dotted_name(part) in _TYPES]
    elif name == "map" or method in _TAKE_FUNCTIONS:
        builtins = (*_TYPES, "abs", "round", "min", "max", "len", "sum")
        options += [part for part in call.args if dotted_name(part) in builtins]
    return [call.func, *options]
