"""Tables that are already in memory: pandas frames, and whatever speaks Arrow's interface."""

from typing import Any

import pandas as pd
import pyarrow as pa

from hplug_core.errors import InputError
from hplug_core.files.formats.table import MemoryTable, Table
from hplug_core.frames import Frame, as_arrow


def from_frame(name: str, frame: Frame) -> Table:
    """Index levels become the first columns, unless they only number the rows."""
    if not isinstance(frame, pd.DataFrame):
        table = as_arrow(frame)
        arrays = [column.combine_chunks() for column in table.columns]
        return MemoryTable(name, table.column_names, arrays, format="Arrow")
    if frame.columns.nlevels > 1:
        raise InputError("its columns have several levels. Give each column one name.")
    levels = [frame.index.get_level_values(i) for i in range(frame.index.nlevels)]
    columns: list[tuple[object, Any]] = [
        ("" if level.name is None else level.name, level)
        for level in levels
        if (level.name is not None or level.dtype.kind not in "iu")
        and level.name not in frame.columns
    ]
    columns += frame.items()
    arrays = [_to_arrow(values) for _, values in columns]
    return MemoryTable(name, [label for label, _ in columns], arrays, format="DataFrame")


def _to_arrow(values: Any) -> pa.Array:
    if isinstance(values.dtype, pd.PeriodDtype):
        values = pd.PeriodIndex(values).to_timestamp()
    elif isinstance(values.dtype, pd.SparseDtype):
        values = values.to_numpy()
    elif values.dtype == object:
        # Arrow would give a mixture, such as stamps with several offsets, the type of its first.
        try:
            values = _as_text(values)
        except UnicodeError:
            raise InputError(f'the column "{values.name}" holds bytes that are not text.') from None
    try:
        array = pa.array(values, from_pandas=True)
    except pa.ArrowException:
        array = pa.array(_as_text(values), from_pandas=True)
    return array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array


def _as_text(values: Any) -> Any:
    """pandas 2 would spell a blank as "None" or "nan" under the type str."""
    return values.astype("string[pyarrow]")
