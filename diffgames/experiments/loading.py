"""`load`, for all that the library saves: fits, intervals and checkpoints."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from diffgames.experiments import bootstrap, checkpoint, monte_carlo
from diffgames.experiments.checkpoint import Results
from diffgames.inputs import limits, warn
from diffgames.inputs.errors import MALFORMED
from diffgames.numerics import Status
from diffgames.results import Fit, archive, storage


def load(path: archive.PathLike, classes: Sequence[type] = ()) -> Any:
    """Open a saved `Fit` or `Intervals`. Nothing in the file is executed.

    A checkpoint gives the `Study` or `Bootstrap` of its finished replications.

    Args:
        classes: Your own classes in its game. Without them it opens with `game` set to None.

    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     fit.save(pathlib.Path(folder, "entry.npz"))
    ...     dg.load(pathlib.Path(folder, "entry.npz")).params == fit.params
    True
    """
    newest = {storage.KIND: storage.VERSION, checkpoint.KIND: checkpoint.VERSION}
    kind, header, arrays = archive.read_any(path, newest)
    if kind == storage.KIND:
        return storage.decoded(path, header, arrays, Fit, classes)
    try:
        _require_whole(arrays)
        found = (_bootstrap if "units" in header["study"] else _study)(header, arrays)
        str(found)
    except MALFORMED:
        raise archive.damaged(path, kind) from None
    return found


def _require_whole(results: Results) -> None:
    """Raise unless all results have the same replications, and are of a sane size and kind."""
    (length,) = {len(values) for values in results.values()}
    widest = max(max(values.shape[1:], default=0) for values in results.values())
    if not length or widest > limits.PARAMETERS:
        raise ValueError
    for name, values in results.items():
        if name.startswith("status") and not (
            values.ndim == 1 and np.isin(values, [*Status]).all()
        ):
            raise ValueError


def _bootstrap(header: dict[str, Any], results: Results) -> bootstrap.Bootstrap:
    names = tuple(header["study"]["parameters"])
    if results["estimates"].shape[1:] != (len(names),):
        raise ValueError
    # A file from version 0.1.0 has the draws alone.
    sample = header.get("about", {}).get("sample", {"estimates": [np.nan] * len(names)})
    return bootstrap.gathered(results, names, header["study"]["units"], None, **sample)


def _study(header: dict[str, Any], results: Results) -> monte_carlo.Study:
    facts = header["study"]
    estimates, p_values, pieces = (
        [results[f"{kind}.{k}"] for k in range(sum(x.startswith(f"{kind}.") for x in results))]
        for kind in ("estimates", "p_value", "pieces")
    )
    if (layouts := header.get("about", {}).get("names")) is None:
        # The truth's names could be in another order, or of another game.
        warn(
            "This checkpoint does not name its parameters, so they are numbered in the estimator's "
            "order and have no truth. Compare study.estimates with your design's params."
        )
        layouts = [*((_numbered(x), ()) for x in estimates), *map(_numbered, pieces)]
    labels = iter(facts["estimators and tests"])
    fitted, tested = (list(itertools.islice(labels, len(x))) for x in (estimates, p_values))
    return monte_carlo.gathered(
        results, facts["sample sizes"], facts["true parameters"], layouts, fitted, tested, [*labels]
    )


def _numbered(values: np.ndarray) -> list[str]:
    return [f"parameter[{k}]" for k in range(values.shape[1])]
