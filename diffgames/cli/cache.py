"""The command line's compilation cache. The library itself never touches these settings."""

import logging
import os
import warnings

import jax
import platformdirs

MOST_BYTES = 500_000_000  # past which JAX deletes the entries that were used longest ago


def enable() -> None:
    """Keep compiled code in the user's cache folder, unless they chose one or it is read-only."""
    # A damaged or full cache only means that JAX compiles again.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    if "JAX_LOGGING_LEVEL" not in os.environ:
        # On some CPUs XLA logs a false error for each entry that it loads (jax#38445).
        jax.config.update("jax_logging_level", "CRITICAL")
        logging.getLogger("jax").setLevel(logging.WARNING)
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    try:
        folder = platformdirs.user_cache_path("diffgames", False) / "compiled"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return
    if os.access(folder, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_compilation_cache_max_size", MOST_BYTES)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
