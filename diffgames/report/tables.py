"""Fits side by side."""

from __future__ import annotations

import csv
import dataclasses
import io
import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, SupportsFloat

from diffgames.inputs import DataError, as_names, require_count, require_known, unknown
from diffgames.parameters import parts
from diffgames.payoffs import LinearPayoff
from diffgames.report import facts, formats
from diffgames.report.formats import Row, Sheet
from diffgames.results import Estimates, archive, summary, text
from diffgames.results.intervals import Intervals

Result = Estimates | Intervals
Results = Result | Sequence[Result] | Mapping[str, Result]

STARS = (0.1, 0.05, 0.01)
SUFFIXES = {".txt": "text", ".md": "markdown", ".tex": "latex", ".html": "html", ".csv": "csv"}
MOST_DECIMALS = 6  # past which a small number gets an exponent
_EXAMPLES = {"labels": {"rivals": "Competition"}, "indicate": {"Region effects": "region"}}


@dataclasses.dataclass(frozen=True, repr=False)
class Table:
    """A table of fits. It prints as text, and shows as HTML in a notebook.

    >>> print(dg.table([fit], names=["rivals"]).to_latex().splitlines()[1])
    \\toprule
    """

    fits: dict[str, Result]
    names: dict[str, str]  # each row's label
    stars: bool
    digits: int
    criteria: bool
    player_labels: dict[str, dict[str, str]]  # for each fit, of those who have a column
    indicated: list[Row]

    def to_text(self) -> str:
        """Aligned columns for a terminal."""
        return formats.as_text(self._sheet())

    def to_markdown(self) -> str:
        """A pipe table."""
        return formats.as_markdown(self._sheet())

    def to_latex(self) -> str:
        """A `tabular*` as wide as the text, which needs the booktabs package."""
        return formats.as_latex(self._sheet())

    def to_html(self) -> str:
        """An HTML table."""
        return formats.as_html(self._sheet())

    def to_csv(self) -> str:
        """Full precision, with standard errors in their own columns: Excel reads (1) as -1."""

        def inert(cell: str) -> str:
            formula = cell.lstrip()[:1] in tuple("=+-@") and not re.fullmatch(r"-[\d.e+-]+", cell)
            return "'" * formula + text.printable(cell)

        def line(label: str, cells: Sequence[Sequence[object]]) -> list[object]:
            pairs = zip(cells, endings, strict=True)
            return [inert(label), *(x for own, p in pairs for x in [*own, "", "", ""][: len(p)])]

        sheet, columns = self._sheet(), self._columns()
        errors = ["", " std. error", " stars"][: 2 + self.stars]
        sets = ["", " lower", " upper", " pieces"]
        endings = [sets if isinstance(fit, Intervals) else errors for fit, _ in columns]
        titles = zip(sheet.header[1:], endings, strict=True)
        rows = [line("name", [[inert(title + x) for x in own] for title, own in titles])]
        for name, label in self.names.items():
            rows.append(line(label, [_in_full(fit, _own(fit, name, p)) for fit, p in columns]))
        rows += [line(label, [[inert(x)] for x in cells]) for label, *cells in sheet.flat_facts]
        rows += [["Note", inert(note), *[""] * (len(rows[0]) - 2)] for note in sheet.notes]
        output = io.StringIO()
        csv.writer(output, lineterminator="\n").writerows(rows)
        return output.getvalue()

    def save(self, path: archive.PathLike) -> None:
        """Write the format that the suffix names: .txt, .md, .tex, .html or .csv."""
        content = getattr(self, f"to_{format_of(path)}")().rstrip("\n") + "\n"
        if format_of(path) == "html":
            content = '<meta charset="utf-8">\n' + content
        # Excel takes a CSV file for UTF-8 only when it starts with a mark.
        marked = format_of(path) == "csv" and not content.isascii()
        archive.replace_file(path, content.encode("utf-8-sig" if marked else "utf-8"))

    def _columns(self) -> list[tuple[Result, str | None]]:
        return [
            (fit, p)
            for label, fit in self.fits.items()
            for p in self.player_labels[label] or [None]
        ]

    def _sheet(self) -> Sheet:
        body: list[Row] = []
        for name, label in self.names.items():
            cells = [self._cells(fit, _own(fit, name, player)) for fit, player in self._columns()]
            body += map(list, zip((label, ""), *cells, strict=True))
        known = [facts.of(fit, self._number, self.criteria) for fit in self.fits.values()]
        below = [[fact, *(own.get(fact, "") for own in known)] for fact in facts.ORDER]
        below = [row for row in below if set(row[1:]) - {"", "yes"}]
        players = [list(own.values()) for own in self.player_labels.values()]
        legend = self._legend()
        return Sheet(list(self.fits), players, body, self.indicated + below, legend, self._notes())

    def _cells(self, fit: Result, name: str | None) -> tuple[str, str]:
        """An estimate, and what stands below it."""
        if name is None:
            return "", ""
        if isinstance(fit, Intervals):
            return self._number(fit.profile(name).best), fit.as_text(name, self.digits)
        error = summary.held(fit, name) or self._number(fit.std_error(name))
        return self._number(fit[name]) + _stars(fit, name) * self.stars, f"({error})"

    def _notes(self) -> list[str]:
        """Each caveat once, after the labels of its columns unless it holds for all."""
        columns: dict[str, list[str]] = {}
        for label, shown in self.fits.items():
            for note in dict.fromkeys(_caveats(shown)):
                columns.setdefault(note, []).append(label)
        return [
            note if len(labels) == len(self.fits) else f"{'; '.join(labels)}: {note}"
            for note, labels in sorted(columns.items(), key=lambda x: len(x[1]) < len(self.fits))
        ]

    def _number(self, value: SupportsFloat) -> str:
        """A small one gets the decimals that show two of its digits."""
        size = abs(value := float(value))
        needed = 1 - math.floor(math.log10(size)) if 0 < size < math.inf else 0
        if self.digits < needed <= MOST_DECIMALS:
            return f"{value:.{needed}f}"
        return text.number(value, self.digits)

    def _legend(self) -> str:
        marks = ", ".join(f"{'*' * (k + 1)} p < {level}" for k, level in enumerate(STARS))
        sets = any(isinstance(fit, Intervals) for fit in self.fits.values())
        return (
            "Standard errors in parentheses."
            + " Sets in brackets." * sets
            + f" {marks}." * self.stars
        )

    def __repr__(self) -> str:
        return self.to_text()

    def _repr_html_(self) -> str:
        return self.to_html()


