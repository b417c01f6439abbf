"""How much memory a fit may count on, so that one that needs more is refused and not attempted."""

import os
import sys

import jax


def available() -> int:
    """The bytes that the first device has, or that this process may take if those are fewer."""
    if limit := (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit"):
        return limit
    if sys.platform == "win32":
        return 16 * 1024**3
    import resource

    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    caps = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
    return min([physical, *(cap for cap in caps if cap > 0)])
