"""Taking Polars frames and Arrow tables wherever a pandas frame is taken."""

from typing import Any, Protocol, TypeAlias

import pandas as pd
import pyarrow as pa


class ArrowStream(Protocol):
    """A table of any library that can hand it over to Arrow."""

    def __arrow_c_stream__(self, requested_schema: Any = None) -> object: ...


Frame: TypeAlias = pd.DataFrame | ArrowStream


def is_frame(given: object) -> bool:
    """A series can be streamed too, but has a dtype or a type where a table has columns."""
    is_series = any(hasattr(type(given), name) for name in ("dtype", "type"))
    return hasattr(type(given), "__arrow_c_stream__") and not is_series


def as_arrow(frame: ArrowStream) -> pa.Table:
    """Few of Arrow's kernels take the string views that Polars hands over."""
    table = pa.table(frame)
    return pa.Table.from_arrays(list(map(_without_views, table.columns)), table.column_names)


def rereadable(given: Any) -> Any:
    """A stream, which can be read only once, as a table. Anything else comes back as it is."""
    if isinstance(given, list | tuple) and any(map(is_frame, given)):
        return list(map(rereadable, given))
    return as_arrow(given) if is_frame(given) and not hasattr(given, "__len__") else given


def as_pandas(given: Any) -> Any:
    """A table of another library as a pandas frame. Anything else comes back as it is."""
    if isinstance(given, pd.DataFrame) or not is_frame(given):
        return given
    return as_arrow(given).to_pandas(date_as_object=False)


def _without_views(column: pa.ChunkedArray) -> pa.ChunkedArray:
    if pa.types.is_dictionary(column.type):
        parts = [
            pa.DictionaryArray.from_arrays(
                chunk.indices.cast(pa.int32()), _without_views(chunk.dictionary)
            )
            for chunk in column.chunks
        ]
        return pa.chunked_array(parts) if parts else pa.chunked_array([], pa.large_string())
    return column.cast(pa.large_string()) if pa.types.is_string_view(column.type) else column
