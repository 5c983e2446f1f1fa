"""Forecasts that were issued at known times: runs of a weather model, or outside forecasts."""

from typing import Self

import attrs
import numpy as np

from hplug_core.protocols import Array, Indices


@attrs.frozen(eq=False)
class Runs:
    """Values of `width` series, sorted by step, series and issue time."""

    width: int
    cells: Indices
    """``step * width + series``."""
    issued: Indices
    values: Array

    @classmethod
    def of(cls, width: int, cells: Indices, issued: Indices, values: Array) -> Self:
        """NaN is no forecast. Of two with one cell and issue time, the later in the list stands."""
        order = np.lexsort((issued, cells))
        order = order[~np.isnan(values[order])]
        cells, issued, last = cells[order], issued[order], np.ones(len(order), dtype=bool)
        last[:-1] = (cells[1:] != cells[:-1]) | (issued[1:] != issued[:-1])
        return cls(width, cells[last], issued[last], values[order][last])

    @classmethod
    def empty(cls, width: int) -> Self:
        return cls(width, np.empty(0, np.intp), np.empty(0, np.intp), np.empty(0))

    def latest(self, steps: Indices, issued: Indices) -> Array:
        """For each step, the last forecast issued by that time, or NaN: (*steps.shape, width)."""
        cells = steps[..., None] * self.width + np.arange(self.width)
        if not len(self.cells):
            return np.full(cells.shape, np.nan)
        times, ranks = np.unique(self.issued, return_inverse=True)
        known = np.searchsorted(times, issued, side="right")[..., None]
        size = len(times) + 1
        found = np.searchsorted(self.cells * size + ranks, cells * size + known) - 1
        return np.where((found >= 0) & (self.cells[found] == cells), self.values[found], np.nan)

    def plus(self, newer: "Runs") -> Self:
        parts = (np.r_[a, b] for a, b in zip(self._columns, newer._columns, strict=True))
        return self.of(self.width, *parts)

    def since(self, step: int) -> Self:
        first = np.searchsorted(self.cells, step * self.width)
        return type(self)(self.width, *(column[first:] for column in self._columns))

    def equals(self, other: "Runs", stop: int | None = None, until: int | None = None) -> bool:
        """Whether they agree on the steps before `stop`, as issued up to the time `until`."""

        def part(runs: Runs) -> list[np.ndarray]:
            if stop is None or until is None:
                return list(runs._columns)
            wanted = (runs.cells < stop * runs.width) & (runs.issued <= until)
            return [column[wanted] for column in runs._columns]

        return all(map(np.array_equal, part(self), part(other)))

    @property
    def _columns(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.cells, self.issued, self.values
