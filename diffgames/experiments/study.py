"""The result of a Monte Carlo study, and its statistics with their simulation errors."""

from __future__ import annotations

import collections
import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Bool, Float, Int

from diffgames.experiments.figures import Figure, cell, mean, median, root
from diffgames.experiments.sets import Sets
from diffgames.inputs import DataError, quoted, require_known
from diffgames.numerics import Status
from diffgames.numerics.statistics import critical_value, reaches_zero, require_level
from diffgames.results import text

if TYPE_CHECKING:
    import pandas as pd

STATISTICS = ("bias", "spread", "rmse", "median_error", "mean_std_error", "coverage", "failed")


@dataclasses.dataclass(frozen=True, repr=False)
class Replications:
    """One estimator's result in every replication, the failed ones too."""

    names: tuple[str, ...]
    truth: Float[np.ndarray, " params"]  # NaN where the design states none
    estimates: Float[np.ndarray, "replications params"]
    std_errors: Float[np.ndarray, "replications params"]
    status: Int[np.ndarray, " replications"]
    fixed: tuple[str, ...] = ()
    degrees_of_freedom: Int[np.ndarray, " replications"] | None = None  # with clusters
    deviations: tuple[str, ...] = ()

    @property
    def converged(self) -> Bool[np.ndarray, " replications"]:
        """Which replications converged."""
        return self.status == Status.CONVERGED

    def statistics(self, name: str, level: float = 0.95) -> dict[str, Figure]:
        """Each statistic of one parameter, with its simulation error.

        Coverage counts a failed replication as a miss, and one that `withheld` its interval too.
        The others are over those that gave an estimate.
        """
        require_known("parameter", [name], self.names)
        k = self.names.index(name)
        good = self.converged & ~np.isnan(self.estimates[:, k])
        estimates, errors = self.estimates[good, k], self.estimates[:, k] - self.truth[k]
        reach = critical_value(level, self.degrees_of_freedom) * self.std_errors[:, k]
        covered = np.abs(errors) <= reach
        if name in self.deviations:
            low, high = self.estimates[:, k] - reach, self.estimates[:, k] + reach
            covered |= reaches_zero(low, high) & (self.truth[k] <= high)
        covered &= good
        centred = estimates - mean(estimates)[0]
        return {
            "bias": mean(errors[good]),
            "spread": root(mean(centred**2 * len(centred) / max(len(centred) - 1, 1))),
            "rmse": root(mean(errors[good] ** 2)),
            "median_error": median(np.abs(errors[good])),
            "mean_std_error": mean(self.std_errors[good & ~np.isnan(self.std_errors[:, k]), k]),
            "coverage": mean(covered + 0 * self.truth[k]),
            "failed": mean(1.0 * ~self.converged),
        }

    def withheld(self, name: str) -> Figure:
        """The share of replications that found an optimum, but gave it no standard error here."""
        require_known("parameter", [name], self.names)
        found = self.converged | (self.status >= Status.SEVERAL_EQUILIBRIA)  # by a check of it
        return mean(1.0 * (found & np.isnan(self.std_errors[:, self.names.index(name)])))

    def __repr__(self) -> str:
        return text.as_text(self.parts())

    def _repr_html_(self) -> str:
        return text.as_html(self.parts())

    def parts(self) -> text.Parts:
        """What it shows."""
        rows = []
        for name, truth in zip(self.names, self.truth, strict=True):
            if name not in self.fixed:
                figures = self.statistics(name)
                rows.append(
                    [name, text.number(truth), *(cell(figures[s]) for s in STATISTICS[:-1])]
                )
        header = ["", "truth", "bias", "spread", "RMSE", "median |error|", "mean s.e.", "95% cover"]
        causes = collections.Counter(Status(code).name for code in self.status[~self.converged])
        failed = f"Failed: {(~self.converged).sum()} of {len(self.status)}"
        failed += f", a share of {cell(mean(1.0 * ~self.converged))}"
        if causes:
            failed += ": " + ", ".join(f"{count} {cause}" for cause, count in causes.items())
            failed += ". Coverage counts them as misses; the other columns leave them out."
        shares = {name: self.withheld(name) for name in self.names}
        withheld = ", ".join(f"{name} {cell(x)}" for name, x in shares.items() if x[0] > 0)
        misses = [f"Shares with no interval, which count as misses: {withheld}"] * bool(withheld)
        return [text.Grid(header, rows), failed, *map(text.printable, misses)]


