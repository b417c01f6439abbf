"""The replications of a study so far, kept in a file."""

import json
import os
from typing import Any, NamedTuple

import numpy as np

from diffgames.data.errors import DataError
from diffgames.results import archive

KIND, VERSION = "checkpoint", 1

Results = dict[str, np.ndarray]  # each with a row per replication


class Checkpoint(NamedTuple):
    """A path, and the plain facts that say which study its file belongs to."""

    path: archive.PathLike
    study: dict[str, Any]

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
        for name, values in first.items():
            shared = min(len(values), len(saved[name]))
            old, new = saved[name][:shared], values[:shared]
            if old.shape != new.shape or not np.allclose(old, new, 1e-5, 1e-9, equal_nan=True):
                raise self._foreign("its design, data or estimator gives other results")
        return saved

    def save(self, results: Results) -> None:
        """Replace the file with these replications."""
        archive.write(self.path, KIND, VERSION, {"study": self.study}, results)

    def _foreign(self, reason: str) -> DataError:
        return DataError(
            f"The checkpoint {str(self.path)!r} belongs to another study: {reason}. It was left "
            "as it is. Use another path, or delete it to start again."
        )
