"""Forecasts that were issued at known times: runs of a weather model, or outside forecasts."""

from collections.abc import Mapping
from typing import Self

import attrs
import numpy as np

from hplug_core.protocols import Array, Indices, Mask


@attrs.frozen(eq=False)
class Runs:
    """Forecasts of `width` series (stations or nodes), one entry for each value that was issued.

    The entries are sorted by step, series and issue time.
    """

    width: int
    cells: Indices
    """``step * width + series``."""
    issued: Indices
    values: Array

    @classmethod
    def of(cls, width: int, cells: Indices, issued: Indices, values: Array) -> Self:
        """Sort the entries and drop NaN. Of two with one cell and issue time, the last wins."""
        order = np.lexsort((issued, cells))
        order = order[~np.isnan(values[order])]
        is_last = np.ones(len(order), dtype=bool)
        is_last[:-1] = (np.diff(cells[order]) != 0) | (np.diff(issued[order]) != 0)
        return cls(width, cells, issued, values)[order[is_last]]

    @classmethod
    def empty(cls, width: int) -> Self:
        return cls(width, np.empty(0, np.intp), np.empty(0, np.intp), np.empty(0))

    def __getitem__(self, entries: slice | Indices | Mask) -> Self:
        return type(self)(
            self.width, self.cells[entries], self.issued[entries], self.values[entries]
        )

    def latest(self, steps: Indices, issued: Indices) -> Array:
        """For each step, the last forecast issued by that time, or NaN: (*steps.shape, width)."""
        cells = steps[..., None] * self.width + np.arange(self.width)
        # Ranking the issue times sorts them, so it is done only for the steps that are asked for.
        near = self.since(steps.min())._before(steps.max() + 1) if steps.size else self[:0]
        if not len(near.cells):
            return np.full(cells.shape, np.nan)
        times, ranks = np.unique(near.issued, return_inverse=True)
        known = np.searchsorted(times, issued, side="right")[..., None]
        # One sorted key for the cell and the issue time lets a single search find every entry.
        stride = len(times) + 1
        entry = np.searchsorted(near.cells * stride + ranks, cells * stride + known) - 1
        return np.where((entry >= 0) & (near.cells[entry] == cells), near.values[entry], np.nan)

    def plus(self, newer: "Runs") -> Self:
        return self.of(
            self.width,
            cells=np.concatenate([self.cells, newer.cells]),
            issued=np.concatenate([self.issued, newer.issued]),
            values=np.concatenate([self.values, newer.values]),
        )

    def since(self, step: int) -> Self:
        """The forecasts of this step and the later ones."""
        return self[int(np.searchsorted(self.cells, step * self.width)) :]

    def _before(self, step: int) -> Self:
        return self[: int(np.searchsorted(self.cells, step * self.width))]

    def known_at(self, time: int, stop: int) -> Self:
        """The forecasts of the steps before `stop` that had been issued by this time."""
        return self[(self.cells < stop * self.width) & (self.issued <= time)]

    def equals(self, other: "Runs") -> bool:
        return (
            np.array_equal(self.cells, other.cells)
            and np.array_equal(self.issued, other.issued)
            and np.array_equal(self.values, other.values)
        )


def merged(held: Mapping[str, Runs], new: Mapping[str, Runs]) -> dict[str, Runs]:
    """Each name's runs, with the new ones added."""
    added = {name: held[name].plus(runs) if name in held else runs for name, runs in new.items()}
    return {**held, **added}
