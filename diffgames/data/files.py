"""Files and data frames, read into a `Table`."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from diffgames.data.errors import DataError
from diffgames.data.table import Table


def read(source: Any, **options: Any) -> Table:
    """Read a path, a data frame or a dict of columns."""
    if isinstance(source, str | os.PathLike):
        if not Path(source).is_file():
            raise DataError(f"There is no file {str(source)!r}. Check the path.")
        return Table(pd.read_csv(source), first_row=2)
    if isinstance(source, Mapping):
        return Table(pd.DataFrame(dict(source)))
    return Table(source.reset_index(drop=True))
