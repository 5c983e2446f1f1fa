"""Meters on a grid of steps, read a part at a time."""

from collections.abc import Callable, Iterable, Sequence
from typing import Self

import attrs
import numpy as np
import pandas as pd

from hplug_core.files.load.audit import in_chunks
from hplug_core.files.load.partitioned import PartitionedStore
from hplug_core.files.load.store import Collector
from hplug_core.protocols import Array, Indices
from hplug_core.time.duration import Duration
from hplug_core.time.grid import Grid


@attrs.frozen(eq=False)
class Readings:
    """A load source after checking. Large ones stay on disk, so ask for some meters at a time."""

    meters: tuple[str, ...]
    """The ids, sorted."""
    grid: Grid
    """Step 0 is the first interval."""
    steps: int
    native_step: Duration
    """The shortest step of the files, before any resampling."""
    counts: dict[str, int]
    """How many readings were merged, dropped or placed by their order."""
    details: dict[str, str]
    """How the (first) file was read."""
    store: PartitionedStore = attrs.field(repr=False)
    _positions: Indices = attrs.field(repr=False)
    """The step of each of the store's times, or -1."""

    def read(self, rows: Indices, first: int, stop: int) -> Array:
        """A new array, (len(rows), stop - first), with NaN in gaps and beyond either end."""
        rows = np.asarray(rows, dtype=np.intp)
        if (np.diff(rows) <= 0).any():
            distinct, at = np.unique(rows, return_inverse=True)
            return self.read(distinct, first, stop)[at]
        wanted = (self._positions >= max(first, 0)) & (self._positions < stop)
        columns = np.where(wanted, self._positions - first, -1)
        return self.store.assemble(rows, columns, stop - first)

    def to_frame(self) -> pd.DataFrame:
        """Everything at once: a row per step and a column per meter."""
        return pd.DataFrame(
            self.read(np.arange(len(self.meters)), 0, self.steps).T,
            index=self.grid.times(0, self.steps).rename("timestamp"),
            columns=list(self.meters),
            copy=False,
        )

    def without_meters(self) -> Self:
        """All that describes the readings, which is small enough to be sent to where they are."""
        return self.with_store(PartitionedStore.of(Collector().finish()))

    def with_store(self, store: PartitionedStore) -> Self:
        """The meters of another store, whose times have the same codes."""
        return attrs.evolve(self, meters=store.meters, store=store)

    def filled_by(self, compute: Callable[[Indices], Array], cost: int) -> Self:
        """These meters and steps with other values. `compute` holds `cost` cells for each meter."""
        chunks = in_chunks(np.arange(len(self.meters)), 2 * cost)
        return self.of_blocks(
            (self.meters[rows[0] : rows[-1] + 1], compute(rows)) for rows in chunks
        )

    def of_blocks(self, blocks: Iterable[tuple[Sequence[str], Array]]) -> Self:
        """Other meters on these steps. Each block has sorted ids, and values of (meters, steps)."""
        collector, positions = Collector(), np.arange(self.steps)
        for meters, values in blocks:
            collector.add_block(meters, positions.astype("M8[us]"), values)
        store = PartitionedStore.of(collector.finish())
        return attrs.evolve(self, meters=store.meters, store=store, positions=positions)
