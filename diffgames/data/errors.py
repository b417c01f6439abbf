"""The library's one error and its warnings."""

import difflib
import os
import sys
import warnings
from collections.abc import Iterable
from typing import Any

import jax


class DataError(ValueError):
    """Input that cannot be used. The message names the cause and the remedy.

    >>> try:
    ...     dg.Markets.from_table({"y": [0, 1], "size": [1, 2]}, "y ~ sise")
    ... except dg.DataError as error:
    ...     "Did you mean 'size'?" in str(error)
    True
    """


class DiffgamesWarning(UserWarning):
    """Something that the user should know: dropped rows, a failed fit, a doubtful assumption.

    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", dg.DiffgamesWarning)  # stop at the first one
    """


def warn(message: str) -> None:
    """Warn, pointing at the user's line and not at ours."""
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back and (
        frame.f_code.co_filename.startswith(package) or "site-packages" in frame.f_code.co_filename
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, DiffgamesWarning, stacklevel=level)


def is_concrete(*trees: Any) -> bool:
    """Whether the values can be read now, which they cannot under `jit`, `vmap` or `grad`."""
    abstract = (jax.core.Tracer, jax.ShapeDtypeStruct)
    return not any(isinstance(leaf, abstract) for leaf in jax.tree.leaves(trees))


def quoted(names: Iterable[object], most: int = 20) -> str:
    """Names as they read in a message."""
    names = list(names)
    shown = ", ".join(repr(str(name)) for name in names[:most])
    return shown + (f" and {len(names) - most} more" if len(names) > most else "")


def unknown(kind: str, name: object, known: Iterable[object]) -> DataError:
    """The error for a name that is not among the known ones, with the nearest suggested."""
    names = [str(each) for each in known]
    lowered = {each.lower(): each for each in names}
    nearest = difflib.get_close_matches(str(name).lower(), lowered, n=1)
    hint = f" Did you mean {lowered[nearest[0]]!r}?" if nearest else ""
    choices = f"Choose from {quoted(names, 40)}." if names else "There are none to choose from."
    return DataError(f"There is no {kind} {str(name)!r}.{hint} {choices}")


def require_known(kind: str, names: Iterable[object], known: Iterable[object]) -> None:
    """Raise `unknown` for the first of `names` that is not known."""
    known = list(known)
    for name in names:
        if name not in known:
            raise unknown(kind, name, known)
