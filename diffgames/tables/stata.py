"""Stata files, with their value labels."""

import io
import re
import warnings
from collections.abc import Callable
from typing import Any

import pandas as pd

from diffgames.inputs import DataError
from diffgames.tables import encodings
from diffgames.tables.table import Table

# Old files start with their version.
START = re.compile(rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01")
_RELEASE = re.compile(rb"<stata_dta><header><release>(\d{3})")
_NEWEST, _FIRST_IN_UTF8 = 119, 118
# These add only aliases, which are columns that live in another file.
_READ_AS = {120: b"118", 121: b"119"}


def read(content: bytes, name: str, wanted: set[str], given: dict[str, Any]) -> Table:
    """The table in a Stata file."""
    release = _RELEASE.match(content)
    version = int(release[1]) if release else content[0]
    if content.startswith(b"<") and b"</stata_dta>" not in content[-64:]:
        raise ValueError
    try:
        if release and version in _READ_AS:
            content = content[: release.start(1)] + _READ_AS[version] + content[release.end(1) :]
        frame, labels = _contents(content)
    except ValueError:
        if version <= _NEWEST:
            raise
        raise DataError(
            f"{name!r} is a Stata file of version {version}. Those past {_NEWEST} can be read only "
            "up to 121, and only without alias variables. In Stata, save it with saveold."
        ) from None
    if version < _FIRST_IN_UTF8:
        texts = [column for column in frame if frame[column].dtype.kind not in "fiu"]
        found = {*frame.columns, *(word for own in labels.values() for word in own.values())}
        found |= {word for column in texts for word in frame[column].unique()}
        decoded = _decoder(found, name, wanted, given["encoding"])
        frame = frame.assign(**{column: frame[column].map(decoded) for column in texts})
        frame = frame.rename(columns=decoded)
        labels = {
            decoded(column): {code: decoded(word) for code, word in own.items()}
            for column, own in labels.items()
        }
    return Table(frame, labels=labels)


def _contents(content: bytes) -> tuple[pd.DataFrame, dict[str, dict[float, str]]]:
    options = dict(convert_categoricals=False, convert_dates=False)
    with (
        warnings.catch_warnings(),
        pd.io.stata.StataReader(io.BytesIO(content), **options) as reader,
    ):
        warnings.simplefilter("ignore", UnicodeWarning)
        frame, sets = reader.read(), reader.value_labels()
        # pandas has no public record of which set of labels belongs to which column.
        attached = zip(frame.columns, getattr(reader, "_lbllist", frame.columns), strict=True)
    return frame, {
        column: {float(code): word for code, word in sets[name].items()}
        for column, name in attached
        if name in sets and frame[column].dtype.kind in "fiu"
    }


def _decoder(
    words: set[str], name: str, wanted: set[str], encoding: str | None
) -> Callable[[str], str]:
    """Old files do not say their encoding. pandas takes it for Latin-1, which loses no byte."""
    accented = "\n".join(sorted(word for word in words if not word.isascii())).encode("latin-1")
    try:
        accented.decode(encoding or "utf-8")
    except UnicodeError:
        if encoding is not None:
            raise DataError(
                f"The text in {name!r} is not valid {encoding}. Give another encoding= "
                "(--encoding), or leave it out."
            ) from None
        encoding = encodings.guess(accented, name, wanted, usual="cp1252")
    return lambda word: word.encode("latin-1").decode(encoding or "utf-8", errors="replace")