def _players(result: Result) -> tuple[str, ...]:
    """Those who have a parameter of their own."""
    players = getattr(getattr(result, "fit", result), "players", ())
    return tuple(p for p in players if any(name.startswith(f"{p}.") for name in result.names))


def _split(result: Result, name: str) -> tuple[str | None, str]:
    """The player whose own a parameter is, if any, and the rest of its name."""
    player = max((p for p in _players(result) if name.startswith(f"{p}.")), key=len, default=None)
    return player, name if player is None else name.removeprefix(f"{player}.")


def _own(result: Result, name: str, player: str | None) -> str | None:
    """The parameter in this row and this player's column: its own, or else a shared one."""
    shared = name in result.names and name not in _lacked(result, player)
    own = player is not None and f"{player}.{name}" in result.names
    return f"{player}.{name}" if own else name if shared else None


def _lacked(result: Result, player: str | None) -> set[str]:
    """The coefficients of terms that are not in this player's formula."""
    game = getattr(getattr(result, "fit", result), "game", None)
    payoffs = parts(game, LinearPayoff) if player and game else []
    return {name for payoff in payoffs for name in payoff.names_without(str(player))}


def _indicated(fits: Mapping[str, Result], terms: str | Sequence[str]) -> dict[str, list[str]]:
    """For each fit, the coefficients of these terms or categories."""
    found: dict[str, list[str]] = {label: [] for label in fits}
    for term in as_names(terms):
        stem = re.escape(term)
        pattern = re.compile(rf"({stem}|C\({stem}(,.*)?\))(\[[^]]*\])*")
        own = {
            label: [name for name in fit.names if pattern.fullmatch(_split(fit, name)[1])]
            for label, fit in fits.items()
        }
        if not any(own.values()):
            stems = (
                _split(fit, name)[1].split("[")[0] for fit in fits.values() for name in fit.names
            )
            raise unknown("term or category to indicate", term, dict.fromkeys(stems))
        found = {label: found[label] + own[label] for label in fits}
    return found


def _caveats(shown: Any) -> list[str]:
    """A column's. A bootstrap has those of its fit too."""
    if not hasattr(shown, "fit"):
        return summary.caveats(shown)
    failed, made = int((~shown.converged).sum()), len(shown.converged)
    own = [f"{failed} of {made} bootstrap replications failed."] if failed else []
    return own if shown.fit is None else own + summary.caveats(shown.fit)


def _in_full(fit: Result, name: str | None) -> list[object]:
    """A name's cells in a CSV file."""
    if name is None:
        return [""]
    if isinstance(fit, Intervals):
        ends = ("" if math.isnan(end) else end for end in fit.conf_int(name))
        return [fit.profile(name).best, *ends, len(fit.pieces(name))]
    error = float(fit.std_error(name))
    return [float(fit[name]), "" if math.isnan(error) else error, _stars(fit, name)]


