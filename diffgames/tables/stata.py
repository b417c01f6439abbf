"""Stata files, with their value labels."""

import io
import re
from typing import Any

from diffgames.inputs import DataError
from diffgames.tables.table import Table

# Old files start with their version.
START = re.compile(rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01")
_RELEASE = re.compile(rb"<stata_dta><header><release>(\d{3})")
_NEWEST, _FIRST_IN_UTF8 = 119, 118
# These add only aliases, which are columns that live in another file.
_READ_AS = {120: b"118", 121: b"119"}


def read(content: bytes, name: str, wanted: set[str], given: dict[str, Any]) -> Table:
    """The table in a Stata file."""
    import pyreadstat

    release = _RELEASE.match(content)
    version = int(release[1]) if release else content[0]
    if content.startswith(b"<") and b"</stata_dta>" not in content[-64:]:
        raise ValueError
    if release and version in _READ_AS:
        content = content[: release.start(1)] + _READ_AS[version] + content[release.end(1) :]
    encoding = given["encoding"] if version < _FIRST_IN_UTF8 else None
    try:
        frame, about = pyreadstat.read_dta(
            io.BytesIO(content), encoding=encoding, disable_datetime_conversion=True
        )
    except (pyreadstat.ReadstatError, UnicodeError) as error:
        if version > _NEWEST:
            raise DataError(
                f"{name!r} is a Stata file of version {version}. Those past {_NEWEST} can be read "
                "only up to 121, and only without alias variables. In Stata, save it with saveold."
            ) from None
        if re.search("encoding|character set|codec", str(error)):
            raise DataError(
                f"The text in {name!r} is not valid {encoding or 'cp1252'}. Give its encoding= "
                "(--encoding)."
            ) from None
        raise
    singles = [column for column, kind in about.readstat_variable_types.items() if kind == "float"]
    labels = {
        column: {float(code): word for code, word in own.items() if not isinstance(code, str)}
        for column, own in about.variable_value_labels.items()
        if about.readstat_variable_types[column] != "string"
    }
    return Table(frame.astype(dict.fromkeys(singles, "float32")), labels=labels)
