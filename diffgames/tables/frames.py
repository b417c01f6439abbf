"""Tables in memory, as pandas frames in which whole numbers are whole and levels keep an order."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from diffgames.inputs import DataError, first_line

if TYPE_CHECKING:
    import pyarrow as pa


def as_frame(source: Any) -> pd.DataFrame:
    """A pandas, polars or pyarrow table, or a dict of columns, with its rows numbered from 0."""
    if isinstance(source, pd.DataFrame):
        levels = [name for name in source.index.names if name is not None and name not in source]
        return (source.reset_index(levels) if levels else source).reset_index(drop=True)
    if isinstance(source, Mapping):
        try:
            columns = {name: _column(values) for name, values in source.items()}
            return pd.DataFrame(columns).reset_index(drop=True)
        except (TypeError, ValueError) as error:
            raise DataError(
                f"The columns must be lists of one length ({first_line(error)})."
            ) from None
    import narwhals

    wrapped = narwhals.from_native(source, pass_through=True)
    if isinstance(wrapped, narwhals.LazyFrame):
        wrapped = wrapped.collect()
    if not isinstance(wrapped, narwhals.DataFrame):
        raise DataError(
            "The table must be a path, a pandas, polars or pyarrow table, or a dict of columns, "
            f"not {type(source).__name__}. For arrays, use Markets.from_arrays."
        )
    ordered = [name for name, kind in wrapped.schema.items() if kind == narwhals.Enum]
    return from_arrow(wrapped.to_arrow(), ordered)


def from_arrow(table: pa.Table, ordered: list[str] | None = None) -> pd.DataFrame:
    """An Arrow table, from memory or from Parquet.

    A dictionary keeps an order that someone chose, as pandas' categories do. Any other lists its
    values as they happened to appear, which must not choose the base level.
    """
    described = (table.schema.pandas_metadata or {}).get("columns", [])
    chosen = {each["name"] for each in described if each["pandas_type"] == "categorical"}
    marks = ((each.name, key) for each in table.schema for key in each.metadata or ())
    chosen |= {name for name, key in marks if key.startswith(b"_PL_ENUM")} | set(ordered or ())
    frame = as_frame(_signed(table).to_pandas(integer_object_nulls=True))
    for k, name in enumerate(frame.columns):
        column = frame.iloc[:, k]
        if not isinstance(column.dtype, pd.CategoricalDtype):
            if name in chosen:  # Parquet unpacks a dictionary of numbers
                frame.isetitem(k, column.astype("category"))
        elif name not in chosen and not column.cat.ordered:
            frame.isetitem(k, column.cat.reorder_categories(sorted(column.cat.categories)))
    return frame


def _signed(table: pa.Table) -> pa.Table:
    """Polars numbers a dictionary with unsigned integers, which older pyarrow cannot convert."""
    import pyarrow

    for k, field in enumerate(table.schema):
        kind = field.type
        if pyarrow.types.is_dictionary(kind) and pyarrow.types.is_unsigned_integer(kind.index_type):
            kind = pyarrow.dictionary(pyarrow.int64(), kind.value_type, kind.ordered)
            table = table.set_column(k, field.with_type(kind), table.column(k).cast(kind))
    return table


def _column(values: object) -> object:
    if isinstance(values, list | tuple):
        # One missing value would turn whole numbers into floats, and long ones would merge.
        long = any(abs(int(each)) > 2**53 for each in values if isinstance(each, int | np.integer))
        return np.array(values, object) if long else values
    if isinstance(values, pd.Series | pd.api.extensions.ExtensionArray | range):
        return values
    if type(values).__module__.startswith(("polars", "pyarrow")):
        import pyarrow

        column = values.to_arrow() if hasattr(values, "to_arrow") else values
        return from_arrow(pyarrow.table({"values": column}))["values"].array
    return np.asarray(values)
