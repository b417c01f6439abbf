"""The library's one error and its warnings."""

import contextlib
import difflib
import os
import sys
import warnings
from collections.abc import Iterable, Iterator

import jax
from jaxtyping import PyTree

SCREEN = 1200  # the most characters in a message
_NAME = 100

# What reading plain data raises where that is not of the shape that we wrote.
MALFORMED = (ArithmeticError, AttributeError, LookupError, RecursionError, TypeError, ValueError)


class DataError(ValueError):
    """Input that cannot be used. The message names the cause and the remedy.

    >>> try:
    ...     dg.Markets.from_table({"y": [0, 1], "size": [1, 2]}, "y ~ sise")
    ... except dg.DataError as error:
    ...     "Did you mean 'size'?" in str(error)
    True
    """

    def __init__(self, message: object = "") -> None:
        super().__init__(shortened(message, SCREEN))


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
    warnings.warn(shortened(message, SCREEN), DiffgamesWarning, stacklevel=level)


@contextlib.contextmanager
def traceable() -> Iterator[None]:
    """Around a trace of what may hold a function of the user's own."""
    try:
        yield
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise DataError(
            "A function of yours gives a traced value to NumPy, to math or to an if, which JAX "
            "cannot differentiate. With import jax.numpy as jnp, write jnp.exp in place of np.exp, "
            "and jnp.where in place of if."
        ) from error


def is_concrete(*trees: PyTree) -> bool:
    """Whether the values can be read now, which they cannot under `jit`, `vmap` or `grad`."""
    abstract = (jax.core.Tracer, jax.ShapeDtypeStruct)
    return not any(isinstance(leaf, abstract) for leaf in jax.tree.leaves(trees))


def shortened(text: object, most: int = _NAME) -> str:
    """Long text without its middle, as a message has the cause first and the remedy last."""
    text, half = str(text), most // 2 - 3
    return text if len(text) <= most else f"{text[:half]} ... {text[-half:]}"


def first_line(error: BaseException) -> str:
    """Another library's error, to go inside one of our sentences."""
    line = (str(error).strip().splitlines() or [type(error).__name__])[0]
    return shortened(line.rstrip("."), 2 * _NAME)


def quoted(names: Iterable[object], most: int = 20) -> str:
    """Names as they read in a message."""
    names = list(names)
    shown = [repr(shortened(name)) for name in names[:most]]
    while len(", ".join(shown)) > SCREEN // 2 and len(shown) > 1:
        shown.pop()
    rest = len(names) - len(shown)
    return ", ".join(shown) + (f" and {rest} more" if rest else "")


def unknown(kind: str, name: object, known: Iterable[object]) -> DataError:
    """The error for a name that is not among the known ones, with the nearest suggested."""
    name, names = shortened(name), [shortened(each) for each in known]
    lowered = {each.lower(): each for each in names}
    nearest = difflib.get_close_matches(name.lower(), lowered, n=1)
    hint = f" Did you mean {lowered[nearest[0]]!r}?" if nearest else ""
    choices = f"Choose from {quoted(names, 40)}." if names else "There are none to choose from."
    return DataError(f"There is no {kind} {name!r}.{hint} {choices}")


def require_known(kind: str, names: Iterable[object], known: Iterable[object]) -> None:
    """Raise `unknown` for the first of `names` that is not known."""
    known = list(known)
    for name in names:
        if name not in known:
            raise unknown(kind, name, known)
