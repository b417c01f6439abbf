"""Numbers and tables as text."""

import html
import io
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
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    rule = box.Box("    \n    \n -- \n    \n    \n    \n    \n    \n", ascii=True)
    table = Table(box=rule, show_edge=False, pad_edge=False, padding=(0, 0, 0, 1))
    for position, title in enumerate(header):
        table.add_column(Text(printable(title)), justify="right" if position else "left")
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    output = io.StringIO()
    Console(file=output, width=10_000, color_system=None, force_jupyter=False).print(table)
    return "\n".join(line.rstrip() for line in output.getvalue().splitlines())


def html_grid(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """The same table in HTML, with every cell escaped."""

    def line(tag: str, cells: Sequence[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    body = "\n".join(line("td", row) for row in rows)
    return f"<table>\n<thead>{line('th', header)}</thead>\n<tbody>\n{body}\n</tbody>\n</table>"
