"""The replications of a study so far, kept in a file."""

import json
import os
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from diffgames.experiments import options
from diffgames.inputs import DataError
from diffgames.numerics import Status, device
from diffgames.results import archive

KIND, VERSION = "checkpoint", 1
EDITION = 2  # of the defaults; raised by any change that moves some replications and not others
MOST_ASTRAY = 0.1  # the share of replications that an accelerator's rounding may send elsewhere

Results = dict[str, np.ndarray]  # each with a row per replication


class Checkpoint(NamedTuple):
    """A path, and the plain facts that say which study its file belongs to.

    The study's `parts` are its estimators and its game or data, from `options.described`.
    `about` is what `load` needs to present the results.
    """

    path: archive.PathLike
    study: dict[str, Any]
    parts: Sequence[Any] = ()
    about: Mapping[str, Any] = {}

    def unverified(self) -> int:
        """How many replications were saved under earlier defaults, and so must be run again."""
        if not os.path.lexists(os.path.expanduser(self.path)):
            return 0
        header, saved = archive.read(self.path, KIND, VERSION)
        same = header.get("study") == json.loads(json.dumps(self.study))
        lengths = [len(values) for values in saved.values() if values.ndim]
        return min(lengths, default=0) if same and not _is_current(header) else 0

    def load(self, first: Results) -> Results | None:
        """What is saved, if anything. `first` is the study's opening replications, run afresh.

        No description captures a user's own design or moments, but its results do.
        """
        if not os.path.lexists(os.path.expanduser(self.path)):
            return None
        header, saved = archive.read(self.path, KIND, VERSION)
        lengths = {values.shape[:1] for values in saved.values()}
        if not isinstance(header.get("study"), dict) or len(lengths) != 1 or lengths == {()}:
            raise archive.damaged(self.path, KIND)
        for fact, value in json.loads(json.dumps(self.study)).items():
            if header["study"].get(fact) != value:
                raise self._foreign(f"its {fact} differ from this one's")
        if saved.keys() != first.keys():
            raise self._foreign("it holds other results")
        if "parts" in header and (reason := options.difference(header["parts"], [*self.parts])):
            raise self._foreign(reason)
        exact = not (header.get("accelerator") or device.current().is_accelerator)
        if _other_result(saved, first, exact):
            cause = "its design, data or estimator"
            cause += "" if _is_current(header) else ", or the earlier version that wrote it,"
            raise self._foreign(f"{cause} gives other results")
        return saved

    def save(self, results: Results) -> None:
        """Replace the file with these replications."""
        header = {
            "study": self.study,
            "edition": EDITION,
            "parts": list(self.parts),
            "about": dict(self.about),
            "accelerator": device.current().is_accelerator,
        }
        archive.write(self.path, KIND, VERSION, header, results)

    def _foreign(self, reason: str) -> DataError:
        return DataError(
            f"The checkpoint {str(self.path)!r} belongs to another study: {reason}. It was left "
            "as it is, and dg.load gives its finished replications. Use another path to start anew."
        )


def _is_current(header: dict[str, Any]) -> bool:
    return header.get("edition") == EDITION


def _other_result(saved: Results, first: Results, exact: bool) -> str | None:
    """A result in which the replications that both hold differ.

    Unless rounding is `exact`ly repeated, a search that failed may end anywhere, and one that
    nearly did may end otherwise.
    """
    shared = min(len(next(iter(each.values()))) for each in (saved, first))
    for name, values in first.items():
        old, new = saved[name][:shared], values[:shared]
        if old.shape != new.shape:
            return name
        close = np.isclose(old, new, 1e-5, 1e-9, equal_nan=True)
        astray = ~close.all(axis=tuple(range(1, close.ndim)))
        kind, dot, number = name.partition(".")
        if not exact and kind in ("estimates", "std_errors", "status"):
            statuses = (each[f"status{dot}{number}"][:shared] for each in (saved, first))
            astray &= np.any([status == Status.CONVERGED for status in statuses], axis=0)
        if astray.sum() > (0 if exact else MOST_ASTRAY * shared):
            return name
    return None