def _stars(fit: Estimates, name: str) -> str:
    error = float(fit.std_error(name))
    if not error > 0 or summary.held(fit, name):
        return ""
    p_value = float(fit.p_value(name))
    return "*" * sum(p_value < level for level in STARS)


def format_of(path: archive.PathLike) -> str:
    """The format that a file's suffix names."""
    require_known("table suffix", [Path(path).suffix.lower()], SUFFIXES)
    return SUFFIXES[Path(path).suffix.lower()]


def labelled(fits: Results) -> dict[str, Result]:
    """Fits under their labels. Those of a list are their methods, numbered if two are alike."""
    listed: Any = list(fits.values()) if isinstance(fits, Mapping) else fits
    listed = list(listed) if isinstance(listed, Sequence) else [listed]
    if not listed or not all(isinstance(fit, Result) for fit in listed):
        raise DataError("Give a fit, a list of fits, or a dict from labels to fits.")
    for fit in listed:
        if isinstance(fit, Estimates):
            fit._require_one("A table or plot")
    if isinstance(fits, Mapping):
        return {str(label): fit for label, fit in fits.items()}
    methods = [getattr(fit, "title", type(fit).__name__).partition(":")[0] for fit in listed]
    if len(set(methods)) < len(methods):
        methods = [f"({k}) {method}" for k, method in enumerate(methods, start=1)]
    return dict(zip(methods, listed, strict=True))


def chosen_names(
    fits: Mapping[str, Result], names: Sequence[str] | Mapping[str, str] | None
) -> dict[str, str]:
    """The parameters to show, with their labels."""
    shown = [n for fit in fits.values() for n in fit.names if n not in getattr(fit, "hidden", ())]
    require_known("parameter", as_names(names), shown)
    return dict(names) if isinstance(names, Mapping) else {n: n for n in as_names(names) or shown}


def table(
    fits: Results,
    *,
    names: Sequence[str] | Mapping[str, str] | None = None,
    stars: bool = False,
    digits: int = 3,
    criteria: bool = False,
    by_player: bool = False,
    labels: Mapping[str, str] | None = None,
    indicate: Mapping[str, str | Sequence[str]] | None = None,
) -> Table:
    """Put fits side by side, with their standard errors, samples, assumptions and notes.

    Args:
        fits: A list of fits, bootstraps or intervals, or a dict from each column's label to one.
        names: The parameters to show, in order, or a dict from each to its label.
        stars: Whether to mark p-values below 0.1, 0.05 and 0.01.
        criteria: Whether to show the AIC and BIC of fits that have a likelihood.
        by_player: Whether each player has a column, and each term one row. A shared coefficient
            is repeated. `names` may then list terms.
        labels: The text to show for a parameter, a term or a player. Other keys are ignored, so
            that one dict serves a whole paper.
        indicate: From a row's label to a category, a term or a list of them. The row says yes or
            no, in place of their coefficients.

    >>> "Competition" in dg.table({"Logit": fit}, labels={"rivals": "Competition"}).to_markdown()
    True
    """
    require_count("digits", digits)
    for option, given in (("labels", labels), ("indicate", indicate)):
        if not isinstance(given, Mapping | None):
            raise DataError(f"{option}= must be a dict, as in {option}={_EXAMPLES[option]}.")
    columns, words = labelled(fits), {name: str(x) for name, x in (labels or {}).items()}
    marked = {str(label): _indicated(columns, x) for label, x in (indicate or {}).items()}
    left_out = {name for own in marked.values() for each in own.values() for name in each}
    rows = _rows(columns, names, left_out, words, bool(by_player))
    players = {
        label: {p: words.get(p, p) for p in (_players(fit) if by_player else ())}
        for label, fit in columns.items()
    }
    indicated = [
        [row, *("yes" if x else "no" for x in own.values())] for row, own in marked.items()
    ]
    return Table(columns, rows, bool(stars), digits, bool(criteria), players, indicated)


def _rows(
    fits: Mapping[str, Result],
    names: Sequence[str] | Mapping[str, str] | None,
    left_out: set[str],
    words: dict[str, str],
    by_player: bool,
) -> dict[str, str]:
    """The rows to show, with their labels."""
    shown = chosen_names(fits, None)
    split = {
        name: _split(fit, name) for fit in fits.values() for name in fit.names if name in shown
    }
    terms = [term for _, term in split.values()] * by_player
    require_known("parameter", as_names(names), [*shown, *terms])
    rows: dict[str, str] = {}
    for name in as_names(names) or [name for name in shown if name not in left_out]:
        player, term = split.get(name, (None, name))
        label = words.get(term, term)
        if player is not None and not by_player:
            label = f"{label}, {words.get(player, player)}" if {term, player} & {*words} else name
        label = names[name] if isinstance(names, Mapping) else words.get(name, label)
        rows.setdefault(term if by_player else name, label)
    return rows
