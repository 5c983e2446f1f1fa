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
from hplug_core.files.load.spool import InMemory, Kept
from hplug_core.protocols import Array, Indices, Mask
from hplug_core.runtime.workers import by_rows
from hplug_core.time.masks import as_slice

Codes = NDArray[np.int32]
Cells = tuple[Indices, Codes, Floats]
"""For each reading: its meter among those asked for, its time's code, and its value."""


@attrs.frozen(eq=False)
class DensePiece:
    """Some meters by some distinct times."""

    times: Kept
    length: int
    fetch: Callable[[Indices], Floats]
    """Gives the rows at these positions."""

    def count(self, members: Indices, times: Mask) -> int:
        if not len(wanted := np.flatnonzero(times[self.codes()])):
            return 0
        return int(np.count_nonzero(~np.isnan(self.fetch(members))[:, as_slice(wanted)]))

    def cells(self, members: Indices) -> Cells:
        values = self.fetch(members)
        rows, columns = np.nonzero(~np.isnan(values))
        return rows, self.codes()[columns], values[rows, columns]

    def paste(self, members: Indices, out: Array, rows: Indices, column_of: Indices) -> None:
        """Write these meters to `rows` of `out`. A gap never hides another piece's reading."""
        columns = column_of[self.codes()]
        inside = np.flatnonzero(columns >= 0)
        if not len(inside):
            return
        values = self.fetch(members)[:, as_slice(inside)]
        down, across = as_slice(rows), as_slice(columns[inside])
        if isinstance(down, slice) and isinstance(across, slice):
            # NumPy's loop runs along rows, which are short if a file is sorted by time.
            order: Any = "F" if values.shape[1] < 8 else "K"
            own = out[down, across]
            by_rows(lambda r: np.fmax(own[r], values[r], out=own[r], order=order), own.shape)
        else:
            index: Any = (down, across)
            if not (isinstance(down, slice) or isinstance(across, slice)):
                index = np.ix_(down, across)
            out[index] = np.fmax(out[index], values)

    def only(self, members: Indices) -> "DensePiece":
        """These meters alone, in memory."""
        values = _apart(self.fetch(members))
        return DensePiece(InMemory(self.codes()), self.length, partial(rows_of, values))

    def recoded(self, codes: Codes) -> "DensePiece":
        return DensePiece(InMemory(codes[self.codes()]), self.length, self.fetch)

    def codes(self) -> Codes:
        """Of its times."""
        return self.times.ranges(np.array([0]), np.array([self.length]))


@attrs.frozen(eq=False)
class Scatter:
    """Single readings, none of them missing, which may repeat."""

    bounds: Codes
    """Meter i has the readings from ``bounds[i]`` to ``bounds[i + 1]``."""
    times: Kept
    values: Kept

    def count(self, members: Indices, times: Mask) -> int:
        if not times.all():
            return int(np.count_nonzero(times[self.cells(members)[1]]))
        return int((self.bounds[members + 1] - self.bounds[members]).sum())

    def cells(self, members: Indices) -> Cells:
        starts, stops = (self.bounds[members + side].astype(np.intp) for side in (0, 1))
        rows = np.repeat(np.arange(len(members)), stops - starts)
        return rows, self.times.ranges(starts, stops), self.values.ranges(starts, stops)

    def paste(self, members: Indices, out: Array, rows: Indices, column_of: Indices) -> None:
        at, times, values = self.cells(members)
        columns = column_of[times]
        inside = columns >= 0
        out[rows[at[inside]], columns[inside]] = values[inside]

    def only(self, members: Indices) -> "Scatter":
        """These meters alone, in memory."""
        bounds = np.r_[0, np.diff(self.bounds)[members].cumsum()].astype(np.int32)
        starts, stops = (self.bounds[members + side].astype(np.intp) for side in (0, 1))
        kept = (own.ranges(starts, stops) for own in (self.times, self.values))
        return Scatter(bounds, *map(_apart, kept))

    def recoded(self, codes: Codes) -> "Scatter":
        return Scatter(self.bounds, InMemory(codes[self.codes()]), self.values)

    def codes(self) -> Codes:
        """Of each reading's time."""
        return self.times.ranges(np.array([0]), np.array([self.bounds[-1]]))


def rows_of(kept: Kept, rows: Indices) -> Floats:
    return kept.ranges(rows, rows + 1)


def _apart(array: NDArray[Any]) -> InMemory:
    """A view of a larger array is copied, or it would keep all of that alive."""
    is_part = isinstance(array.base, np.ndarray) and array.base.nbytes > array.nbytes
    return InMemory(array.copy() if is_part else array)
