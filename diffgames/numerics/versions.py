"""Versions of JAX that give wrong numbers."""

import jaxlib.version

MISCOMPILES = ("0.10.2",)  # jax-ml/jax#39103


def require_safe() -> None:
    """The package's requirements exclude these, but JAX can be upgraded on its own."""
    if (version := jaxlib.version.__version__) in MISCOMPILES:
        raise ImportError(
            f"JAX {version} miscompiles some plain functions of a matrix and a row, so estimates "
            f"can be wrong with no sign of it. Install another: pip install 'jax!={version}'."
        )
