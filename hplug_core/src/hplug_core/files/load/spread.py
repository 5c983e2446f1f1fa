"""Readings that stay on a cluster's workers, in partitions of consecutive meters."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import attrs
import numpy as np

from hplug_core.files.cells.clock import Ticks
from hplug_core.files.job import Job, about
from hplug_core.files.load.store import Store
from hplug_core.protocols import Array, Indices
from hplug_core.runtime.cluster import Cluster, Held, pick
from hplug_core.runtime.workers import Result

Notes = list[tuple[str, str]]


@attrs.define
class Relay(Job):
    """A job on a worker. The client's own job tells its notes, and so limits their number."""

    notes: Notes = attrs.field(factory=list)

    @classmethod
    def of(cls, job: Job) -> "Relay":
        return cls(job.name, job.role, job.options)

    def note(self, topic: str, text: str) -> None:
        self.notes.append((topic, text))


@attrs.define(eq=False)
class SpreadStore:
    """Stands for a `Store` of all meters. Its parts share the codes of the times."""

    meters: tuple[str, ...]
    times: Ticks
    rows_per_time: Indices
    cluster: Cluster
    parts: list[Held[Store]]
    workers: list[str]
    """Where each part was made. It may have moved since."""
    size: int
    """The meters in each part but the last."""

    def assemble(self, rows: Indices, column_of: Indices, width: int) -> Array:
        """Bring some readings to the client."""
        numbers, out = rows // self.size, np.empty((len(rows), width))
        wanted = np.unique(numbers).tolist()
        tasks = [
            ((rows[numbers == n] % self.size, column_of, width), self.parts[n]) for n in wanted
        ]
        for n, values in zip(wanted, self.cluster.ask(_assemble, tasks), strict=True):
            out[numbers == n] = values
        return out

    def each(
        self, check: Callable[[Store, Any, Job], Result], given: Any, job: Job
    ) -> list[Result]:
        task = check, given, Relay.of(job)
        checks = list(self.cluster.ask(_check, [(task, part) for part in self.parts]))
        return list(self._told(checks, job))

    def changed(
        self, change: Callable[[Store, Any, Job], tuple[Result, Store]], given: Any, job: Job
    ) -> tuple[list[Result], "SpreadStore"]:
        """As `each`, for a function that also makes a new store of each part."""
        cluster, task = self.cluster, (change, given, Relay.of(job))
        both = [cluster.hold(_change, task, part) for part in self.parts]
        parts = [cluster.pick(pair, 1) for pair in both]
        checks = list(cluster.ask(pick, [(0, pair) for pair in both]))
        return list(self._told(checks, job)), attrs.evolve(self, parts=parts)

    def holding(self, rows: Indices) -> tuple[list[Held[Store]], Indices]:
        """The parts with these meters, and the meters' rows once those are joined. -1 stays."""
        numbers = np.unique(rows[rows >= 0] // self.size)
        places = numbers.searchsorted(rows // self.size) * self.size + rows % self.size
        return [self.parts[n] for n in numbers], np.where(rows >= 0, places, -1)

    def _told(self, checks: Sequence[tuple[Result, Notes]], job: Job) -> Iterator[Result]:
        for n, (result, notes) in enumerate(checks):
            own = self.meters[n * self.size : (n + 1) * self.size]
            among = f'among meters "{own[0]}" to "{own[-1]}", ' if len(checks) > 1 else ""
            for topic, text in notes:
                job.note(topic, among + text)
            yield result


def _assemble(task: tuple[Indices, Indices, int], store: Store) -> Array:
    return store.assemble(*task)


def _check(task: tuple[Callable[..., Result], Any, Job], store: Store) -> tuple[Result, Notes]:
    check, given, job = task[0], task[1], Relay.of(task[2])
    with about(job.name):
        return check(store, given, job), job.notes


def _change(task: Any, store: Store) -> tuple[tuple[Any, Notes], Store]:
    (result, new), notes = _check(task, store)
    return (result, notes), new
