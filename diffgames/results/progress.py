"""A progress bar for long work."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

import jax

PATIENCE = 5.0  # seconds


@contextlib.contextmanager
def bar(label: str, total: int | None, wanted: bool | None) -> Iterator[Callable[[int], None]]:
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


@contextlib.contextmanager
def counter(label: str) -> Iterator[Callable[[], None]]:
    """A function to call at each step. Once the work has proved long, a bar counts those."""
    began, steps, show = time.monotonic(), 0, None

    def step() -> None:
        nonlocal steps, show
        steps += 1
        if time.monotonic() - began > PATIENCE:
            show = show or stack.enter_context(bar(label, None, None))
            show(steps)

    with contextlib.ExitStack() as stack:
        yield step
