"""Text files as people save them. This finds the encoding, separator and header; others parse."""

import codecs
import collections
import csv
import functools
import io
import re
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from diffgames.inputs import DataError, warn
from diffgames.tables import encodings, numbers
from diffgames.tables.table import MISSING, SAMPLE_ROWS, Table, header_row_of

SAMPLE_BYTES = 4_000_000
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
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
    content = _as_utf8(content, name, wanted, encoding).rstrip(b"\x1a\x00")
    if _is_binary(content[:SAMPLE_BYTES]) or b"\x00" in content:
        raise DataError(
            f"{name!r} is binary or damaged, not a table. Save it as CSV, Stata, Excel or Parquet, "
            "and unpack it if it is compressed."
        )
    if b"\r" in content:
        quicker = content if b"\r\r" in content else content.replace(b"\r\n", b"\n")
        content = re.sub(rb"\r+\n|\r", b"\n", quicker)
    sample = content[:SAMPLE_BYTES].decode(errors="ignore")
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
    body = content.split(b"\n", skipped)[-1]
    data = [row for row in shape.rows[shape.header + 1 :] if "".join(row).strip()]
    longer = all(len(row) == len(names) + 1 and row[-1].strip() for row in data)
    if longer and _has_row_names(data, body):
        names = ["", *names]
    stated = decimal or {",": ".", ".": ","}.get(thousands or "")
    proved = _decimal_marks(data)
    decimal = stated or (next(iter(proved)) if len(proved) == 1 else None)
    # Where nothing proves the mark, a point is a decimal only in a comma-separated file.
    native = decimal or ("." if shape.separator == "," and not proved else None)
    frame = _parse_numbers(body, shape.separator, len(names)) if native == "." else None
    if frame is None:
        frame = _parse(body, name, shape.separator, len(names), native, skipped)
    frame.columns = pd.Index(names)
    _check_short_rows(body, name, shape.separator, frame, skipped)
    as_written = functools.partial(_as_written, body, shape.separator, len(names))
    return Table(frame, stated, thousands, decimal, first_row=skipped + 1, as_written=as_written)


def _is_binary(sample: bytes) -> bool:
    return len(sample.translate(None, _CONTROLS)) < len(sample)


def _as_utf8(content: bytes, name: str, wanted: set[str], encoding: str | None) -> bytes:
    encoding = encoding or next((kind for mark, kind in _MARKS if content.startswith(mark)), None)
    head = content[:4096]
    if encoding is None and head.count(0) > len(head) / 4:  # UTF-16 with no mark
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    if encoding is None and (content.isascii() or _is_binary(head)):
        return content
    try:
        return content.decode(encoding or "utf-8").lstrip("\ufeff").encode()
    except UnicodeError as error:
        if encoding is not None:
            raise DataError(
                f"{name!r} is not valid {encoding}: it is truncated, binary or in another "
                "encoding. Export it again, or give encoding= (--encoding)."
            ) from None
        first = content.rfind(b"\n", 0, getattr(error, "start", 0)) + 1
    page = encodings.guess(content[first : first + SAMPLE_BYTES], name, wanted)
    return content.decode(page, errors="replace").encode()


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
    return _Shape(
        separator, rows, ends, header, (matches, splits, round(regular, 1), width * splits)
    )


def _has_row_names(rows: list[list[str]], body: bytes) -> bool:
    """R writes its row names with no heading: quoted, or counting from 1."""
    firsts = [row[0] for row in rows]
    counting = firsts == [str(k + 1) for k in range(len(rows))]
    return len(set(firsts)) == len(firsts) and (counting or body.startswith(b'"'))


def _decimal_marks(rows: list[list[str]]) -> set[str]:
    """The decimal marks that the first rows prove."""
    cells = {cell.strip() for row in rows for cell in row if "." in cell or "," in cell}
    return numbers.proved_marks(pd.Series(list(cells), dtype="string"))


