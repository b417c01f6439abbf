"""A progress bar for long work."""

import contextlib
import sys
from collections.abc import Callable, Iterator

import jax


@contextlib.contextmanager
def bar(label: str, total: int, wanted: bool | None) -> Iterator[Callable[[int], None]]:
    """A bar on standard error, by default only where that is a terminal."""
    if not (sys.stderr.isatty() if wanted is None else wanted) or jax.process_index() > 0:
        yield lambda done: None
        return
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with Progress(*columns, console=Console(stderr=True), transient=True) as shown:
        task = shown.add_task(label, total=total)
        yield lambda done: shown.update(task, completed=done)
