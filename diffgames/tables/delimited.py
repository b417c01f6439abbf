"""Text files as people save them. This finds the separator and the header, and pandas parses."""

import collections
import csv
import functools
import io
import os
import re
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import charset_normalizer
import pandas as pd

from diffgames.inputs import DataError
from diffgames.tables import numbers
from diffgames.tables.table import MISSING, SAMPLE_ROWS, Table, header_row_of

SAMPLE_BYTES = 4_000_000
PIECE_BYTES = 4_000_000
# Left to choose from all, the detector reads a small cp1252 file's "año" as "ańo".
ENCODINGS = ["ascii", "utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]
_BLANKS = {form for word in MISSING for form in (word, word.upper())} | {"NaN"}
_SEPARATOR = re.compile(r"[\t !#-~]")
_CONTROLS = bytes([*range(0x09), *range(0x0E, 0x1A), *range(0x1C, 0x20)])

# Before 3.1, pandas got the last digits of a float right only on request.
_OLD_PANDAS = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
_EXACT = {"float_precision": "round_trip"} if _OLD_PANDAS else {}


class _Shape(NamedTuple):
    """One way to split the first rows. `ends[k]` is the line on which row `k` ends."""

    separator: str
    rows: list[list[str]]
    ends: list[int]
    header: int
    score: tuple[float, ...]


def read(
    content: bytes,
    name: str,
    wanted: set[str],
    encoding: str | None,
    separator: str | None,
    header_row: int | None,
    decimal: str | None,
    thousands: str | None,
) -> Table:
    """The table in a delimited file. `wanted` holds the plain names of the columns to be used."""
    content = _as_utf8(content, name, encoding).rstrip(b"\x1a\x00")
    head = content[:SAMPLE_BYTES]
    if head.translate(None, _CONTROLS) != head or b"\x00" in content:
        raise DataError(
            f"{name!r} is binary or damaged, not a table. Save it as CSV, Stata, Excel or Parquet, "
            "and unpack it if it is compressed."
        )
    if b"\r" in content:
        quicker = content if b"\r\r" in content else content.replace(b"\r\n", b"\n")
        content = re.sub(rb"\r+\n|\r", b"\n", quicker)
    lines = content[:SAMPLE_BYTES].split(b"\n", most := 10 * SAMPLE_ROWS + (header_row or 0))
    sample = b"\n".join(lines[:most]).decode(errors="ignore")
    if declared := re.match(r'"?sep=(.)"?\s*\n', sample, re.IGNORECASE):
        separator = separator or declared[1]
    separator = {"tab": "\t", "\\t": "\t"}.get(separator or "", separator)
    if separator is not None and not _SEPARATOR.fullmatch(separator):
        raise DataError(
            f"separator must be one ASCII character, such as ';' or 'tab', not {separator!r}."
        )
    try:
        shapes = [_shape(sample, mark, wanted, header_row) for mark in separator or ",;\t| "]
    except csv.Error as error:
        raise DataError(f"{name!r} is not a table ({error}). Check its quotes.") from None
    shape = max(shapes, key=lambda shape: shape.score)
    if not any("".join(row).strip() for row in shape.rows[shape.header + 1 :]):
        raise DataError(f"{name!r} is empty: it has no rows of data. Export it again.")

    names, skipped = shape.rows[shape.header], shape.ends[shape.header]
    start = sum(map(len, lines[:skipped])) + skipped  # a copy of the rest would cost a tenth more
    data = [row for row in shape.rows[shape.header + 1 :] if "".join(row).strip()]
    longer = all(len(row) == len(names) + 1 and row[-1].strip() for row in data)
    if longer and _has_row_names(data, lines[skipped]):
        names = ["", *names]
    stated = decimal or {",": ".", ".": ","}.get(thousands or "")
    cells = {cell.strip() for row in data for cell in row if "." in cell or "," in cell}
    proved = numbers.proved_marks(pd.Series(list(cells), dtype="string"))
    decimal = stated or (next(iter(proved)) if len(proved) == 1 else None)
    # Where nothing proves the mark, a point is a decimal only in a comma-separated file.
    native = decimal or ("." if shape.separator == "," and not proved else None)
    frame = _parse(content, start, name, shape.separator, len(names), native)
    as_written = functools.partial(_as_written, content, start, shape.separator, len(names))
    for k in frame.columns[frame.dtypes == "object"]:
        # pandas gives each piece its own type, so some may have become numbers.
        if pd.api.types.infer_dtype(frame[k]).startswith("mixed"):
            frame[k] = as_written(k).where(frame[k].notna())
    frame.columns = pd.Index(names)
    _check_short_rows(content, start, name, shape.separator, frame)
    return Table(frame, stated, thousands, decimal, first_row=skipped + 1, as_written=as_written)


def _as_utf8(content: bytes, name: str, encoding: str | None) -> bytes:
    try:
        if encoding is not None:
            return content.decode(encoding).lstrip("\ufeff").encode()
        if content.isascii() and b"\x00" not in content:  # there is nothing to decode
            return content
        found = charset_normalizer.from_bytes(content, cp_isolation=ENCODINGS, threshold=1e9)
        return found[0].output()
    except (IndexError, UnicodeError):
        raise DataError(
            f"{name!r} is not valid {encoding or 'UTF-8, UTF-16 or cp1252'}: it is truncated, "
            "binary or in another encoding. Export it again, or give encoding= (--encoding)."
        ) from None


def _shape(sample: str, separator: str, wanted: set[str], header_row: int | None) -> _Shape:
    reader = csv.reader(io.StringIO(sample), delimiter=separator, skipinitialspace=True)
    rows, ends = [], []
    for row in reader:
        rows.append(row)
        ends.append(reader.line_num)
        if len(rows) >= SAMPLE_ROWS + (header_row or 0):
            break
    if not rows:
        return _Shape(separator, [[]], [0], 0, ())
    header, matches = header_row_of(rows, wanted, header_row)
    widths = collections.Counter(len(row) for row in rows[header + 1 :] if row)
    width = len(rows[header])
    regular = (widths[width] + widths[width + 1] / 2) / max(widths.total(), 1)
    # Spaces split any sentence, so they separate columns only where the names say so.
    splits = width > 1 and separator != " "
    score = matches, splits, round(regular, 1), width * splits
    return _Shape(separator, rows, ends, header, score)


def _has_row_names(rows: list[list[str]], first: bytes) -> bool:
    """R writes its row names with no heading: quoted, or counting from 1."""
    firsts = [row[0] for row in rows]
    counting = firsts == [str(k + 1) for k in range(len(rows))]
    return len(set(firsts)) == len(firsts) and (counting or first.startswith(b'"'))


def _parse(
    content: bytes, start: int, name: str, separator: str, width: int, decimal: str | None
) -> pd.DataFrame:
    """The rows. One spare column catches those that are too long, which pandas would cut."""
    options = dict(dtype=None if decimal else str, decimal=decimal or ".", na_values=_BLANKS)

    def rows(first: int, end: int) -> pd.DataFrame:
        try:
            frame = _split(content[first:end], separator, width, **options, **_EXACT)
        except pd.errors.ParserError as error:
            if not (found := re.search(r"fields in line (\d+)", str(error))):
                raise DataError(
                    f"{name!r} ends inside a quoted value, so it is truncated or a quote is not "
                    "closed. Export it again."
                ) from None
            line = int(found[1])
        else:
            spare, is_indexed = frame.pop(width).notna(), not isinstance(frame.index, pd.RangeIndex)
            if not is_indexed and not spare.any():
                return frame
            line = 1 if is_indexed else int(spare.argmax()) + 1
        line += content.count(b"\n", 0, first)
        raise DataError(
            f"Row {line} of {name!r} has more values than the header has names. Quote any value "
            f"that holds {separator!r}, or give separator= or header_row= (--separator, "
            "--header-row)."
        )

    # Pieces are parsed side by side. Within quotes a line may end before its row does.
    marks = range(start - 1, len(content) if content.find(b'"', start) < 0 else start, PIECE_BYTES)
    cuts = sorted({len(content), *(content.find(b"\n", mark) + 1 for mark in marks)} - {0})
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        return pd.concat(pool.map(rows, cuts, cuts[1:]), ignore_index=True)


def _split(text: bytes, separator: str, width: int, **options: object) -> pd.DataFrame:
    options |= dict(header=None, names=range(width + 1), keep_default_na=False, low_memory=False)
    options |= dict(skipinitialspace=b" " in text, skip_blank_lines=False)
    return pd.read_csv(io.BytesIO(text), sep=separator, **options)


def _as_written(content: bytes, start: int, separator: str, width: int, position: int) -> pd.Series:
    """One column as text, as labels need: 007 is not 7, and a long number is not a float."""
    # Given `usecols`, pandas wants a row as wide as the names in each piece that it reads.
    rows = separator.join(['""'] * (width + 1)).encode() + b"\n" + content[start:]
    frame = _split(rows, separator, width, usecols=[position], dtype=str)
    return frame[position].iloc[1:].reset_index(drop=True)


def _check_short_rows(
    content: bytes, start: int, name: str, separator: str, frame: pd.DataFrame
) -> None:
    """pandas pads a short row in silence, though its values may be cut or in other columns."""
    named = [k for k, column in enumerate(frame.columns) if column.strip()]
    if not named or not frame.iloc[:, named[-1]].isna().any():
        return
    body, skipped = content[start:], content.count(b"\n", 0, start)
    if b'"' not in body and body.count(separator.encode()) == len(frame) * (frame.shape[1] - 1):
        return
    rows = csv.reader(io.StringIO(body.decode()), delimiter=separator, skipinitialspace=True)
    try:
        short = [k for k, row in enumerate(rows) if len(row) <= named[-1] and _is_data(row)]
    except csv.Error as error:
        raise DataError(f"{name!r} is not a table ({error}). Check its quotes.") from None
    if short:
        more = f", as do {len(short) - 1} later ones" * (len(short) > 1)
        raise DataError(
            f"Row {short[0] + skipped + 1} of {name!r} has fewer values than the header has "
            f"names{more}. Any value may be the lost one, or the file may be truncated. Export it "
            "again, or complete the row with a separator for each empty cell."
        )


def _is_data(row: list[str]) -> bool:
    """Whether a row is more than a blank or a note."""
    filled = [cell.strip() for cell in row if cell.strip()]
    numeric = any(re.fullmatch(r"[-+]?[\d.,]+", cell) for cell in filled)
    return numeric and not filled[0].startswith("#")
