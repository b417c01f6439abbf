"""A table's cells as text, Markdown, LaTeX and HTML, with numbers aligned on the decimal point."""

import html
import itertools
import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from diffgames.results import text

Row = list[str]  # a label, and then a cell for each column

_NUMBER = re.compile(r"(\(?)(-?)(\d+)(\.\d+)(e[-+]\d+)?(\)?\**)")
_SET = re.compile(r"\[[-+\d.einf, \[\]or]+\]")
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
# pdflatex reads no Greek. LaTeX names these letters; the rest look like Latin ones.
_GREEK = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ"


class Sheet(NamedTuple):
    """What a table shows. Each fit has a column for each of its `players`, or else one.

    The `facts` have one cell for each fit.
    """

    fits: list[str]
    players: list[list[str]]
    body: list[Row]
    facts: list[Row]
    legend: str
    notes: list[str]

    @property
    def widths(self) -> list[int]:
        """How many columns each fit has."""
        return [len(own) or 1 for own in self.players]

    @property
    def header(self) -> Row:
        """One line for formats whose cells cannot span columns."""
        pairs = zip(self.fits, self.players, strict=True)
        return ["", *(x for fit, own in pairs for x in [f"{fit}: {p}" for p in own] or [fit])]

    @property
    def flat_facts(self) -> list[Row]:
        """The facts for those formats, each in its fit's first column."""

        def spread(cells: Row) -> Row:
            pairs = zip(cells, self.widths, strict=True)
            return [x for cell, width in pairs for x in [cell, *[""] * (width - 1)]]

        return [[label, *spread(cells)] for label, *cells in self.facts]


def _tail(cell: str) -> str | None:
    """A number from its decimal point on."""
    return cell[found.start(4) :] if (found := _NUMBER.fullmatch(cell)) else None


def _longest_tails(rows: Sequence[Row]) -> list[int]:
    return [max(len(_tail(cell) or "") for cell in own) for own in zip(*rows, strict=True)][1:]


def as_text(sheet: Sheet) -> str:
    """Aligned columns for a terminal."""
    rows = [*sheet.body, [""] * len(sheet.header), *sheet.flat_facts]
    longest = _longest_tails(rows)

    def padded(cell: str, room: int) -> str:
        return cell + " " * (room - len(tail)) if (tail := _tail(cell)) else cell

    grid = text.grid(sheet.header, [[row[0], *map(padded, row[1:], longest)] for row in rows])
    return "\n".join([grid, sheet.legend, *map(text.printable, sheet.notes)])


def as_markdown(sheet: Sheet) -> str:
    """A pipe table."""

    def safe(cell: str) -> str:
        return re.sub(r"([\\`*_\[\]<>|&$~])", r"\\\1", text.printable(cell))

    def line(cells: Row) -> str:
        return "| " + " | ".join(map(safe, cells)) + " |"

    rule, rows = "|:--|" + "--:|" * sum(sheet.widths), map(line, [*sheet.body, *sheet.flat_facts])
    grid = "\n".join([line(sheet.header), rule, *rows])
    return "\n\n".join([grid, sheet.legend.replace("*", "\\*"), *map(safe, sheet.notes)])


def as_html(sheet: Sheet) -> str:
    """An HTML table."""
    longest = _longest_tails([sheet.header, *sheet.body])

    def spanning(tag: str, cells: Row, widths: Sequence[int]) -> list[str]:
        start = f'<{tag} style="text-align:center" colspan='
        return [
            f'{start}"{n}">{html.escape(x)}</{tag}>' for x, n in zip(cells, widths, strict=True)
        ]

    def number(cell: str, room: int) -> str:
        tail = _tail(cell) or ""
        rest = f'<span style="display:inline-block;text-align:left;width:{room}ch">{tail}</span>'
        shown = html.escape(cell.removesuffix(tail)) + rest * bool(tail)
        return f'<td style="text-align:right">{shown}</td>'

    def line(label: str, cells: Sequence[str]) -> str:
        return f"<tr><td>{html.escape(label)}</td>{''.join(cells)}</tr>"

    players = [x for own in sheet.players for x in own or [""]]
    head = [line("", spanning("th", sheet.fits, sheet.widths))]
    head += [line("", spanning("th", players, [1] * len(players)))] * any(players)
    body = [line(label, [*map(number, cells, longest)]) for label, *cells in sheet.body]
    body += [line(label, spanning("td", cells, sheet.widths)) for label, *cells in sheet.facts]
    below = (f"<p>{html.escape(words)}</p>" for words in [sheet.legend, *sheet.notes])
    table = ["<table>", "<thead>", *head, "</thead>", "<tbody>", *body, "</tbody>", "</table>"]
    return "\n".join([*table, *below])


