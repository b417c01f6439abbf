"""All the cores of a CPU that JAX sees as one device. Each runs the same compiled program."""

import collections
import contextlib
import functools
import os
import re
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor

import jax
import threadpoolctl
from jaxtyping import PyTree

from diffgames.numerics import device

_BATCHED_LAPACK = re.compile(r'@lapack_.*num_batch_dims = "[1-9]')
_LIMITING = threading.Lock()
_pools = functools.cache(threadpoolctl.ThreadpoolController)


def count() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextlib.contextmanager
def without_blas_threads() -> Iterator[None]:
    """Keep NumPy's algebra on one core, as its idle threads spin on those that XLA needs next."""
    with contextlib.ExitStack() as stack:
        # The limit is the whole process's. A second thread to set it would restore the first's.
        if _LIMITING.acquire(blocking=False):
            stack.callback(_LIMITING.release)
            stack.enter_context(_pools().limit(limits=1, user_api="blas"))
        yield


def _settings() -> dict[str, object]:
    """This thread's. Our programs set their own precision, which JAX's `pinv` can leave changed."""
    return jax.config.values | {"jax_default_matmul_precision": None}


def for_program(lower: Callable[[], jax.stages.Lowered]) -> int:
    """How many copies of a program to run at once."""
    if not device.is_lone_cpu() or count() == 1:
        return 1
    # A setting made in a `with` block holds for its own thread alone.
    with ThreadPoolExecutor(1) as pool:
        if pool.submit(_settings).result() != _settings():
            return 1
    # Two such calls at once can hang JAX 0.10. We make none, but a user's function may.
    if _BATCHED_LAPACK.search((lowered := lower()).as_text()):
        return 1
    needed = getattr(lowered.compile().memory_analysis(), "temp_size_in_bytes", 0)
    return max(1, min(count(), device.current().memory // (2 * needed + 1)))


def in_order(
    work: Callable[[PyTree], PyTree], tasks: Iterable[PyTree], threads: int
) -> Iterator[PyTree]:
    """`map(work, tasks)`, a few tasks ahead of whoever reads it."""
    if threads == 1:
        yield from map(work, tasks)
        return
    pool = ThreadPoolExecutor(threads)
    begun: collections.deque[Future[PyTree]] = collections.deque()
    try:
        for task in tasks:
            begun.append(pool.submit(work, task))
            if len(begun) > 2 * threads:
                yield begun.popleft().result()
        while begun:
            yield begun.popleft().result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
