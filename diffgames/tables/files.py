"""Files and data frames, read into a `Table`."""

import io
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from diffgames.inputs import DataError, limits, require_count, require_known, warn
from diffgames.tables import delimited, frames, stata, workbooks
from diffgames.tables.table import Table, plain

TEXT_OPTIONS = ("encoding", "separator", "header_row", "decimal", "thousands")
OPTIONS = (*TEXT_OPTIONS, "sheet", "missing_values")
SMALLER = "Keep only the rows and columns that you use."


def read(source: object, wanted: set[str], options: Mapping[str, Any]) -> Table:
    """Read a path, a data frame or a dict of columns.

    `wanted` names the columns to be used, which tells the header and the sheet from the rest.
    """
    require_known("option of from_table", options, OPTIONS)
    given = {name: options.get(name) for name in OPTIONS}
    for name in ("separator", "thousands"):
        if not isinstance(given[name], str | None):
            raise DataError(f"{name} must be a character, not {given[name]!r}.")
    try:
        " ".encode(given["encoding"] or "utf-8")
    except (LookupError, TypeError, ValueError):
        stated = given["encoding"]
        raise DataError(f"There is no encoding {stated!r}. Try 'utf-8' or 'cp1252'.") from None
    if given["decimal"] is not None:
        require_known("decimal mark", [given["decimal"]], ".,")
        if given["decimal"] == given["thousands"]:
            raise DataError("decimal and thousands are the same mark. Make them differ.")
    if given["header_row"] is not None:
        require_count("header_row", given["header_row"])
    if isinstance(source, str | os.PathLike):
        table = _file(Path(source).expanduser(), {plain(name) for name in wanted}, given)
    else:
        table = Table(frames.as_frame(source), given["decimal"], given["thousands"])
    table.missing_values = as_marks(given["missing_values"])
    _trim(table)
    if table.frame.empty:
        raise DataError("The table is empty: it has no rows of data. Check how it was made.")
    return table


def as_marks(marks: object) -> list[str] | None:
    """`missing_values` as a list of texts."""
    listed = marks if isinstance(marks, list | tuple | set) else [marks]
    return None if marks is None else [str(mark).strip() for mark in listed]


def _file(path: Path, wanted: set[str], given: dict[str, Any]) -> Table:
    name = str(path)
    try:
        limits.require_within(f"bytes in {name!r}", path.stat().st_size, limits.FILE_BYTES, SMALLER)
        with open(path, "rb") as file:
            content = file.read(-1 if path.is_file() or path.is_fifo() else 4096)
    except FileNotFoundError:
        raise DataError(f"There is no file {name!r}. Check the path.") from None
    except OSError as error:
        raise DataError(f"Cannot read {name!r}: {error.strerror}. Name a readable file.") from None
    if not content or content.isspace():
        raise DataError(f"{name!r} is empty. Export it again.")
    # The content decides, as files are often misnamed.
    if content.startswith(b"PAR1"):
        kind, reader = "Parquet", _parquet
    elif stata.START.match(content):
        kind, reader = "Stata", stata.read
    elif content.startswith(workbooks.START):
        kind, reader = "Excel", workbooks.read
    else:
        return delimited.read(content, name, wanted, *(given[option] for option in TEXT_OPTIONS))
    try:
        table = reader(content, name, wanted, given)
    except (DataError, Warning):
        raise
    except Exception:  # each library has its own ways to say "corrupt"
        raise DataError(
            f"{name!r} is truncated or damaged, or is not the {kind} file that it starts as. "
            "Export it again."
        ) from None
    table.decimal, table.thousands = given["decimal"], given["thousands"]
    return table


def _parquet(content: bytes, name: str, wanted: set[str], given: dict[str, Any]) -> Table:
    from pyarrow import parquet

    file = parquet.ParquetFile(io.BytesIO(content))
    size = file.metadata.num_rows * file.metadata.num_columns
    limits.require_within("values in the file", size, limits.CELLS, SMALLER)
    return Table(frames.from_arrow(file.read()))


def _trim(table: Table) -> None:
    """Drop empty rows, and the notes and totals under a file's data. Row numbers are kept."""
    frame = table.frame.set_axis([str(name).strip() for name in table.frame.columns], axis=1)
    numeric = [k for k, dtype in enumerate(frame.dtypes) if dtype.kind in "fiub"]
    suspect = np.ones(len(frame), bool)
    for k in numeric:
        suspect &= frame.iloc[:, k].isna().to_numpy()
    if suspect.any():
        cells = frame[suspect].astype("string")
        filled = [cells.iloc[:, k].str.strip().fillna("") != "" for k in range(cells.shape[1])]
        frame = frame.drop(cells.index[~np.array(filled, bool).any(0)])
    while table.first_row > 1 and len(frame) > 1 and frame.shape[1] > 1:
        last = frame.iloc[-1].dropna().tolist()
        words = [plain(cell).strip("_:") for cell in last if isinstance(cell, str)]
        if words[:1] in (["total"], ["totals"], ["grand_total"], ["sum"]):
            warn(
                f"Row {frame.index[-1] + table.first_row} is a total, and was left out. Delete it "
                "to silence this."
            )
        elif not (
            len(words) == len(last) <= frame.shape[1] // 2
            and words
            and not words[0][:1].isdigit()
            and ("_" in words[0] or not any(map(str.isalnum, words[0])))
        ):
            break
        frame = frame.iloc[:-1]
    table.frame = frame
