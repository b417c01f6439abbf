"""How every figure looks, and how it is written."""

from __future__ import annotations

import io
from pathlib import Path
from typing import TYPE_CHECKING, Any

from diffgames.inputs import require_known
from diffgames.results import archive

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Figure = Any  # matplotlib loads only when a figure is drawn

# Okabe and Ito's colours, which colour-blind readers can tell apart. Markers and dashes differ too.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS, DASHES = "osD^vPX", ("-", "--", "-.", ":")
GREY = "0.45"


def line(k: int) -> dict[str, Any]:
    """The look of line number `k`."""
    return {"color": COLOURS[k % len(COLOURS)], "linestyle": DASHES[k % len(DASHES)]}


def marks(k: int) -> dict[str, Any]:
    """The look of the points of series number `k`."""
    return {
        "color": COLOURS[k % len(COLOURS)],
        "marker": MARKERS[k % len(MARKERS)],
        "linestyle": "",
    }


def plain(name: str) -> str:
    """A name that matplotlib will neither typeset as mathematics nor hide from a legend."""
    return " " * name.startswith("_") + name.replace("$", r"\$")


def panels(
    count: int, size: tuple[float, float] = (4.0, 3.2), columns: int = 3
) -> tuple[Figure, list[Any]]:
    """A figure with so many panels, each of this size."""
    from matplotlib import pyplot

    columns = min(count, columns)
    rows = -(-count // columns)
    figure = pyplot.figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    axes = [figure.add_subplot(rows, columns, k + 1) for k in range(count)]
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
    pyplot.close(figure)  # the caller owns it: pyplot would keep it alive and show it twice
    return figure, axes


def legend(figure: Figure, panel: Axes) -> None:
    """One panel's legend, below the figure, where it hides nothing."""
    handles, labels = panel.get_legend_handles_labels()
    columns = max(
        1, min(len(labels), int(11 * figure.get_figwidth() / (max(map(len, labels)) + 7)))
    )
    figure.legend(handles, labels, loc="outside lower center", ncols=columns, frameon=False)


def save(figure: Figure, path: archive.PathLike) -> None:
    """Write a figure atomically, in the format that the suffix names."""
    suffix = Path(path).suffix.lower()
    require_known("plot suffix", [suffix], [".png", ".pdf", ".svg"])
    content = io.BytesIO()
    figure.savefig(content, format=suffix[1:], dpi=150)
    archive.replace_file(path, content.getvalue())
