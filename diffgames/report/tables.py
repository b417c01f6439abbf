"""Fits side by side."""

from __future__ import annotations

import csv
import dataclasses
import html
import io
import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, SupportsFloat

from diffgames.inputs import DataError, as_names, require_count, require_known
from diffgames.results import Estimates, archive, criteria, summary, text
from diffgames.results.intervals import Intervals

Result = Estimates | Intervals
Results = Result | Sequence[Result] | Mapping[str, Result]

STARS = (0.1, 0.05, 0.01)
SUFFIXES = {".txt": "text", ".md": "markdown", ".tex": "latex", ".html": "html", ".csv": "csv"}

_LATEX = {character: "\\" + character for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # After the \\ that ends a row, these would be read as its options.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}


@dataclasses.dataclass(frozen=True, repr=False)
class Table:
    """A table of fits. It prints as text, and shows as HTML in a notebook.

    >>> print(dg.table([fit], names=["rivals"]).to_latex().splitlines()[1])
    \\toprule
    """

    fits: dict[str, Result]
    names: dict[str, str]  # each parameter's label
    stars: bool
    digits: int
    criteria: bool = False

    def to_text(self) -> str:
        """Aligned columns for a terminal."""
        body, facts = self._body(), self._facts()
        if self.stars:  # so that the digits line up
            body = [[row[0], *(c + " " * (3 - c.count("*")) for c in row[1:])] for row in body]
        grid = text.grid(["", *self.fits], [*body, [""] * (len(self.fits) + 1), *facts])
        return "\n".join([grid, self._legend(), *map(text.printable, self._notes())])

    def to_markdown(self) -> str:
        """A pipe table."""

        def safe(cell: str) -> str:
            return re.sub(r"([\\`*_\[\]<>|&$~])", r"\\\1", text.printable(cell))

        def line(cells: Sequence[str]) -> str:
            return "| " + " | ".join(map(safe, cells)) + " |"

        rule = "|:--|" + "--:|" * len(self.fits)
        rows = map(line, [*self._body(), *self._facts()])
        legend = self._legend().replace("*", "\\*")
        grid = "\n".join([line(["", *self.fits]), rule, *rows])
        return "\n\n".join([grid, legend, *map(safe, self._notes())])

    def to_latex(self) -> str:
        """A `tabular` that needs the booktabs package."""

        def words(cell: str) -> str:
            return "".join(_LATEX.get(character, character) for character in text.printable(cell))

        def figure(cell: str) -> str:
            found = re.fullmatch(r"(\(?)(-?[\d.]+)(?:e([-+]\d+))?(\)?)(\**)", cell)
            if re.fullmatch(r"\[[-+\d.einf, \[\]or]+\]", cell):
                sets = re.sub(r"e([-+]\d+)", lambda e: rf"{{\times}}10^{{{int(e[1])}}}", cell)
                return "$" + sets.replace(" or ", r" \cup ").replace("inf", r"\infty") + "$"
            if found is None:
                return words(cell)
            power = rf"{{\times}}10^{{{int(found[3])}}}" if found[3] else ""
            stars = f"{{}}^{{{found[5]}}}" if found[5] else ""
            return f"${found[1]}{found[2]}{power}{found[4]}{stars}$"

        def lines(rows: list[list[str]]) -> list[str]:
            return [" & ".join([words(row[0]), *map(figure, row[1:])]) + r" \\" for row in rows]

        width = len(self.fits) + 1
        folded = rf"\multicolumn{{{width}}}{{p{{0.8\linewidth}}}}"  # a note can be a paragraph
        return "\n".join(
            [
                rf"\begin{{tabular}}{{l{'c' * len(self.fits)}}}",
                r"\toprule",
                " & ".join(map(words, ["", *self.fits])) + r" \\",
                r"\midrule",
                *lines(self._body()),
                r"\midrule",
                *lines(self._facts()),
                r"\bottomrule",
                rf"\multicolumn{{{width}}}{{l}}{{\footnotesize {words(self._legend())}}} \\",
                *(rf"{folded}{{\footnotesize {words(note)}}} \\" for note in self._notes()),
                r"\end{tabular}",
            ]
        )

    def to_html(self) -> str:
        """An HTML table."""
        grid = text.html_grid(["", *self.fits], [*self._body(), *self._facts()])
        below = (f"<p>{html.escape(line)}</p>" for line in [self._legend(), *self._notes()])
        return "\n".join([grid, *below])

    def to_csv(self) -> str:
        """Full precision, with errors in columns of their own: a spreadsheet reads (1) as -1."""

        def inert(cell: str) -> str:
            formula = cell.lstrip()[:1] in tuple("=+-@") and not re.fullmatch(r"-[\d.e+-]+", cell)
            return "'" * formula + text.printable(cell)

        errors = ["", " std. error", " stars"][: 2 + self.stars]
        sets = ["", " lower", " upper", " pieces"]
        parts = {f: sets if isinstance(fit, Intervals) else errors for f, fit in self.fits.items()}
        rows: list[list[object]] = [
            ["name", *(inert(f + part) for f in parts for part in parts[f])]
        ]
        for name, label in self.names.items():
            rows.append([inert(label)])
            for fit, own in zip(self.fits.values(), parts.values(), strict=True):
                rows[-1] += _in_full(fit, name)[: len(own)]
        for label, *facts in self._facts():
            pairs = zip(facts, parts.values(), strict=True)
            rows.append(
                [label, *(c for f, own in pairs for c in [inert(f), "", "", ""][: len(own)])]
            )
        rows += [["Note", inert(note), *[""] * (len(rows[0]) - 2)] for note in self._notes()]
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

    def _body(self) -> list[list[str]]:
        rows = []
        for name, label in self.names.items():
            estimates, errors = [label], [""]
            for fit in self.fits.values():
                if name not in fit.names:
                    estimates.append("")
                    errors.append("")
                    continue
                if isinstance(fit, Intervals):
                    estimates.append(self._number(fit.profile(name).best))
                    errors.append(fit.as_text(name, self.digits))
                    continue
                estimates.append(self._number(fit[name]) + _stars(fit, name) * self.stars)
                errors.append(f"({summary.held(fit, name) or self._number(fit.std_error(name))})")
            rows += [estimates, errors]
        return rows

    def _facts(self) -> list[list[str]]:
        columns = [self._facts_of(getattr(fit, "fit", fit), fit) for fit in self.fits.values()]
        order = ["Markets", "Players", "With their counts", *criteria.NAMES, "AIC", "BIC"]
        order += ["J statistic", "J p-value", "Errors", "Sets", "Converged"]
        shown = [fact for fact in order if any(fact in column for column in columns)]
        return [[fact, *(column.get(fact, "") for column in columns)] for fact in shown]

    def _facts_of(self, fit: Any, shown: Result) -> dict[str, str]:
        if isinstance(fit, Intervals):
            sets = (
                f"{100 * fit.level:g}%" + " best fit" * fit.best_fit + ", all rejected" * fit.empty
            )
            converged = "yes" if fit.converged else "NO"
            return {"Markets": str(fit.n_markets), "Sets": sets, "Converged": converged}
        if not hasattr(fit, "diagnostics"):
            return {}
        rows, total = summary.used_sizes(fit)
        facts = {
            "Players" if summary.are_players(fit) else "Markets": str(rows),
            "Errors": summary.kind_of_errors(fit) if fit is shown else "bootstrap",
            "Converged": "yes" if fit.converged else "NO",
        }
        if total != rows:
            facts["With their counts"] = f"{total:,.12g}"
        if fit.log_likelihood is not None:
            facts[criteria.name_of_likelihood(fit)] = self._number(fit.log_likelihood)
        if self.criteria and fit.aic is not None:
            facts |= {"AIC": self._number(fit.aic), "BIC": self._number(fit.bic)}
        if fit.diagnostics.get("j_tested", fit.diagnostics.get("j_degrees", 0)) > 0:
            facts["J statistic"] = self._number(fit.diagnostics["j_statistic"])
            facts["J p-value"] = f"{float(fit.diagnostics['j_p_value']):.{self.digits}f}"
        return facts

    def _notes(self) -> list[str]:
        """Each caveat once, after the labels of its columns unless it holds for all."""
        columns: dict[str, list[str]] = {}
        for label, shown in self.fits.items():
            for note in dict.fromkeys(_caveats(shown)):
                columns.setdefault(note, []).append(label)
        return [
            note if len(labels) == len(self.fits) else f"{'; '.join(labels)}: {note}"
            for note, labels in columns.items()
        ]

    def _number(self, value: SupportsFloat) -> str:
        return text.number(float(value), self.digits)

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


def _caveats(shown: Any) -> list[str]:
    """A column's. A bootstrap has those of its fit too."""
    if not hasattr(shown, "fit"):
        return summary.caveats(shown)
    failed, made = int((~shown.converged).sum()), len(shown.converged)
    own = [f"{failed} of {made} bootstrap replications failed."] if failed else []
    return own if shown.fit is None else own + summary.caveats(shown.fit)


def _in_full(fit: Result, name: str) -> list[object]:
    """A name's cells in a CSV file."""
    if name not in fit.names:
        return [""] * 4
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
) -> Table:
    """Put fits side by side, with their errors, fit statistics, and summaries' notes.

    Args:
        fits: A list of fits, bootstraps or intervals, or a dict from each column's label to one.
        names: The parameters to show, in order, or a dict from each to its label.
        stars: Whether to mark p-values below 0.1, 0.05 and 0.01.
        criteria: Whether to show the AIC and BIC of fits that have a likelihood.

    >>> "Rival's entry" in dg.table({"Logit": fit}, names={"rivals": "Rival's entry"}).to_markdown()
    True
    """
    require_count("digits", digits)
    columns = labelled(fits)
    return Table(columns, chosen_names(columns, names), bool(stars), digits, bool(criteria))
