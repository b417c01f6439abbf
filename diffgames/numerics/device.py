"""The device that work runs on. All that differs between a CPU and an accelerator follows from it.

A CPU is fastest on what fits in its cache, and repeats its results to the bit. An accelerator is
fastest on as much as its memory holds, and adds in an order that changes from run to run.
"""

import contextlib
import functools
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
from jax.extend.core import Jaxpr, Var, jaxprs_in_params
from jaxtyping import PyTree

SHARE = 4  # work that is side by side may plan on one part in so many of the memory


class Device(NamedTuple):
    """What kind of device it is, its bytes, and how many replications share them at once."""

    is_accelerator: bool
    memory: int
    sharers: int = 1

    def side_by_side(self, needed: Callable[[], float], most: int) -> int:
        """How many pieces of work to do at once, each of which takes `needed()` bytes."""
        if not self.is_accelerator or most <= 1:
            return 1
        return max(1, min(most, int(self.memory / (SHARE * self.sharers * max(needed(), 1)))))


# `with pretending(Device(...))` makes that device's choices on this one. `jit` traces again for it.
pretending: Any = jax.make_user_context()


def platform() -> str:
    """Where new work goes, which `jax.default_device` can change."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return getattr(chosen, "platform", chosen) or jax.default_backend()


def is_accelerator() -> bool:
    """Whether the device in use is one, without the cost of asking for its memory."""
    return platform() != "cpu" if pretending.value is None else pretending.value.is_accelerator


def current() -> Device:
    """The device in use."""
    if pretending.value is not None:
        return pretending.value
    stats = jax.local_devices(backend=platform())[0].memory_stats() or {}
    return Device(platform() != "cpu", stats.get("bytes_limit") or _host_memory())


def shared_by(replications: int) -> contextlib.AbstractContextManager[object]:
    """For tracing one of so many replications that a `vmap` will put side by side."""
    if (own := current()).sharers == replications:
        return contextlib.nullcontext()
    return pretending(own._replace(sharers=replications))


def is_lone_cpu() -> bool:
    """Whether all work goes to one CPU device."""
    return not is_accelerator() and jax.device_count(platform()) == 1


def _host_memory() -> int:
    """The machine's, or what this process may take if that is less."""
    if sys.platform == "win32":
        return 16 * 1024**3
    import resource

    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    caps = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
    return min([physical, *(cap for cap in caps if cap > 0), *_container_limits()])


@functools.cache
def _container_limits(root: Path = Path("/")) -> list[int]:
    """Those of this process's control group and of its parents, as Docker and Slurm set them."""
    try:
        groups = [line.split(":", 2) for line in (root / "proc/self/cgroup").read_text().split()]
    except OSError:
        return []
    limits = []
    for *_, kinds, group in groups:
        if kinds and "memory" not in kinds.split(","):
            continue
        mount, name = ("memory", "memory.limit_in_bytes") if kinds else ("", "memory.max")
        for folder in (own := Path(group.lstrip("/")), *own.parents):
            with contextlib.suppress(OSError, ValueError):  # no such group here, or "max"
                limits.append(int((root / "sys/fs/cgroup" / mount / folder / name).read_text()))
    return limits


def working_bytes(function: Callable[..., PyTree], *arguments: object) -> int:
    """The most that `function(*arguments)` holds at once, if XLA were to fuse nothing.

    It is read from a trace. XLA's own count would cost a second compilation.
    """
    return _peak(jax.make_jaxpr(function)(*arguments).jaxpr, {})


def _peak(jaxpr: Jaxpr, known: dict[Jaxpr, int]) -> int:
    if jaxpr in known:
        return known[jaxpr]
    # Going backwards, an array lives from its last use to the equation that makes it.
    given = {*jaxpr.invars, *jaxpr.constvars}
    live = {value for value in jaxpr.outvars if isinstance(value, Var)} - given
    peak = held = sum(map(_bytes, live))
    for equation in reversed(jaxpr.eqns):
        read = {value for value in equation.invars if isinstance(value, Var)} - live - given
        made = live.intersection(equation.outvars)
        held += sum(map(_bytes, read))
        inner = (_peak(each, known) for each in jaxprs_in_params(equation.params))
        peak = max(peak, held + max(inner, default=0))
        held -= sum(map(_bytes, made))
        live.difference_update(made)
        live.update(read)
    known[jaxpr] = peak
    return peak


def _bytes(value: Var) -> int:
    kind: Any = value.aval
    return kind.size * kind.dtype.itemsize if hasattr(kind, "size") else 0
