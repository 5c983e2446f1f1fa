"""Where the meters' readings come from: any source that gives a block of meters at a time."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator

import attrs
import numpy as np

from hplug_core.protocols import Array, Indices, Mask
from hplug_core.runtime.paged import Paged
from hplug_core.runtime.progress import track

BLOCK = 512
"""The meters that are in memory at a time."""
PARTITION = 2048
"""The meters that are kept together on a cluster. Fixed, so that no sum depends on the workers."""


class LoadSource(ABC):
    @property
    @abstractmethod
    def count(self) -> int:
        """The number of meters."""

    @abstractmethod
    def read(self, meters: Indices, first: int, stop: int) -> Array:
        """A fresh (meters, steps) array, NaN where there is no reading."""

    def blocks(self, first: int, stop: int, label: str) -> Iterator[tuple[Indices, Array]]:
        starts = range(0, self.count, BLOCK)
        for start in track(starts, label, len(starts)):
            meters = np.arange(start, min(start + BLOCK, self.count))
            yield meters, self.read(meters, first, stop)

    @property
    def partitions(self) -> list[range]:
        size = PARTITION
        return [range(first, min(first + size, self.count)) for first in range(0, self.count, size)]

    def heard(self, first: int, stop: int) -> Mask:
        """The steps at which any meter has a reading."""
        blocks = self.blocks(first, stop, "Looking for readings")
        return any_of(np.asarray(~np.isnan(load).all(axis=0)) for _, load in blocks)


def in_blocks(rows: range) -> Iterator[Indices]:
    return (np.arange(first, min(first + BLOCK, rows.stop)) for first in rows[::BLOCK])


def any_of(masks: Iterable[Mask]) -> Mask:
    found = np.zeros(1, dtype=bool)
    for mask in masks:
        if (found := found | mask).all():
            break
    return found


@attrs.frozen(eq=False)
class Overlay(LoadSource):
    """Readings that a state has kept, under those of a new file."""

    kept: Paged  # (meters, steps)
    offset: int
    new: LoadSource | None
    new_from: int
    """The first step at which the new file counts."""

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
            np.copyto(old, new, where=differs(new, old))
        return load


def differs(new: Array, old: Array) -> Mask:
    """A file saved in single precision repeats a reading to about seven digits."""
    changed: Mask = ~np.isnan(new) & (new != old)
    changed[changed] = ~np.isclose(new[changed], old[changed], rtol=1e-6, atol=0)
    return changed
