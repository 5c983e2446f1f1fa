"""Tables whose dates run along the header, turned so that they run down a column."""

from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa

from hplug_core.files.cells.dates import has_date
from hplug_core.files.cells.identifiers import label_list
from hplug_core.files.formats.header import ends
from hplug_core.files.formats.table import SAMPLE_ROWS, Table, is_number_type
from hplug_core.files.headings import means_nothing, means_time


def with_dates_down(table: Table) -> Table:
    """A meter's id can look like a date too, but then another column gives the time."""
    if not any(map(has_date, ends(table.columns))):
        return table
    dated = [i for i, name in enumerate(table.columns) if has_date(name) and i not in table.dropped]
    others = sorted(set(table.kept()) - set(dated))
    for i in others:
        name = table.columns[i]
        could_be_time = means_time(name) or means_nothing(name) or len(dated) < 3
        if could_be_time and any(map(has_date, label_list(table.sample(i).slice(0, 20)))):
            return table
    return MeltedTable(table, others, dated) if dated else table


class MeltedTable(Table):
    """A table with a column per date, seen as one with a row per date."""

    by_column = False
    is_melted = True

    def __init__(self, table: Table, others: list[int], dated: list[int]) -> None:
        # The first cell of such a header often names the row that it stands in.
        names = [table.columns[i] for i in others]
        names = [name if name and not means_time(name) else "row" for name in names]
        super().__init__(table.name, [*names, "timestamp", "value"], **table.details)
        self.stem = table.stem
        self.separator = table.separator
        self.offset = table.offset
        self._table, self._others, self._dated = table, others, dated
        self._stamps = pa.array([table.columns[i] for i in dated], pa.string())
        rows = max(SAMPLE_ROWS // len(dated), 2)
        self._sample = self._melt([table.sample(i).slice(0, rows) for i in (*others, *dated)])

    def batches(self, positions: Sequence[int]) -> Iterator[list[pa.Array]]:
        for arrays in map(self._melt, self._table.batches([*self._others, *self._dated])):
            yield [arrays[position] for position in positions]

    def sample(self, position: int) -> pa.Array:
        return self._sample[position]

    def _melt(self, arrays: list[pa.Array]) -> list[pa.Array]:
        labels, cells = arrays[: len(self._others)], arrays[len(self._others) :]
        if len({array.type for array in cells}) > 1:
            are_numbers = all(is_number_type(array.type) for array in cells)
            kind = pa.float64() if are_numbers else pa.large_string()
            cells = [array.cast(kind, safe=False) for array in cells]
        count = len(cells[0])
        rows, columns = np.divmod(np.arange(count * len(cells)), len(cells))
        return [
            *(array.take(rows) for array in labels),
            self._stamps.take(columns),
            pa.concat_arrays(cells).take(columns * count + rows),
        ]
