"""What the commands print, and how they end."""

from __future__ import annotations

import contextlib
import itertools
import json
import math
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, SupportsFloat

import typer

from diffgames.experiments.study import Study
from diffgames.inputs.errors import DataError, DiffgamesWarning
from diffgames.numerics import Status
from diffgames.results import Estimates, Fit, criteria, summary
from diffgames.results.intervals import Intervals
from diffgames.results.text import printable

if TYPE_CHECKING:
    from diffgames.experiments.sets import Sets
    from diffgames.experiments.study import Replications

NOT_CONVERGED, BAD_INPUT = 1, 2


def complain(kind: str, message: object) -> None:
    """One line on standard error."""
    print(f"{kind}: {printable(' '.join(str(message).splitlines()))}", file=sys.stderr)


@contextlib.contextmanager
def reporting() -> Iterator[None]:
    """Show warnings and input errors as single lines, with no traceback."""
    with warnings.catch_warnings():
        warnings.simplefilter("default", DiffgamesWarning)
        warnings.showwarning = lambda message, *_, **__: complain("Warning", message)
        try:
            yield
        except DataError as error:
            complain("Error", error)
            raise typer.Exit(BAD_INPUT) from None


def finite(value: SupportsFloat | None) -> float | None:
    """A number for JSON, which has no NaN."""
    return float(value) if value is not None and math.isfinite(value) else None


def _by_name(found: Estimates) -> dict[str, dict[str, float | None]]:
    rows = zip(found.names, found.estimates.tolist(), found.std_errors.tolist(), strict=True)
    return {
        name: {"estimate": finite(estimate), "std_error": finite(error)}
        for name, estimate, error in rows
        if name not in getattr(found, "hidden", ())
    }


def fit_as_json(fit: Fit, thresholds: Any = None) -> str:
    """The fit as `--json` prints it."""
    rows, total = summary.used_sizes(fit)
    likelihood = "log_pseudo_likelihood" if criteria.is_pseudo(fit) else "log_likelihood"
    report = {
        "converged": bool(fit.converged),
        "status": Status(int(fit.status)).name.lower(),
        "n_markets": rows,
        likelihood: finite(fit.log_likelihood),
        "params": _by_name(fit),
        "notes": summary.caveats(fit),
    }
    if summary.are_players(fit):
        report |= {"n_markets": int(fit.diagnostics["peer_markets"]), "n_players": rows}
    if fit.degrees_of_freedom is not None:
        report["degrees_of_freedom"] = int(fit.degrees_of_freedom)
    if total != rows:
        report["n_with_counts"] = total
    if set_aside := float(fit.diagnostics.get("set_aside", 0)):
        report["set_aside"] = round(set_aside)
    if "at_bound" in fit.diagnostics:
        report["at_bound"] = list(itertools.compress(fit.names, fit.diagnostics["at_bound"]))
    if none := float(fit.diagnostics.get("no_pure_equilibrium", 0)):
        report["no_pure_equilibrium"] = finite(none)
    if thresholds is not None:
        report["thresholds"] = _by_name(thresholds)
        report["proportional_p_value"] = thresholds.test and finite(thresholds.test.p_value)
    return json.dumps(report, indent=2)


def intervals_as_json(found: Intervals) -> str:
    """The sets as `--json` prints them. An end that is infinite is null."""
    sets = {
        name: {
            "best": finite(own.best),
            "pieces": [[finite(end) for end in piece] for piece in found.pieces(name)],
        }
        for name, own in zip(found.names, found.profiles, strict=True)
    }
    facts = ("converged", "empty", "best_fit", "level", "n_markets", "message")
    return json.dumps({fact: getattr(found, fact) for fact in facts} | {"sets": sets}, indent=2)


def _figures(run: Replications | Study | Sets) -> dict[str, dict[str, float | None]]:
    params: dict[str, dict[str, float | None]] = {}
    for name, truth in zip(run.names, run.truth, strict=True):
        params[name] = {"truth": finite(truth)}
        for statistic, (value, error) in run.statistics(name).items():
            params[name] |= {statistic: finite(value), f"{statistic}_sim_error": finite(error)}
    return params


def study_as_json(design: str, study: Study) -> str:
    """The study as `--json` prints it."""
    report = {
        "design": design,
        "n_markets": study.n_markets,
        "replications": study.replications,
        "failed": int((~study.converged).sum()),
        "params": _figures(study),
    }
    if study.intervals:
        report["intervals"] = {label: _figures(sets) for label, sets in study.intervals.items()}
    return json.dumps(report, indent=2)


def require_apart(inputs: list[str | None], outputs: list[str | None]) -> None:
    """Refuse an output that is an input or another output, however their paths are spelled."""

    def identity(path: str) -> object:
        target = os.path.realpath(os.path.expanduser(path))
        # A hard link, or another case on Windows and macOS, names the same file.
        return os.stat(target)[1:3] if os.path.exists(target) else os.path.normcase(target)

    taken = {identity(path) for path in inputs if path}
    for path in filter(None, outputs):
        if identity(path) in taken:
            raise DataError(f"{path!r} would overwrite the data or another output. Rename it.")
        taken.add(identity(path))


def attempt(write: Callable[[str], None], path: str) -> bool:
    """Write a file, or make another output, and say whether that worked."""
    try:
        write(path)
    except DataError as error:
        complain("Error", error)
        return False
    return True
