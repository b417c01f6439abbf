"""What a fit says in words."""

from __future__ import annotations

import html
import math
import re
from typing import TYPE_CHECKING, Any

import numpy as np

from diffgames.data import digests
from diffgames.inputs import quoted
from diffgames.numerics.status import CAUSES, JUMPED, MESSAGES, Status
from diffgames.results import criteria, text

if TYPE_CHECKING:
    from diffgames.games import Note
    from diffgames.results import Fit


def header(fit: Any) -> tuple[str, ...]:
    """The names of the columns of `rows`."""
    ratio = "z" if fit.degrees_of_freedom is None else "t"
    return "", "estimate", "std. error", ratio, f"P>|{ratio}|", "[95%", "interval]"


def _filled(template: str, fit: Fit) -> str:
    def value(match: re.Match[str]) -> str:
        if match[1] == "suspects":
            marked = np.asarray(fit.suspects)
            names = [name for name, mark in zip(fit.names, marked, strict=True) if mark]
            return quoted(names) or "some parameters"
        if match[1] == "constant":
            return _constant_players(fit)
        if match[1] not in fit.diagnostics:
            return match[0]
        return ", ".join(text.brief(float(x)) for x in np.ravel(fit.diagnostics[match[1]]))

    if are_players(fit):  # these count rows
        template = re.sub(r"^Markets (?=set aside|left out|dropped)", "Players ", template)
    return re.sub(r"\{(\w+)\}", value, template)


def are_players(fit: Any) -> bool:
    """Whether its rows are players without names, and not markets."""
    return "peer_markets" in getattr(fit, "diagnostics", ())


def _constant_players(fit: Fit) -> str:
    shares = np.asarray(fit.diagnostics["share_acting"])
    return " and ".join(
        f"{player!r} {'always' if share else 'never'} acts"
        for player, share in zip(fit.players, shares, strict=True)
        if share in (0, 1)
    )


def message(fit: Fit) -> str:
    """The cause of the fit's status, and its remedy."""
    status = Status(int(fit.status))
    if failed := [note for note in fit.notes if note.fails == status > 0 and _holds(note, fit)]:
        return " ".join(_filled(note.text, fit) for note in failed)
    unfound = status in (Status.SEPARATION, Status.NOT_IDENTIFIED)
    for cause, template in CAUSES.items():
        if unfound and np.any(fit.diagnostics.get(cause, False)):
            return _filled(template, fit)
    if status == Status.STALLED and float(fit.diagnostics.get("used_with_several", 0)) > 0:
        has_likelihood = fit.game is None or fit.game.offers("play")
        return JUMPED.format(remedy="MaximumLikelihood" if has_likelihood else "GMM")
    return _filled(MESSAGES[status], fit)


def kind_of_errors(fit: Any) -> str:
    """Robust, clustered or otherwise."""
    return _filled(fit.errors, fit)


def notes(fit: Fit, warnings_only: bool = False) -> list[str]:
    """The fit's notes whose conditions hold."""
    return [
        _filled(note.text, fit)
        for note in fit.notes
        if (note.warns or not warnings_only) and not note.fails and _holds(note, fit)
    ]


def _holds(note: Note, fit: Fit) -> bool:
    return note.when is None or bool(np.any(np.asarray(fit.diagnostics.get(note.when, 0)) > 0))


def sizes(fit: Fit) -> tuple[str, str | None]:
    """The rows that count for anything, and their total with counts if that differs."""
    rows = int(fit.diagnostics.get("rows", fit.n_markets))
    total = float(fit.diagnostics.get("occurrences", rows))
    return str(rows), None if total == rows else f"{total:,.12g}"


def used_sizes(fit: Fit) -> tuple[int, float]:
    """The rows that the estimate rests on, and their total with counts."""
    rows = int(fit.diagnostics.get("rows", fit.n_markets))
    total = float(fit.diagnostics.get("occurrences", rows))
    if not (aside := float(fit.diagnostics.get("set_aside", 0))):
        return rows, total
    if (used := digests.of_used(fit).get("used")) is not None and rows == fit.n_markets:
        return int(used), total - aside
    # The mask may hold rows that count for nothing, so only the total is known.
    return round(total - aside), total - aside


def caveats(result: Any) -> list[str]:
    """What must go wherever a result's numbers go: why it failed, and its notes."""
    if not hasattr(result, "diagnostics"):
        return list(result._notes() if hasattr(result, "_notes") else getattr(result, "notes", ()))
    return ([] if result.converged else [f"NOT CONVERGED. {message(result)}"]) + notes(result)


def _opening(fit: Fit) -> list[str]:
    rows, total = sizes(fit)
    markets = rows if total is None else f"{rows} ({total} with their counts)"
    facts = [f"Markets: {markets}", f"Players: {', '.join(fit.players)}"]
    if are_players(fit):
        facts = [f"Markets: {fit.diagnostics['peer_markets']:.0f}", f"Players: {markets}"]
    if fit.log_likelihood is not None:
        # The mark, and not the title, so that a saved summary stays as it was.
        name = criteria.PSEUDO if fit.diagnostics.get("pseudo", False) else criteria.PLAIN
        facts.append(f"{name}: {text.number(float(fit.log_likelihood))}")
    else:
        facts.append(f"Objective: {text.number(float(fit.objective))}")
    facts.append(f"Errors: {kind_of_errors(fit)}")
    state = "Converged" if bool(fit.converged) else f"NOT CONVERGED. {message(fit)}"
    return [fit.title, "   ".join(facts), state]


def held(fit: Any, name: str) -> str | None:
    """Why a parameter has no error to show: "fixed", "not identified" or at a "boundary"."""
    if name in getattr(fit, "fixed", ()):
        return "fixed"
    lost = getattr(getattr(fit, "fit", fit), "diagnostics", {}).get("unidentified")
    if lost is not None and np.asarray(lost)[fit.names.index(name)]:
        return "not identified"
    marked = hasattr(fit, "suspects") and np.asarray(fit.suspects)[fit.names.index(name)]
    return "boundary" if marked and fit.converged else None


def rows(fit: Any) -> list[list[str]]:
    """A line of cells for each of a fit's, or other estimates', names."""
    rows, errors = [], np.asarray(fit.std_errors)
    estimates, gaps = np.asarray(fit.estimates), np.asarray(fit._gaps())
    for name, estimate, gap, error in zip(fit.names, estimates, gaps, errors, strict=True):
        if name in getattr(fit, "hidden", ()):
            continue
        if mark := held(fit, name):
            rows.append([name, text.number(estimate), f"({mark})", "", "", "", ""])
            continue
        z = gap / error if error > 0 else math.nan
        tests = [
            "." if math.isnan(z) else f"{z:.2f}",
            "." if math.isnan(z) else f"{fit.p_value(name):.3f}",
        ]
        ends = [text.number(float(end)) for end in fit.conf_int(name)]
        rows.append([name, text.number(estimate), text.number(error), *tests, *ends])
    return rows


def as_text(fit: Fit) -> str:
    """The summary for a terminal."""
    opening, closing = (map(text.printable, lines) for lines in (_opening(fit), notes(fit)))
    return "\n".join([*opening, "", text.grid(header(fit), rows(fit)), "", *closing]).rstrip()


def as_html(fit: Fit) -> str:
    """The summary for a notebook."""
    opening, closing = (
        "<br>".join(map(html.escape, lines)) for lines in (_opening(fit), notes(fit))
    )
    grid = text.html_grid(header(fit), rows(fit))
    return f"<div><p>{opening}</p>\n{grid}\n<p>{closing}</p></div>"
