"""Numbers and tables as text."""

import html
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple


class Grid(NamedTuple):
    """A table's cells."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]


Parts = list[str | Grid]  # what a result shows, from top to bottom; "" is a blank line


def as_text(parts: Parts) -> str:
    """The parts for a terminal."""
    return "\n".join(part if isinstance(part, str) else grid(*part) for part in parts)


def as_html(parts: Parts) -> str:
    """The parts for a notebook."""

    def shown(part: str | Grid) -> str:
        if isinstance(part, Grid):
            return html_grid(*part)
        return "<p>" + "<br>".join(map(html.escape, part.splitlines())) + "</p>"

    return "<div>" + "\n".join(shown(part) for part in parts if part) + "</div>"


def number(value: float, digits: int = 4) -> str:
    """Fixed decimals, or an exponent where those would hide the value."""
    if not math.isfinite(value):
        return "." if math.isnan(value) else f"{value}"
    plain = value == 0 or 10.0 ** (1 - digits) <= abs(value) < 1e7
    return f"{value:.{digits}f}" if plain else f"{value:.{digits - 1}e}"


def brief(value: float) -> str:
    """A count as a whole number, and anything else to three digits."""
    whole = math.isfinite(value) and (value % 1 == 0 or abs(value) >= 100)
    return f"{value:.0f}" if whole else f"{value:.3g}"


def printable(name: str) -> str:
    """A name with its control characters spelled out, so that it cannot drive a terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in name)


def grid(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """A table with its first column on the left. Cells are text, never markup."""
    from rich.cells import cell_len  # some characters are twice as wide

    cells = [[*map(printable, row)] for row in (header, *rows)]
    widths = [max(map(cell_len, column)) for column in itertools.zip_longest(*cells, fillvalue="")]

    def line(row: Sequence[str]) -> str:
        gaps = [" " * (width - cell_len(cell)) for cell, width in zip(row, widths, strict=False)]
        return "  ".join([row[0] + gaps[0], *map(str.__add__, gaps[1:], row[1:])]).rstrip()

    head, *body = map(line, cells)
    return "\n".join([head, "-" * (sum(widths) + 2 * len(widths) - 2), *body])


def html_grid(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """The same table in HTML, with every cell escaped."""

    def line(tag: str, cells: Sequence[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    body = "\n".join(line("td", row) for row in rows)
    return f"<table>\n<thead>{line('th', header)}</thead>\n<tbody>\n{body}\n</tbody>\n</table>"
