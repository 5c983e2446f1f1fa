"""The readings of all meters, as stores of consecutive meters.

Load that is read here is one store. Load that a cluster's workers read is many, and stays there.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, Self

import attrs
import numpy as np

from hplug_core.files.cells.clock import Ticks
from hplug_core.files.job import Job, about
from hplug_core.files.load.store import Store
from hplug_core.protocols import Array, Indices
from hplug_core.runtime.partitions import Partitions
from hplug_core.runtime.workers import Result

Notes = list[tuple[str, str]]
"""The topic and the text of each."""


@attrs.define
class Relay(Job):
    """A job on a part of a source. The whole source's job tells its notes, and so limits them."""

    notes: Notes = attrs.field(factory=list)

    @classmethod
    def of(cls, job: Job) -> "Relay":
        return cls(job.name, job.role, job.options)

    def note(self, topic: str, text: str) -> None:
        self.notes.append((topic, text))


@attrs.frozen(eq=False)
class PartitionedStore:
    """Stands for a `Store` of all meters. Its stores share the codes of the times."""

    meters: tuple[str, ...]
    times: Ticks
    rows_per_time: Indices
    stores: Partitions[Store]
    size: int
    """The meters in each store but the last."""

    @classmethod
    def of(cls, store: Store) -> Self:
        size = max(len(store.meters), 1)
        return cls(store.meters, store.times, store.rows_per_time, Partitions([store]), size)

    def assemble(self, rows: Indices, column_of: Indices, width: int) -> Array:
        """As `Store.assemble`. It brings the readings here."""
        numbers = rows // self.size
        rows_by_store = [rows[numbers == number] % self.size for number in np.unique(numbers)]
        stores = self.stores.with_parts(self.holding(rows)[0])
        assemble = partial(Store.assemble, column_of=column_of, width=width)
        blocks = list(stores.map(assemble, rows_by_store))
        return blocks[0] if len(blocks) == 1 else np.vstack([np.empty((0, width)), *blocks])

    def holding(self, rows: Indices) -> tuple[list[Any], Indices]:
        """The parts with these meters, and the meters' rows once those are joined. -1 stays."""
        numbers = np.unique(rows[rows >= 0] // self.size)
        places = numbers.searchsorted(rows // self.size) * self.size + rows % self.size
        return [self.stores.parts[number] for number in numbers], np.where(rows >= 0, places, -1)

    def check(self, function: Callable[..., Result], job: Job) -> list[Result]:
        """The result of ``function(store, job=job)`` for each store."""
        return self.tell(self.stores.map(partial(with_notes, function, Relay.of(job))), job)

    def tell(self, results: Iterable[tuple[Result, Notes]], job: Job) -> list[Result]:
        """Tell each store's notes, with the meters that they are about, and give its result."""
        told = []
        for number, (result, notes) in enumerate(results):
            meters = self.meters[number * self.size : (number + 1) * self.size]
            is_whole = len(meters) == len(self.meters)
            among = "" if is_whole else f'among meters "{meters[0]}" to "{meters[-1]}", '
            for topic, text in notes:
                job.note(topic, among + text)
            told.append(result)
        return told


def with_notes(function: Callable[..., Result], job: Job, store: Store) -> tuple[Result, Notes]:
    """``function(store, job=...)``, and what it noted."""
    relay = Relay.of(job)
    with about(job.name):
        return function(store, job=relay), relay.notes
