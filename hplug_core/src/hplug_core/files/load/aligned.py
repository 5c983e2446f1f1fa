"""Readings by the study's own meters and steps, a block of meters at a time."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import repeat
from typing import Any, Self

import attrs
import numpy as np

from hplug_core.errors import InputError
from hplug_core.files import Readings
from hplug_core.files.load.spread import SpreadStore
from hplug_core.files.load.store import Store
from hplug_core.meters.sources import LoadSource, any_of, in_blocks
from hplug_core.protocols import Array, Indices, Mask
from hplug_core.runtime.cluster import Cluster, Held
from hplug_core.runtime.placement import in_turns
from hplug_core.runtime.progress import track
from hplug_core.runtime.workers import Result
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
        if meters == readings.meters:
            return cls(readings, np.arange(len(meters)), int(positions[0]))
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

    @property
    def cluster(self) -> Cluster | None:
        """Where the readings are, if they are not here."""
        store = self.readings.store
        return store.cluster if isinstance(store, SpreadStore) else None

    def each(
        self, function: Callable[..., Result], tasks: Iterable[Any], label: str, *common: Any
    ) -> Iterator[Result]:
        """``function(task, readings, *common)`` for each partition, wherever its readings are."""
        if cluster := self.cluster:
            sent = [cluster.put(value) for value in common]
            started = self.hold_each(function, tasks, repeat(sent))
            results = cluster.fetch(started.pop(0) for _ in self.partitions)
        else:
            pairs = zip(tasks, self.partitions, strict=False)
            results = (function(task, self.part(rows), *common) for task, rows in pairs)
        return track(results, label, len(self.partitions))

    def hold_each(
        self,
        function: Callable[..., Result],
        tasks: Iterable[Any],
        held: Iterable[Sequence[Held[Any]]],
    ) -> list[Held[Result]]:
        """`hold` for each partition, with its own task and held values."""
        store, calls = self.readings.store, list(zip(tasks, self.partitions, held, strict=False))
        assert isinstance(store, SpreadStore)
        homes = [store.workers[self.rows[rows].max() // store.size] for _, rows, _ in calls]
        started = {n: self.hold(function, *calls[n][:2], *calls[n][2]) for n in in_turns(homes)}
        return [started[n] for n in sorted(started)]

    def hold(
        self, function: Callable[..., Result], task: Any, rows: range, *held: Held[Any]
    ) -> Held[Result]:
        """Start ``function(task, these meters' readings, *the held values)`` on the cluster."""
        store = self.readings.store
        assert isinstance(store, SpreadStore)
        parts, places = store.holding(self.rows[rows.start : rows.stop])
        own = function, task, Aligned(self.readings.shell(), places, self.offset), len(parts)
        return store.cluster.hold(_with_readings, own, *parts, *held)

    def heard(self, first: int, stop: int) -> Mask:
        if not (cluster := self.cluster):
            return super().heard(first, stop)
        (found,) = cluster.fetch([self.hold(_heard, (first, stop), self.partitions[0])])
        if found.all():  # As is usual, and then the other partitions need not be asked.
            return found
        return any_of(self.each(_heard, repeat((first, stop)), "Looking for readings"))

    def gaps(self, stop: int) -> Indices:
        """How many readings each meter lacks before this step."""
        return np.concatenate(list(self.each(_gaps, repeat(stop), "Counting gaps")))

    def end_of_readings(self) -> int:
        """One past the last step with a reading: an export may end in blank rows."""
        stop, size = self.stop, 64
        while stop > self.offset:
            if (found := self.heard(stop - size, stop)).any():
                return stop - int(found[::-1].argmax())
            stop, size = stop - size, min(8 * size, 20_000)
        return self.offset

    def part(self, rows: range) -> "Aligned":
        return Aligned(self.readings, self.rows[rows.start : rows.stop], self.offset)


def _with_readings(task: tuple[Callable[..., Result], Any, Aligned, int], *inputs: Any) -> Result:
    """The first inputs are stores: one, unless meters were dropped or are still to come."""
    function, own, source, count = task
    if count:
        store = inputs[0] if count == 1 else Store.join(inputs[:count], inputs[0].times)
        source = attrs.evolve(source, readings=source.readings.around(store))
    return function(own, source, *inputs[count:])


def _heard(steps: tuple[int, int], source: Aligned) -> Mask:
    return source.heard(*steps)


def _gaps(stop: int, source: Aligned) -> Indices:
    blocks = in_blocks(range(source.count))
    return np.concatenate([np.isnan(source.read(own, 0, stop)).sum(axis=1) for own in blocks])
