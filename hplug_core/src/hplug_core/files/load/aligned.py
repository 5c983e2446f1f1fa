"""Readings by the study's own meters and steps, a block of meters at a time."""

from collections.abc import Sequence
from functools import partial
from typing import Self

import attrs
import numpy as np

from hplug_core.errors import InputError
from hplug_core.files import Readings
from hplug_core.files.load.partitioned import PartitionedStore
from hplug_core.files.load.store import Store
from hplug_core.meters.sources import LoadSource, in_blocks, partition_rows
from hplug_core.protocols import Array, Indices
from hplug_core.runtime.calls import Call
from hplug_core.runtime.partitions import Partitions
from hplug_core.runtime.progress import track
from hplug_core.time.grid import Grid


@attrs.frozen(eq=False)
class Aligned(LoadSource):
    """Readings seen through the study's own list of meters and numbering of steps."""

    readings: Readings
    rows: Indices
    """Each meter's row in the readings, or -1."""
    offset: int
    """The step at which the readings start."""

    @classmethod
    def of(cls, readings: Readings, meters: Sequence[str], grid: Grid) -> Self:
        first = readings.grid.times(0, 1)
        if (first.tz is None) != (grid.timezone is None):
            has, lacks = ("The load", "the study") if first.tz else ("The study", "the load")
            raise InputError(f"{has} has a time zone but {lacks} has none. Write them alike.")
        positions, exact = grid.locate(first)
        if not exact[0] or readings.grid.step != grid.step:
            raise InputError(
                f"The load has steps of {readings.grid.step} from {first[0]}, which do not fit "
                f"the study's steps of {grid.step} from {grid.time(0)}."
            )
        row_of = {meter: row for row, meter in enumerate(readings.meters)}
        rows = np.array([row_of.get(meter, -1) for meter in meters], dtype=np.intp)
        return cls(readings, rows, int(positions[0]))

    @property
    def count(self) -> int:
        return len(self.rows)

    @property
    def stop(self) -> int:
        return self.offset + self.readings.steps

    def read(self, meters: Indices, first: int, stop: int) -> Array:
        rows = self.rows[meters]
        present = rows >= 0
        if present.all():
            return self.readings.read(rows, first - self.offset, stop - self.offset)
        load = np.full((len(rows), stop - first), np.nan)
        if present.any():
            load[present] = self.read(meters[present], first, stop)
        return load

    def split(self, size: int | None = None) -> Partitions["Aligned"]:
        """The partitions are where the readings are."""
        store = self.readings.store
        described = self.readings.without_meters()
        parts = []
        for rows in partition_rows(self.count, size):
            stores, places = store.holding(self.rows[rows.start : rows.stop])
            parts.append(Call(_with_stores, Aligned(described, places, self.offset), *stores))
        return store.stores.with_parts(parts)

    def gaps(self, stop: int) -> Indices:
        """How many readings each meter lacks before this step."""
        partitions = self.split()
        counts = partitions.map(partial(_count_gaps, stop=stop))
        return np.concatenate(list(track(counts, "Counting gaps", len(partitions.parts))))

    def end_of_readings(self) -> int:
        """One past the last step with a reading: an export may end in blank rows."""
        stop, size = self.stop, 64
        while stop > self.offset:
            if (heard := self.heard(stop - size, stop)).any():
                return stop - int(heard[::-1].argmax())
            stop -= size
            size = min(8 * size, 20_000)
        return self.offset


def _with_stores(source: Aligned, *stores: Store) -> Aligned:
    """A partition has one store, unless meters were dropped or are still to come."""
    if not stores:
        return source
    store = stores[0] if len(stores) == 1 else Store.join(stores[0].times, *stores)
    return attrs.evolve(source, readings=source.readings.with_store(PartitionedStore.of(store)))


def _count_gaps(source: Aligned, stop: int) -> Indices:
    blocks = (source.read(meters, 0, stop) for meters in in_blocks(source.count))
    return np.concatenate([np.isnan(load).sum(axis=1) for load in blocks])
