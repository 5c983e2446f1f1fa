"""Where the meters' readings come from: any source that gives a block of meters at a time."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from functools import partial

import attrs
import numpy as np

from hplug_core.protocols import Array, Indices, Mask
from hplug_core.runtime.paged import Paged
from hplug_core.runtime.partitions import Partitions
from hplug_core.runtime.progress import track

BLOCK = 512
"""The meters that are in memory at a time."""
PARTITION = 2048
"""The meters that are kept and summed together. Fixed, so that no sum depends on the workers."""


class LoadSource(ABC):
    """The readings of a fixed list of meters, by the study's numbering of steps."""

    @property
    @abstractmethod
    def count(self) -> int:
        """The number of meters."""

    @abstractmethod
    def read(self, meters: Indices, first: int, stop: int) -> Array:
        """A fresh (meters, steps) array, NaN where there is no reading."""

    def blocks(self, first: int, stop: int, label: str) -> Iterator[tuple[Indices, Array]]:
        """Each block's meters and their readings, under a progress bar with this label."""
        for meters in track(in_blocks(self.count), label, math.ceil(self.count / BLOCK)):
            yield meters, self.read(meters, first, stop)

    def split(self, size: int | None = None) -> Partitions["LoadSource"]:
        """A source for each partition of `size` meters, which it numbers from 0."""
        return self.split_here(size)

    def split_here(self, size: int | None = None) -> Partitions["LoadSource"]:
        """The same for work in this process, wherever the readings are."""
        return Partitions([_SomeMeters(self, rows) for rows in partition_rows(self.count, size)])

    def heard(self, first: int, stop: int) -> Mask:
        """The steps at which any meter has a reading."""
        return _any_of(self.split().map(partial(_heard, first=first, stop=stop)), stop - first)


def partition_rows(meters: int, size: int | None = None) -> list[range]:
    """The positions of each partition's meters."""
    size = PARTITION if size is None else size
    return [range(first, min(first + size, meters)) for first in range(0, meters, size)]


def in_blocks(meters: int) -> Iterator[Indices]:
    return (np.arange(rows.start, rows.stop) for rows in partition_rows(meters, BLOCK))


def _heard(source: LoadSource, first: int, stop: int) -> Mask:
    blocks = (source.read(meters, first, stop) for meters in in_blocks(source.count))
    return _any_of((np.asarray(~np.isnan(load).all(axis=0)) for load in blocks), stop - first)


def _any_of(masks: Iterable[Mask], steps: int) -> Mask:
    """Usually the first mask marks every step, and then no other is asked for."""
    marked = np.zeros(steps, dtype=bool)
    for mask in masks:
        marked |= mask
        if marked.all():
            break
    return marked


@attrs.frozen(eq=False)
class _SomeMeters(LoadSource):
    """Consecutive meters of another source."""

    source: LoadSource
    rows: range

    @property
    def count(self) -> int:
        return len(self.rows)

    def read(self, meters: Indices, first: int, stop: int) -> Array:
        return self.source.read(self.rows.start + meters, first, stop)


@attrs.frozen(eq=False)
class Overlay(LoadSource):
    """Readings that a state has kept, under those of a new file."""

    kept: Paged  # (meters, steps)
    offset: int
    new: LoadSource | None
    new_from: int
    """The first step at which the new file counts."""
    keeps_first: bool = False
    """Whether it only fills in what was missing."""

    @property
    def count(self) -> int:
        return len(self.kept)

    def read(self, meters: Indices, first: int, stop: int) -> Array:
        load = np.full((len(meters), stop - first), np.nan)
        low, high = max(first, self.offset), min(stop, self.offset + self.kept.shape[1])
        if low < high:
            kept = self.kept[meters][:, low - self.offset : high - self.offset]
            load[:, low - first : high - first] = kept
        if self.new and (low := max(first, self.new_from)) < stop:
            new, old = self.new.read(meters, low, stop), load[:, low - first :]
            np.copyto(old, new, where=np.isnan(old) if self.keeps_first else differs(new, old))
        return load


def differs(new: Array, old: Array) -> Mask:
    """A file saved in single precision repeats a reading to about seven digits."""
    changed: Mask = ~np.isnan(new) & (new != old)
    changed[changed] = ~np.isclose(new[changed], old[changed], rtol=1e-6, atol=0)
    return changed
