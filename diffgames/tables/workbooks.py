"""Excel workbooks: the sheet that holds the data, unless it reaches too far to be read."""

import io
import re
import zipfile
from collections.abc import Iterator
from typing import IO, Any, NamedTuple

import pandas as pd

from diffgames.inputs import DataError, limits, quoted, require_known
from diffgames.tables.table import SAMPLE_ROWS, Table, header_row_of

START = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")

# An element that closes itself holds a format and no value, and takes no room.
_CELL = re.compile(rb"<(?:\w{1,20}:)?c(?=[\s>])([^<>]*+)(?<!/)>")
_ROW = re.compile(rb"<(?:\w{1,20}:)?row(?=[\s>/])([^<>]*+)>")
_PLACED = re.compile(rb'<c r="([A-Z]{1,3})(\d{1,9})"[^<>]*+(?<!/)>')
_PLACE = re.compile(rb"""\sr\s*=\s*["']\$?([A-Za-z]{0,9})\$?(\d{1,12})""")
_CHUNK = 2**23


class _Extent(NamedTuple):
    """How far a sheet reaches from A1. It is read as one block, however few cells are `filled`."""

    rows: int
    columns: int
    filled: int

    def require_small(self, name: str) -> None:
        size, corner = self.rows * self.columns, f"{_letters(self.columns)}{self.rows}"
        remedy = "Keep only the rows and columns that you use, or save it as CSV or Parquet."
        if size > limits.SPARSE_CELLS and size > limits.SPARSITY * self.filled:
            raise DataError(
                f"A sheet of {name!r} reaches to {corner}, but only {self.filled:,} of its "
                f"{size:,} cells hold anything. Delete the stray cells far from the data."
            )
        what = f"cells from A1 to {corner} in a sheet of {name!r}"
        limits.require_within(what, size, limits.SHEET_CELLS, remedy)


def read(content: bytes, name: str, wanted: set[str], given: dict[str, Any]) -> Table:
    """The sheet that holds most of the `wanted` columns."""
    if content.startswith(b"PK"):
        _require_small(zipfile.ZipFile(io.BytesIO(content)), name)
    book = pd.ExcelFile(io.BytesIO(content), engine="calamine")
    sheets = [str(sheet) for sheet in book.sheet_names]
    if given["sheet"] is not None:
        require_known("sheet", [str(given["sheet"])], sheets)
        sheets = [str(given["sheet"])]

    def cells(sheet: str, most: int | None = None) -> pd.DataFrame:
        options = dict(header=None, dtype=object, keep_default_na=False, na_values=[""])
        return pd.read_excel(book, sheet, nrows=most, **options)

    found = {}
    for sheet in sheets if len(sheets) > 1 else ():
        if not (top := cells(sheet, SAMPLE_ROWS + (given["header_row"] or 0))).empty:
            found[sheet] = _header(top, wanted, given["header_row"])[1]
    best = [sheet for sheet, matches in found.items() if matches == max(found.values())]
    if len(best) > 1 and found[best[0]]:
        raise DataError(
            f"The sheets {quoted(best)} all have these columns. Say which with sheet= (--sheet)."
        )
    if (whole := cells([*best, *sheets][0])).empty:
        return Table(pd.DataFrame())
    header, _, names = _header(whole, wanted, given["header_row"])
    frame = whole.iloc[header + 1 :].reset_index(drop=True).infer_objects()
    return Table(frame.set_axis(names, axis=1), first_row=header + 2, holds_floats=True)


def _header(
    cells: pd.DataFrame, wanted: set[str], stated: int | None
) -> tuple[int, int, list[str]]:
    rows = cells.head(SAMPLE_ROWS + (stated or 0)).fillna("").astype(str).to_numpy().tolist()
    header, matches = header_row_of(rows, wanted, stated)
    return header, matches, rows[header]


def _require_small(archive: zipfile.ZipFile, name: str) -> None:
    size = sum(member.file_size for member in archive.infolist())
    remedy = "Save the data as CSV or Parquet."
    limits.require_within("bytes in the unpacked workbook", size, limits.FILE_BYTES, remedy)
    for member in archive.infolist():
        # A chart's or a formula chain's cells are not those of a sheet.
        if re.search(r"worksheets/[^/]*\.xml$", member.filename, re.IGNORECASE):
            with archive.open(member) as sheet:
                for extent in _extents(sheet):
                    extent._replace(filled=limits.SHEET_CELLS).require_small(name)
            extent.require_small(name)


def _extents(sheet: IO[bytes]) -> Iterator[_Extent]:
    """The extent so far, as the sheet's XML streams by. Its own claim of one may be stale."""
    rows = columns = filled = n_rows = 0
    rest = b""
    yield _Extent(0, 0, 0)
    while chunk := sheet.read(_CHUNK):
        text = rest + chunk
        cut = text.rfind(b">") + 1
        text, rest = text[:cut], text[cut:][-_CHUNK:]
        places, cells = _PLACED.findall(text), len(_CELL.findall(text))
        if len(places) < cells:  # not as Excel writes it: cells and rows may go by their order
            places = _PLACE.findall(b" ".join(_CELL.findall(text) + (tags := _ROW.findall(text))))
            n_rows += len(tags)
            columns = max(columns, *(len(_CELL.findall(row)) for row in text.split(b"row>")))
        rows = max(rows, n_rows, *map(int, {number for _, number in places}))
        columns = max(columns, 0, *map(_number, {letters for letters, _ in places}))
        filled += cells
        yield _Extent(rows, columns, filled)


def _number(letters: bytes) -> int:
    return sum((letter - 64) * 26**k for k, letter in enumerate(reversed(letters.upper())))


def _letters(number: int) -> str:
    return _letters((number - 1) // 26) + chr(65 + (number - 1) % 26) if number else ""
