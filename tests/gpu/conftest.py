"""`make test-gpu` runs these on a GPU. Otherwise a CPU makes an accelerator's choices."""

import jax
import pytest

from tests.gpu.devices import REQUIRED


def pytest_configure():
    if REQUIRED and jax.default_backend() != "gpu":
        raise pytest.UsageError(
            "JAX finds no GPU. Run this on a machine with one, after pip install '.[cuda]' or "
            "'.[cuda13]'. To rehearse on a CPU, run pytest tests/gpu."
        )