def _parse_numbers(body: bytes, separator: str, width: int) -> pd.DataFrame | None:
    """What `_parse` gives, far faster, if the rows are many and hold only plain numbers."""
    plain = separator in ",;\t|" and len(body) > SAMPLE_BYTES and b"\n\n" not in body
    if (
        not plain
        or body[:1] == b"\n"
        or body.translate(None, b"0123456789.-eE\n" + separator.encode())
    ):
        return None
    import pyarrow.csv

    try:
        table = pyarrow.csv.read_csv(
            pyarrow.BufferReader(body),
            pyarrow.csv.ReadOptions(column_names=[str(k) for k in range(width)]),
            pyarrow.csv.ParseOptions(delimiter=separator),
        )
    except pyarrow.ArrowInvalid:
        return None
    if not all(kind in (pyarrow.int64(), pyarrow.float64()) for kind in table.schema.types):
        return None
    columns = [column.to_numpy() for column in table.columns]
    # Of a long whole number, pyarrow would make a float.
    if any(np.fmax.reduce(x) >= 2**53 or np.fmin.reduce(x) <= -(2**53) for x in columns):
        return None
    return pd.DataFrame(dict(enumerate(columns)), copy=False)


def _parse(
    body: bytes, name: str, separator: str, width: int, decimal: str | None, skipped: int
) -> pd.DataFrame:
    """The rows. One spare column catches those that are too long, which pandas would cut."""
    blanks = {form for word in MISSING for form in (word, word.upper())} | {"NaN"}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            frame = pd.read_csv(
                io.BytesIO(body),
                dtype=None if decimal else str,
                decimal=decimal or ".",
                na_values=blanks,
                **_EXACT,
                **_splitting(separator, width),
            )
    except pd.errors.ParserError as error:
        if line := re.search(r"fields in line (\d+)", str(error)):
            raise _too_long(name, int(line[1]) + skipped, separator) from None
        raise DataError(
            f"{name!r} ends inside a quoted value, so it is truncated or a quote is not closed. "
            "Export it again."
        ) from None
    if not isinstance(frame.index, pd.RangeIndex):
        raise _too_long(name, skipped + 1, separator)
    if (spare := frame.pop(width).notna()).any():
        raise _too_long(name, int(spare.argmax()) + skipped + 1, separator)
    return frame


def _splitting(separator: str, width: int) -> dict[str, Any]:
    return dict(
        sep=separator,
        header=None,
        names=range(width + 1),
        keep_default_na=False,
        skipinitialspace=True,
        skip_blank_lines=False,
        low_memory=False,
    )


def _as_written(body: bytes, separator: str, width: int, position: int) -> pd.Series:
    """One column as text, as labels need: 007 is not 7, and a long number is not a float."""
    # Given `usecols`, pandas wants some row to be as wide as the names.
    widest = separator.encode() * width if separator != " " else b'"" ' * width + b'""'
    rows = io.BytesIO(b'""' + widest.removeprefix(b'""') + b"\n" + body)
    frame = pd.read_csv(rows, usecols=[position], dtype=str, **_splitting(separator, width))
    return frame[position].iloc[1:].reset_index(drop=True)


def _too_long(name: str, line: int, separator: str) -> DataError:
    return DataError(
        f"Row {line} of {name!r} has more values than the header has names. Quote any value that "
        f"holds {separator!r}, or give separator= or header_row= (--separator, --header-row)."
    )


def _check_short_rows(
    body: bytes, name: str, separator: str, frame: pd.DataFrame, skipped: int
) -> None:
    """pandas pads a short row in silence, though its values may be cut or in other columns."""
    named = [k for k, column in enumerate(frame.columns) if column.strip()]
    if not named or not frame.iloc[:, named[-1]].isna().any():
        return
    if b'"' not in body and body.count(separator.encode()) == len(frame) * (frame.shape[1] - 1):
        return
    rows = csv.reader(io.StringIO(body.decode()), delimiter=separator, skipinitialspace=True)
    try:
        short = [k for k, row in enumerate(rows) if len(row) <= named[-1] and _is_data(row)]
    except csv.Error as error:
        raise DataError(f"{name!r} is not a table ({error}). Check its quotes.") from None
    if short and short[-1] == len(frame) - 1 and len(short) == 1:
        raise DataError(
            f"The last row of {name!r} has fewer values than the header has names, so the file "
            "looks truncated. Export it again, or complete or delete that row."
        )
    if short:
        warn(
            f"{len(short)} rows of {name!r}, from row {short[0] + skipped + 1}, have fewer values "
            "than the header has names. Their last columns count as missing: check that no "
            "separator was lost."
        )


def _is_data(row: list[str]) -> bool:
    """Whether a row is more than a blank or a note."""
    filled = [cell.strip() for cell in row if cell.strip()]
    return any(re.fullmatch(r"[-+]?[\d.,]+", cell) for cell in filled) and not filled[0].startswith(
        "#"
    )