@dataclasses.dataclass(frozen=True, repr=False)
class Study:
    """Every replication of a Monte Carlo study.

    `study[label]` is one estimator's `names`, `truth`, `estimates`, `std_errors`, `status`,
    `converged`, `statistics(name)` and `withheld(name)`. With one estimator, the study has them.
    `study.intervals[label]` has `pieces`, `statistics(name)` and `coverage(name, low, high)`.

    >>> study = dg.monte_carlo(design, design.estimator, n_markets=400, replications=20, key=0)
    >>> study.estimates.shape, list(study.statistics("rivals"))[:3]
    ((20, 5), ['bias', 'spread', 'rmse'])
    """

    n_markets: int
    replications: int
    estimators: dict[str, Replications]
    p_values: dict[str, Float[np.ndarray, " replications"]]
    intervals: dict[str, Sets] = dataclasses.field(default_factory=dict)

    def __getitem__(self, label: str) -> Replications:
        require_known("estimator", [label], self.estimators)
        return self.estimators[label]

    def __getattr__(self, attribute: str) -> Any:
        if attribute not in (*Replications.__annotations__, "converged", "statistics", "withheld"):
            raise AttributeError(f"A Study has no attribute {attribute!r}.")
        return getattr(self[_only("estimator", self.estimators)], attribute)

    def rejection_rate(self, test: str | None = None, level: float = 0.05) -> Figure:
        """The share of rejections where the test could be computed, and its simulation error."""
        require_level(level)
        test = _only("test", self.p_values) if test is None else test
        require_known("test", [test], self.p_values)
        p_values = self.p_values[test]
        return mean(1.0 * (p_values[~np.isnan(p_values)] <= level))

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """A pandas table of the statistics. Simulation errors are in the columns `*_sim_error`."""
        import pandas as pd

        rows = []
        for label, run in self.estimators.items():
            for name, truth in zip(run.names, run.truth, strict=True):
                rows.append(_row(label, name, truth, run.statistics(name, level)))
        for label, sets in self.intervals.items():
            for name, truth in zip(sets.names, sets.truth, strict=True):
                rows.append(_row(label, name, truth, sets.statistics(name)))
        return pd.DataFrame(rows).set_index(["estimator", "name"]) if rows else pd.DataFrame()

    def summary(self) -> str:
        """The tables of all estimators and tests."""
        return text.as_text(self._parts())

    def _repr_html_(self) -> str:
        return text.as_html(self._parts())

    def _parts(self) -> text.Parts:
        parts: text.Parts = [
            f"{self.replications} replications of {self.n_markets} markets. "
            "Simulation errors are in parentheses."
        ]
        runs: Any = *self.estimators.items(), *self.intervals.items()
        for label, run in runs:
            parts += ["", text.printable(label), *run.parts()]
        rows = []
        for test, values in self.p_values.items():
            rates = (cell(self.rejection_rate(test, level)) for level in (0.01, 0.05, 0.1))
            rows.append([test, *rates, str(np.isnan(values).sum())])
        if rows:
            parts += ["", text.Grid(["Rejection rate", "at 1%", "at 5%", "at 10%", "failed"], rows)]
        return parts

    def __repr__(self) -> str:
        return self.summary()


def _row(label: str, name: str, truth: float, statistics: dict[str, Figure]) -> dict[str, object]:
    row = {"estimator": label, "name": name, "truth": truth}
    for statistic, (value, error) in statistics.items():
        row |= {statistic: value, f"{statistic}_sim_error": error}
    return row


def _only(kind: str, labelled: dict[str, Any]) -> str:
    if len(labelled) != 1:
        raise DataError(f"The study has {len(labelled)} {kind}s. Name one of: {quoted(labelled)}.")
    return next(iter(labelled))