def as_latex(sheet: Sheet) -> str:
    """A `tabular*` as wide as the text, which needs the booktabs package and no other."""
    size, ends = sum(sheet.widths), list(itertools.accumulate(sheet.widths, initial=1))

    def line(label: str, cells: Sequence[str]) -> str:
        return " & ".join([_words(label), *cells]) + r" \\"

    def spanning(cells: Sequence[str]) -> list[str]:
        pairs = zip(cells, sheet.widths, strict=True)
        return [x if n == 1 else rf"\multicolumn{{{n}}}{{c}}{{{x}}}" for x, n in pairs]

    head = [line("", spanning([*map(_words, sheet.fits)]))]
    if any(sheet.players):
        head.append(" ".join(rf"\cmidrule(lr){{{a + 1}-{b}}}" for a, b in itertools.pairwise(ends)))
        head.append(line("", [_words(x) for own in sheet.players for x in own or [""]]))
    labels, *columns = zip(*sheet.body, strict=True) if sheet.body else [()]
    body = [
        line(label, cells) for label, *cells in zip(labels, *map(_aligned, columns), strict=True)
    ]
    facts = [line(label, spanning([_aligned([x])[0] for x in own])) for label, *own in sheet.facts]
    notes = " ".join(_words(x) + "." * (not x.endswith(".")) for x in [sheet.legend, *sheet.notes])
    # Stars and brackets take no room, so that they move no number. The padding is theirs.
    layout = rf"@{{\extracolsep{{\fill}}}}l*{{{size}}}{{c@{{\hspace{{1.5em}}}}}}"
    # So do the notes, or the last column would take all the spare width.
    folded = rf"\rlap{{\parbox[t]{{\linewidth}}{{\footnotesize {notes}}}}}"
    return "\n".join(
        [
            rf"\begin{{tabular*}}{{\linewidth}}{{{layout}}}",
            r"\toprule",
            *head,
            r"\midrule",
            *body,
            *[r"\midrule"] * bool(facts),
            *facts,
            r"\bottomrule",
            rf"{folded} \\",
            r"\end{tabular*}",
        ]
    )


def _words(cell: str) -> str:
    def letter(character: str) -> str:
        if character not in _GREEK:
            return _LATEX.get(character, character)
        name = unicodedata.name(character).split()[-1].replace("LAMDA", "LAMBDA")
        return f"$\\{name.title() if character.isupper() else name.lower()}$"

    return "".join(map(letter, text.printable(cell)))


def _powers(cell: str) -> str:
    return re.sub(r"e([-+]\d+)", lambda power: rf"{{\times}}10^{{{int(power[1])}}}", cell)


def _aligned(column: Sequence[str]) -> list[str]:
    """A centred column, whose numbers are padded unseen to one width on each side of the point."""
    found = [_NUMBER.fullmatch(cell) for cell in column]
    widest = [max((len(x[k]) for x in found if x), default=0) for k in (2, 3, 4)]

    def unseen(padding: str) -> str:
        return rf"\phantom{{{padding}}}" * bool(padding)

    def figure(cell: str, parts: re.Match[str] | None) -> str:
        if _SET.fullmatch(cell):
            return "$" + _powers(cell).replace(" or ", r" \cup ").replace("inf", r"\infty") + "$"
        if parts is None:
            return _words(cell)
        sign, whole, decimals = (most - len(parts[k]) for k, most in enumerate(widest, start=2))
        marks = re.sub(r"\*+", r"$^{\g<0>}$", parts[6])
        number = parts[2].replace("-", "{-}") + parts[3] + parts[4] + _powers(parts[5] or "")
        left = unseen("-" * sign + "0" * whole) + r"\llap{(}" * bool(parts[1])
        return (
            f"${left}{number}" + rf"\rlap{{{marks}}}" * bool(marks) + unseen("0" * decimals) + "$"
        )

    return list(map(figure, column, found))
