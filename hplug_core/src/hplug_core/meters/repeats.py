"""Where series keep one value from step to step."""

from typing import Self

import attrs
import numpy as np

from hplug_core.protocols import Array, Indices
from hplug_core.time.masks import marked_runs, unrolled


@attrs.frozen(eq=False)
class Repeats:
    """The runs of steps that repeat the step before them, ordered by series."""

    shape: tuple[int, ...]
    rows: Indices
    starts: Indices
    stops: Indices
    since: Indices
    """The step at which each run's value first came. It may lie before step 0."""

    @classmethod
    def of(cls, values: Array, last: Array, lasted: Indices) -> Self:
        """Before its `values`, (series, steps), each series' `last` had `lasted` so many steps."""
        same = np.empty(values.shape, dtype=bool)
        np.equal(values[:, 1:], values[:, :-1], out=same[:, 1:])
        same[:, 0] = values[:, 0] == last
        rows, starts, stops = marked_runs(same)
        return cls(values.shape, rows, starts, stops, starts - np.where(starts, 1, lasted[rows]))

    def ages(self, row: int) -> Indices:
        """How long one series' value has lasted, at each step."""
        runs = slice(*self.rows.searchsorted([row, row + 1]))
        run, along = unrolled(self.stops[runs] - self.starts[runs])
        ages, steps = np.ones(self.shape[1], np.intp), self.starts[runs][run] + along
        ages[steps] = steps + 1 - self.since[runs][run]
        return ages

    def last_ages(self) -> Indices:
        """Each series' age at the last step."""
        ages, lasting = np.ones(self.shape[0], np.intp), self.stops == self.shape[1]
        ages[self.rows[lasting]] = self.shape[1] - self.since[lasting]
        return ages

    def oldest(self, day: Indices) -> Indices:
        """The highest age in each day, (series, days), given each step's day."""
        ends, first = np.bincount(day).cumsum(), day[self.starts]
        run, along = unrolled(day[self.stops - 1] - first + 1)
        oldest, days = np.ones((self.shape[0], len(ends)), np.intp), first[run] + along
        ages = np.minimum(self.stops[run], ends[days]) - self.since[run]
        np.maximum.at(oldest.ravel(), self.rows[run] * len(ends) + days, ages)
        return oldest
