"""Files and data frames, read into a `Table`."""

import io
import os
import re
import warnings
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from diffgames.data import delimited, limits
from diffgames.data.errors import DataError, quoted, require_known, warn
from diffgames.data.options import require_count
from diffgames.data.table import Table, header_row_of, plain

OPTIONS = ("encoding", "separator", "header_row", "decimal", "thousands", "sheet")
SMALLER = "Keep only the rows and columns that you use."


def read(source: Any, wanted: set[str], options: Mapping[str, Any]) -> Table:
    """Read a path, a data frame or a dict of columns.

    `wanted` names the columns to be used, which tells the header and the sheet from the rest.
    """
    require_known("option of from_table", options, OPTIONS)
    given = {name: options.get(name) for name in OPTIONS}
    if given["decimal"] is not None:
        require_known("decimal mark", [given["decimal"]], ".,")
        if given["decimal"] == given["thousands"]:
            raise DataError("decimal and thousands are the same mark. Make them differ.")
    if given["header_row"] is not None:
        require_count("header_row", given["header_row"])
    if isinstance(source, str | os.PathLike):
        table = _file(Path(source).expanduser(), {plain(name) for name in wanted}, given)
    else:
        table = Table(_frame(source), given["decimal"], given["thousands"])
    _trim(table)
    if table.frame.empty:
        raise DataError("The table is empty: it has no rows of data. Check how it was made.")
    return table


def _frame(source: Any) -> pd.DataFrame:
    if isinstance(source, pd.DataFrame):
        levels = [name for name in source.index.names if name is not None and name not in source]
        return (source.reset_index(levels) if levels else source).reset_index(drop=True)
    if isinstance(source, Mapping):
        kept = (pd.Series, pd.Categorical, list, range, tuple)
        columns = {n: c if isinstance(c, kept) else np.asarray(c) for n, c in source.items()}
        try:
            return pd.DataFrame(columns).reset_index(drop=True)
        except ValueError as error:
            raise DataError(f"The columns must be lists of one length ({error}).") from None
    import narwhals

    wrapped = narwhals.from_native(source, pass_through=True)
    if isinstance(wrapped, narwhals.LazyFrame):
        wrapped = wrapped.collect()
    if not isinstance(wrapped, narwhals.DataFrame):
        raise DataError(
            "The table must be a path, a pandas, polars or pyarrow table, or a dict of columns, "
            f"not {type(source).__name__}. For arrays, use Markets.from_arrays."
        )
    frame = wrapped.to_pandas()
    for name in frame.select_dtypes("category"):
        if not frame[name].cat.ordered:  # the order of appearance must not choose the base level
            frame[name] = frame[name].cat.reorder_categories(sorted(frame[name].cat.categories))
    return frame


def _file(path: Path, wanted: set[str], given: dict[str, Any]) -> Table:
    name = str(path)
    try:
        limits.require_within(f"bytes in {name!r}", path.stat().st_size, limits.FILE_BYTES, SMALLER)
        with open(path, "rb") as file:
            content = file.read(4096)
            if path.is_file() or path.is_fifo():
                content += file.read()
    except FileNotFoundError:
        raise DataError(f"There is no file {name!r}. Check the path.") from None
    except OSError as error:
        raise DataError(f"Cannot read {name!r}: {error.strerror}. Name a readable file.") from None
    if not content.strip():
        raise DataError(f"{name!r} is empty. Export it again.")
    # The content decides, as files are often misnamed. Old Stata files start with their version.
    if content.startswith(b"PAR1"):
        kind, reader = "Parquet", _parquet
    elif re.match(rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01", content):
        kind, reader = "Stata", _stata
    elif content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        kind, reader = "Excel", _excel
    else:
        return delimited.read(content, name, wanted, *(given[option] for option in OPTIONS[:-1]))
    try:
        table = reader(content, wanted, given)
    except DataError:
        raise
    except Exception:  # each library has its own ways to say "corrupt"
        raise DataError(
            f"{name!r} is truncated or damaged, or is not the {kind} file that it starts as. "
            "Export it again."
        ) from None
    table.decimal, table.thousands = given["decimal"], given["thousands"]
    return table


def _parquet(content: bytes, wanted: set[str], given: dict[str, Any]) -> Table:
    from pyarrow import parquet

    file = parquet.ParquetFile(io.BytesIO(content))
    size = file.metadata.num_rows * file.metadata.num_columns
    limits.require_within("values in the file", size, limits.CELLS, SMALLER)
    return Table(_frame(file.read().to_pandas()))


def _stata(content: bytes, wanted: set[str], given: dict[str, Any]) -> Table:
    options = dict(convert_categoricals=False, convert_dates=False)
    with (
        warnings.catch_warnings(),
        pd.io.stata.StataReader(io.BytesIO(content), **options) as reader,
    ):
        warnings.simplefilter("ignore", UnicodeWarning)
        frame, sets = reader.read(), reader.value_labels()
        # pandas has no public record of which set of labels belongs to which column.
        attached = zip(frame.columns, getattr(reader, "_lbllist", frame.columns), strict=True)
    if content.startswith(b"<stata_dta>") and b"</stata_dta>" not in content[-64:]:
        raise ValueError
    labels = {
        column: {float(code): word for code, word in sets[name].items()}
        for column, name in attached
        if name in sets
    }
    return Table(frame, labels=labels)


def _excel(content: bytes, wanted: set[str], given: dict[str, Any]) -> Table:
    if content.startswith(b"PK"):
        size = sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(content)).infolist())
        limits.require_within("bytes in the unpacked workbook", size, limits.FILE_BYTES, SMALLER)
    book = pd.ExcelFile(io.BytesIO(content), engine="calamine")
    names = [str(name) for name in book.sheet_names]
    if (sheet := given["sheet"]) is not None:
        require_known("sheet", [str(sheet)], names)
        names = [str(sheet)]
    found = {}
    for name in names:
        cells = pd.read_excel(
            book, name, header=None, dtype=object, keep_default_na=False, na_values=[""]
        )
        if not cells.empty:
            top = cells.head(delimited.SAMPLE_ROWS + (given["header_row"] or 0))
            rows = top.fillna("").astype(str).to_numpy().tolist()
            found[name] = (*header_row_of(rows, wanted, given["header_row"]), rows, cells)
    if not found:
        return Table(pd.DataFrame())
    most = max(matches for _, matches, _, _ in found.values())
    best = [name for name, (_, matches, _, _) in found.items() if matches == most]
    if most and len(best) > 1:
        raise DataError(
            f"The sheets {quoted(best)} all have these columns. Say which with sheet= (--sheet)."
        )
    header, _, rows, cells = found[best[0]]
    frame = cells.iloc[header + 1 :].reset_index(drop=True).infer_objects()
    return Table(frame.set_axis(rows[header], axis=1), first_row=header + 2)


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
            and "_" in words[0]
        ):
            break
        frame = frame.iloc[:-1]
    table.frame = frame
