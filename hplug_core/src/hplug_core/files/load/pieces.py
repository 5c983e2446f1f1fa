"""The two forms in which a batch of readings is kept. Both are ordered by meter.

Times are held as codes, because the grid is known only when every file has been read.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray

from hplug_core.files.cells.numbers import Floats
from hplug_core.protocols import Array, Indices, Mask
from hplug_core.runtime.spool import Spooled
from hplug_core.time.masks import as_slice

Codes = NDArray[np.int32]
Cells = tuple[Indices, Codes, Floats]
"""For each reading: its meter among those asked for, its time's code, and its value."""


@attrs.frozen(eq=False)
class DensePiece:
    """Some meters by some distinct times."""

    times: Spooled
    fetch: Callable[[Indices], Floats]
    """Gives the rows at these positions."""
    table: int
    """The number of the table that it came from."""

    def count(self, members: Indices, times: Mask) -> int:
        """The number of these meters' readings at the marked time codes."""
        if not (wanted := times[self.times[:]]).any():
            return 0
        return int(np.count_nonzero(~np.isnan(self.fetch(members))[:, wanted]))

    def cells(self, members: Indices) -> Cells:
        values = self.fetch(members)
        rows, columns = np.nonzero(~np.isnan(values))
        return rows, self.times[:][columns], values[rows, columns]

    def paste(self, members: Indices, out: Array, rows: Indices, column_of: Indices) -> None:
        """Write these meters over `rows` of `out`. A gap never hides another piece's reading."""
        columns = column_of[self.times[:]]
        inside = np.flatnonzero(columns >= 0)
        if not len(inside):
            return
        values = self.fetch(members)[:, as_slice(inside)]
        down, across = as_slice(rows), as_slice(columns[inside])
        if isinstance(down, slice) and isinstance(across, slice):
            # NumPy's loop runs along rows, which are short if a file is sorted by time.
            order: Any = "F" if values.shape[1] < 8 else "K"
            np.positive(values, out=out[down, across], where=~np.isnan(values), order=order)
        else:
            cells = np.ix_(rows, columns[inside])
            out[cells] = np.where(np.isnan(values), out[cells], values)

    def only(self, members: Indices) -> "DensePiece":
        """These meters alone, in memory."""
        return DensePiece(self.times[:], partial(rows_of, _apart(self.fetch(members))), self.table)


@attrs.frozen(eq=False)
class Scatter:
    """Single readings, none of them missing, which may repeat."""

    bounds: Codes
    """Meter i has the readings from ``bounds[i]`` to ``bounds[i + 1]``."""
    times: Spooled
    values: Spooled
    table: int
    """The number of the table that it came from."""

    def count(self, members: Indices, times: Mask) -> int:
        """The number of these meters' readings at the marked time codes."""
        return int(np.count_nonzero(times[self.cells(members)[1]]))

    def cells(self, members: Indices) -> Cells:
        starts, stops = self.bounds[members], self.bounds[members + 1]
        rows = np.repeat(np.arange(len(members)), stops - starts)
        return rows, _ranges(self.times, starts, stops), _ranges(self.values, starts, stops)

    def paste(self, members: Indices, out: Array, rows: Indices, column_of: Indices) -> None:
        at, times, values = self.cells(members)
        columns = column_of[times]
        inside = columns >= 0
        out[rows[at[inside]], columns[inside]] = values[inside]

    def only(self, members: Indices) -> "Scatter":
        """These meters alone, in memory."""
        bounds = np.r_[0, np.diff(self.bounds)[members].cumsum()].astype(np.int32)
        _, times, values = self.cells(members)
        return Scatter(bounds, _apart(times), _apart(values), self.table)


def rows_of(array: Spooled, rows: Indices) -> Floats:
    return _ranges(array, rows, rows + 1)


def _ranges(array: Spooled, starts: NDArray[Any], stops: NDArray[Any]) -> NDArray[Any]:
    """These ranges of rows, joined. Those that touch take one read. The result can be a view."""
    breaks = starts[1:] != stops[:-1]
    merged = zip(starts[np.r_[True, breaks]], stops[np.r_[breaks, True]], strict=True)
    parts = [array[start:stop] for start, stop in merged]
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def _apart(array: NDArray[Any]) -> NDArray[Any]:
    """A view of a larger array is copied, or it would keep all of that alive."""
    is_part = isinstance(array.base, np.ndarray) and array.base.nbytes > array.nbytes
    return array.copy() if is_part else array
